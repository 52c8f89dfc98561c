"""Inputs on which a wrong answer could pass for a right one."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from every_call import BOUNDED

import dmincos
from dmincos import gallery


@pytest.mark.parametrize("options", [{}, {"factor": False}, {"constraints": np.ones(400)}])
@pytest.mark.parametrize("size", [1e-130, 1e-118])
def test_a_solution_that_underflows_has_not_converged(options, size):
    result = dmincos.solve(1e200 * gallery.poisson2d(20), size * np.cos(np.arange(400)), check=False, **options)
    assert result.status == "diverged" and "float64" in result.cause


def test_a_form_or_a_fit_that_underflows_has_not_converged():
    A = 1e200 * gallery.poisson2d(6)
    assert not dmincos.inverse_diagonal(A, 1e-70 * np.ones((1, 36)), check=False).converged
    assert dmincos.lstsq(A * 1e-100, np.full(36, 1e-240), check=False).status == "diverged"
    fit = dmincos.lstsq(A * 1e-100, np.ones(36), sigma=1e-220)
    for underflowing in lambda: fit.stderr, fit.covariance:
        with pytest.raises(dmincos.ConvergenceError, match="range of float64"):
            underflowing()


@pytest.mark.parametrize("index", [[2.0, 1.0, 0.0], ["2", "1", "0"], pd.Index([2, 1, 0], dtype=object)])
def test_a_reordered_numbering_of_any_type_is_warned_of(index):
    with pytest.warns(UserWarning, match="paired by position"):
        dmincos.solve(pd.DataFrame(np.eye(3)), pd.Series([1.0, 2, 3], index))


@pytest.mark.parametrize("kind", [np.int8, np.uint8, np.float32])
def test_repeated_entries_are_added_in_float64(kind):
    places = np.r_[np.zeros(300, int), np.ones(5, int), 0, 1], np.r_[np.zeros(300, int), np.ones(5, int), 1, 0]
    A, dense = sp.coo_array((np.ones(307, kind), places)), np.array([[300.0, 1], [1, 5]])
    for call in BOUNDED["solve"], BOUNDED["diagonal"]:
        assert call(A, False).error(np.linalg.inv(dense)) < 1e-12
        assert call(A, True).error(np.linalg.inv(dense @ dense)) < 1e-12
    np.testing.assert_allclose(dmincos.solve(np.eye(2), A).x, dense)
    np.testing.assert_allclose(dmincos.inverse_diagonal(np.eye(2), A).diagonal, np.square(dense).sum(axis=1))


def test_constraints_are_matched_to_the_labels_that_like_lends():
    A, labels = gallery.poisson2d(4), [f"region {k}" for k in range(16)]
    f, pinned = dmincos.factorize((A, labels)), pd.Series(np.eye(16)[2], labels)[::-1]
    for constraints in pinned, pinned.to_frame().T:
        found = dmincos.inverse_diagonal(dmincos.factorize(2 * A, like=f, constraints=constraints)).to_pandas()
        assert found.index[found == 0].tolist() == ["region 2"]


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_a_preconditioner_keeps_its_own_matrix(form):
    A = form(gallery.poisson2d(6).toarray())
    before = (M := dmincos.preconditioner(A)) @ np.ones(36)
    A *= 3
    np.testing.assert_array_equal(M @ np.ones(36), before)


@pytest.mark.parametrize("seed", range(3))
def test_the_bound_of_a_solve_is_near_its_error(seed, log):
    A, x = gallery.poisson2d(40) @ gallery.poisson2d(40), np.random.default_rng(seed).integers(-9, 9, 1600)
    f = dmincos.factorize(A)
    log.clear()
    kept, stored = (dmincos.solve(f, A @ x, rtol=1e-9) for _ in range(2))
    assert "error_bound" not in vars(kept), "a loop that reads no bound must pay nothing"
    for result in kept, pickle.loads(pickle.dumps(stored)), dmincos.solve(A, A @ x, rtol=1e-9):
        error = np.linalg.norm(result.x - x) / np.linalg.norm(x)
        assert error <= result.error_bound <= max(1e-9, 10 * error)


def test_a_bound_that_is_read_later_is_for_the_solve_as_it_was():
    A, x = gallery.poisson2d(40) @ gallery.poisson2d(40), np.random.default_rng(0).integers(-9, 9, 1600)
    result = dmincos.solve(dmincos.factorize(A), b := A @ x, rtol=1e-9)
    error = np.linalg.norm(result.x - x) / np.linalg.norm(x)
    b[:], A.data[:] = 1, 1
    assert error <= result.error_bound <= 1e-9


def test_a_sparse_dataframe_stays_sparse():
    rng = np.random.default_rng(0)
    group, x = rng.integers(0, 400, 20_000), rng.standard_normal(20_000)
    B, y = pd.get_dummies(pd.DataFrame({"x": x, "g": group}), columns=["g"], sparse=True), x + rng.random(20_000)
    dmincos.lstsq(B, y)  # compiles
    tracemalloc.start()
    fit, peak = dmincos.lstsq(B, y), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    within = x - (np.bincount(group, x) / np.bincount(group))[group]
    assert fit.to_pandas().iloc[:, 0]["x"] == pytest.approx(within @ y / (within @ within)) and peak < 2 * B.size
