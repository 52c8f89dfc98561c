"""Variances, entries, forms and log-determinants by Monte Carlo, against LAPACK."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sampled_models import MODELS, model
from scipy.sparse.linalg import aslinearoperator

import dmincos
from dmincos import ConvergenceError, InputError, gallery
from dmincos.context import Context


@pytest.fixture(autouse=True)
def by_monte_carlo(force):
    force("monte_carlo")


def diagonal(exact, **options):
    found = dmincos.inverse_diagonal(exact.A, constraints=exact.constraints, **options)
    return found, found.diagonal - exact.Z.diagonal(), exact.Z.diagonal(), found.standard_error


def entries(exact, **options):
    found = dmincos.inverse_entries(exact.A, constraints=exact.constraints, **options)
    X, roots = found.X.tocoo(), np.sqrt(exact.Z.diagonal())
    return found, X.data - exact.Z[X.row, X.col], roots[X.row] * roots[X.col], found.standard_error.tocoo().data


def forms(exact, **options):
    n = len(exact.Z)
    C = sp.random_array((400, n), density=2 / n, rng=0, format="csr") - sp.eye_array(400, n)
    found = dmincos.inverse_diagonal(exact.A, C, constraints=exact.constraints, **options)
    return found, found.diagonal - (expected := (C @ exact.Z * C).sum(axis=1)), expected, found.standard_error


def logdet(exact, rtol, **options):
    found = dmincos.logdet(exact.A, constraints=exact.constraints, atol=200 * rtol, **options)
    return found, np.array([found.logdet - exact.logdet]), 1, found.standard_error


def by_local_solves(call):
    def local(exact, **options):
        with Context.overriding(worth_storing_draws=1e-3):
            return call(exact, **options)

    local.__name__ = f"local_{call.__name__}"
    return local


CALLS = diagonal, entries, forms, logdet, by_local_solves(diagonal), by_local_solves(forms)


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("name", MODELS)
def test_every_error_is_within_the_bound(name, call):
    found, errors, sizes, _ = call(model(name), rtol=0.05)
    assert not found.factored and found.converged
    assert abs(errors / sizes).max() <= found.error_bound <= (10 if call is logdet else 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("call", CALLS)
def test_over_two_hundred_runs_no_bound_is_broken_and_the_standard_errors_are_right(call):
    everything = []
    for name in MODELS:
        scores = []
        for seed in range(36):
            found, errors, sizes, standard_errors = call(model(name, seed % 3), rtol=(0.05, 0.2)[seed % 2], seed=seed)
            assert abs(errors / sizes).max() <= found.error_bound, (name, seed)
            scores += [] if standard_errors is None else [np.mean(np.square(errors / standard_errors))]
        everything += scores
        # One run of a log-determinant is one score, so it takes all the models' runs to tell.
        assert call is logdet or 0.8 < np.sqrt(np.mean(scores)) < 1.2, name
    assert len(everything) >= 150 and 0.8 < np.sqrt(np.mean(everything)) < 1.2


@pytest.mark.slow
@pytest.mark.parametrize("call", CALLS)
def test_with_a_large_risk_bounds_fail_no_more_often_than_that(call, force):
    force(risk=0.3)
    ratios = []
    for seed in range(100):
        found, errors, sizes, _ = call(model("image"), rtol=0.1, seed=seed)
        ratios.append(abs(errors / sizes).max() / found.error_bound)
    assert np.mean(np.array(ratios) > 1) <= 0.3
    assert max(ratios) > 0.15  # so a bound that was much too narrow would have been seen


def test_a_smooth_field_takes_local_solves_that_widen_where_they_miss(log):
    rng = np.random.default_rng(0)
    root = gallery.poisson2d(200) + 0.2 * sp.eye_array(40_000)
    is_seen = (rng.random(40_000) < 0.2) & (np.arange(40_000) > 2000)
    found = dmincos.inverse_diagonal(A := root @ root + sp.diags_array(25.0 * is_seen), rtol=0.02)
    errors = found.diagonal - (expected := dmincos.inverse_diagonal(A, factor=True).diagonal)
    assert len(log("local solves within")) > 1 and abs(errors / expected).max() <= found.error_bound
    assert 0.8 < np.sqrt(np.mean(np.square(errors / found.standard_error))) < 1.2


def test_the_few_that_miss_on_a_mesh_are_solved_for_on_their_neighbourhoods(log):
    is_seen = np.ones((300, 300))
    is_seen[100:104, 200:204] = 0  # a small gap in the data, whose variances reach further
    A = gallery.poisson2d(300) + sp.diags_array(is_seen.ravel())
    found, expected = dmincos.inverse_entries(A, rtol=0.002), dmincos.inverse_entries(A, factor=True).X
    scale = sp.diags_array(expected.diagonal() ** -0.5)
    assert log("solving for")[0].endswith("on neighbourhoods")
    assert abs(scale @ (found.X - expected) @ scale).max() <= found.error_bound <= 0.002


def test_the_design_gives_what_its_product_does():
    B = sp.vstack([gallery.poisson2d(25), 2 * sp.eye_array(625)], format="csr")
    found = dmincos.inverse_diagonal(B, gram=True, rtol=0.02)
    assert abs(found.diagonal / np.linalg.inv((B.T @ B).toarray()).diagonal() - 1).max() <= found.error_bound
    assert found.standard_error.shape == (625,)


@pytest.mark.parametrize("form", [sp.csr_array.toarray, aslinearoperator])
def test_other_kinds_of_matrix(form):
    exact = model("image")
    for call in diagonal, logdet:
        found, errors, sizes, _ = call(exact._replace(A=form(exact.A)), rtol=0.3)
        assert not found.factored and abs(errors / sizes).max() <= found.error_bound


@pytest.mark.parametrize("A", [np.eye(1) * 3, np.diag([1e-200, 1, 1e200]), sp.eye_array(600) * 2.0, gallery.lehmer(9)])
def test_matrices_whose_krylov_space_ends_early(A):
    full = sp.csr_array(A).toarray()
    found, determinant = dmincos.inverse_diagonal(A, rtol=0.1), dmincos.logdet(A, atol=0.5)
    assert abs(found.diagonal / np.linalg.inv(full).diagonal() - 1).max() <= found.error_bound
    assert abs(determinant.logdet - np.linalg.slogdet(full)[1]) <= determinant.error_bound


def test_what_the_constraints_fix_is_zero_and_what_they_nearly_fix_is_solved_for():
    A = model("image").A
    C = np.zeros((2, 729))
    C[0, 5], C[1, [7, 8]] = 1, [1, 1e-4]
    rows = sp.vstack([sp.eye_array(729), C, sp.csr_array((1, 729))], format="csr")
    for given in None, rows:
        found = dmincos.inverse_diagonal(A, given, constraints=C, rtol=0.05)
        expected = dmincos.inverse_diagonal(A, given, constraints=C, factor=True).diagonal
        assert found.standard_error is not None and found.diagonal[5] == 0
        assert (abs(found.diagonal - expected) <= found.error_bound * expected).all()


def test_labels_pickles_and_the_summary():
    names = [f"v{k}" for k in range(729)]
    found = dmincos.inverse_diagonal(pd.DataFrame(model("image").A.toarray(), names, names), rtol=0.05)
    again = pickle.loads(pickle.dumps(found))
    assert again.to_pandas().index.tolist() == names and (again.standard_error == found.standard_error).all()
    assert "typical error" in repr(found) and "random draws" in repr(found)
    assert dmincos.inverse_diagonal(model("image").A).standard_error is None


def test_with_one_seed_the_logdet_is_smooth_in_the_matrix():
    exact = model("image")
    values = [dmincos.logdet(exact.A + shift * sp.eye_array(729), atol=20).logdet for shift in (0, 1e-5)]
    assert (values[1] - values[0]) / 1e-5 == pytest.approx(np.trace(exact.Z), rel=0.02)


@pytest.mark.parametrize(("shift", "status"), [(-0.5, "indefinite"), (0, "singular")])
@pytest.mark.parametrize("call", [diagonal, logdet])
def test_a_matrix_without_an_inverse(call, shift, status):
    signs = sp.diags_array(np.resize([1.0, -1], 700))  # so that the null vector is not the constant
    exact = model("intrinsic")
    A = signs @ (exact.A + shift * sp.eye_array(700)) @ signs
    with pytest.raises(ConvergenceError) as failure:
        call(exact._replace(A=A, constraints=None), rtol=0.05, factor=False)
    assert failure.value.status == status


def test_a_polynomial_longer_than_maxiter_is_refused():
    with pytest.raises(InputError, match="too ill-conditioned to do without a factor.*Raise maxiter"):
        dmincos.logdet(model("intrinsic").A + 1e-8 * sp.eye_array(700), atol=2, factor=False, maxiter=10_000)


def test_a_logdet_needs_a_tolerance_that_can_be_met():
    A = model("image").A
    with pytest.raises(InputError, match="needs a tolerance. Pass atol, such as atol=10"):
        dmincos.logdet(aslinearoperator(A))
    with pytest.raises(ConvergenceError, match=r"Pass atol=(\S+) or more") as failure:
        dmincos.logdet(A, atol=1e-14, factor=False)
    atol = float(failure.value.cause.split("=")[1].split()[0])
    assert abs(dmincos.logdet(A, atol=atol, factor=False).logdet - model("image").logdet) <= atol
