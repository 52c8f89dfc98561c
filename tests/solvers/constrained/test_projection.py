"""Matrices that are definite only where the constraints hold."""

import pickle

import dask.array as da
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from every_call import BOUNDED
from layouts import printed_table, with_ids
from rounded_models import relationships, variogram
from singular_models import by_formula, exactly

import dmincos

MODELS = {
    "missing genotypes": (relationships(missing=0.02) - 1e-3 / 60, np.ones((1, 60))),
    "variogram": variogram(),
    "cubic spline": variogram(power=3),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, lambda A: da.from_array(A, 16)])
def test_every_bound_holds(name, form):
    A, C = MODELS[name]
    assert np.linalg.eigvalsh(A)[0] < -1e-5
    Z = exactly(A, C)
    for call in BOUNDED.values():
        result, error = call(form(A), False, constraints=C)
        assert error(Z) <= result.error_bound <= 1e-6


@pytest.mark.parametrize("name", MODELS)
def test_a_kept_factor(name):
    (A, C), N = MODELS[name], scipy.linalg.null_space(MODELS[name][1])
    f = dmincos.factorize(A, constraints=C)
    assert f.logdet == pytest.approx(np.linalg.slogdet(N.T @ A @ N)[1], abs=1e-6)
    for each, scale in (pickle.loads(pickle.dumps(f)), 1), (dmincos.factorize(3 * A, like=f), 3):
        found = dmincos.inverse_diagonal(each).diagonal
        np.testing.assert_allclose(scale * found, by_formula(A, C).diagonal(), rtol=1e-6)
    draws = dmincos.sample(f, 4000, seed=0).x
    np.testing.assert_allclose(draws.var(axis=1), by_formula(A, C).diagonal(), rtol=0.15)


def test_tiles_are_projected_where_they_lie(force, never_gathered):
    force(always_gathered=0, largest_copy=0, narrowest_shared_tile=8)
    A, C = MODELS["variogram"]
    found = dmincos.inverse_diagonal(da.from_array(A, 16), constraints=C).diagonal
    np.testing.assert_allclose(found, by_formula(A, C).diagonal(), rtol=1e-6)


def test_a_large_sparse_matrix_is_told_why_not(force, compile_at_any_size):
    force(widest_projection=10), compile_at_any_size()
    walk = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(200, 200))
    A = walk - 2e-4 * sp.eye_array(200) - sp.diags_array(walk.sum(axis=1))
    with pytest.raises(dmincos.ConvergenceError, match="would fill it in.*as a dense array"):
        dmincos.inverse_diagonal(A, constraints=np.ones(200))
    found = dmincos.inverse_diagonal(A.toarray(), constraints=np.ones(200)).diagonal
    np.testing.assert_allclose(found, by_formula(A, np.ones((1, 200))).diagonal(), rtol=1e-6)


def test_too_few_constraints_leave_it_indefinite():
    A, C = MODELS["cubic spline"]
    with pytest.raises(dmincos.ConvergenceError, match="indefinite, even where the constraints hold"):
        dmincos.inverse_diagonal(A, constraints=C[:1])


@pytest.mark.parametrize("missing", [0, 0.01])
def test_one_command_for_a_relationship_file(missing, cli):
    for seed in range(6):
        A = relationships(missing=missing, seed=seed).astype(np.float32)
        path = with_ids("herd.grm.bin", A[np.tri(60, dtype=bool)].tobytes(), [f"cow{k}" for k in range(60)])
        code, out, err = cli("diagonal", path, "--constraints", "sum")
        assert code == 0 and "warning" not in err
        exact = by_formula(A.astype(float), np.ones((1, 60))).diagonal()
        np.testing.assert_allclose(printed_table(out)[2].ravel(), exact, rtol=1e-6)
