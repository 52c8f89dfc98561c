"""A few columns by their own inner products, and many sparse rows from selected entries."""

import numpy as np
import pytest
import scipy.sparse as sp
from oracles import dense, exact_solutions, random_sparse_spd

import dmincos
from dmincos import gallery

UNITS = sp.diags_array(10 ** np.random.default_rng(0).uniform(-3, 3, 729))
MATRICES = {
    "diffusion": gallery.poisson3d(9),
    "mixed signs": gallery.wathen(14),
    "mixed units": sp.csr_array(UNITS @ gallery.poisson3d(9) @ UNITS),
    "random": random_sparse_spd(601, 0),
}


@pytest.fixture
def no_plan(log):
    yield
    assert "ConjugateGradients" in log("answered by ") and not log("stage: planning")


@pytest.mark.parametrize(("count", "rtol"), [(1, 1e-6), (1, 1e-14), (3, 1e-2), (8, 1e-9)])
@pytest.mark.parametrize("name", MATRICES)
def test_own_steps_meet_their_bound(name, count, rtol, no_plan):
    A = MATRICES[name]
    V = np.random.default_rng(count).standard_normal((A.shape[0], count)) * 10.0 ** (20 * np.arange(count) - 70)
    V[:, 2:3] = 0
    result, exact = dmincos.solve(A, V, factor=False, rtol=rtol), exact_solutions(A, V)
    assert not result.factored and min(result.residual, result.error_bound) <= rtol
    assert (np.linalg.norm(result.x - exact, axis=0) <= result.error_bound * np.linalg.norm(exact, axis=0)).all()
    found = dmincos.inverse_diagonal(A, V.T, factor=False)
    np.testing.assert_allclose(found.diagonal, np.vecdot(V.T, exact.T), rtol=found.error_bound + 1e-14)


def test_they_are_those_of_conjugate_gradients(no_plan):
    from scipy.sparse.linalg import cg

    A, v, steps, seen = gallery.poisson3d(20), np.random.default_rng(0).standard_normal(8000), [], []
    cg(A, v, rtol=1e-6, callback=steps.append)
    result = dmincos.solve(A, v, factor=False, callback=seen.append)
    assert 0 <= result.iterations - len(steps) <= 6 and len(seen) == result.iterations
    assert seen[-1].residual == pytest.approx(result.residual, rel=1e-6)
    with pytest.raises(dmincos.ConvergenceError, match="maxiter") as raised:
        dmincos.solve(A, v, factor=False, maxiter=len(steps) - 8)
    assert raised.value.result.iterations == len(steps) - 8


@pytest.mark.parametrize("name", MATRICES)
def test_the_trial_bounds_the_norm(name):
    from dmincos.operators.local import SparseOperator
    from dmincos.solvers.cg.iteration import GradientSystem
    from dmincos.solvers.cg.trial import Trial
    from dmincos.solvers.work import Work

    trial = Trial(GradientSystem(matrix := SparseOperator(MATRICES[name])).with_threads(2), 1, 0, 1000)
    trial.go_on(Work(1, 1e6, 2), np.inf, lambda: None)
    norm = 1 / np.linalg.eigvalsh(dense(matrix.matrix) * matrix.s * matrix.s[:, None])[0]
    assert norm <= trial.norm < (4 if name == "diffusion" else 1000) * norm


@pytest.mark.parametrize("signs", [1, -1])
@pytest.mark.parametrize(("shift", "status"), [(0, "singular"), (-0.01, "indefinite")])
def test_a_fault_that_the_column_does_not_touch_is_found(shift, status, signs):
    A = gallery.poisson3d(9)
    flips = sp.diags_array(np.resize([1.0, signs], 729))
    A = sp.block_diag([A, flips @ (A - sp.diags_array(A.sum(axis=1) - shift)) @ flips], format="csr")
    with pytest.raises(dmincos.ConvergenceError) as raised:
        dmincos.solve(A, np.repeat([1.0, 0], 729), factor=False)
    assert raised.value.status == status


def test_auto_orders_only_where_iterating_is_slow(force, log):
    force(slow_ordering=1e4)
    assert dmincos.solve(gallery.poisson2d(350), np.ones(122_500)).factored and log("analysis: ")
    log.clear()
    assert not dmincos.solve(gallery.poisson3d(30), np.ones(27_000)).factored and not log("analysis: ")
    assert log("answered by ") == ["ConjugateGradients"]


@pytest.fixture
def solved_rows(log):
    return lambda: [int(message.split()[0]) for message in log("solving for ")]


def differences(n, step):
    return sp.eye_array(n - step, n, format="csr") - sp.eye_array(n - step, n, k=step, format="csr")


def assert_forms(A, C, **options):
    result, chosen = dmincos.inverse_diagonal(A, C, **options), np.r_[0 : C.shape[0] : 37, -3:0]
    V = dense(sp.csr_array(C)[chosen]).T
    exact = (V * exact_solutions(A, V, options.get("gram", False))).sum(axis=0)
    np.testing.assert_allclose(result.diagonal[chosen], exact, rtol=result.error_bound + 1e-10)
    return result


@pytest.mark.parametrize("n", [200, 700])
def test_leverages_take_no_solve(n, solved_rows):
    B = sp.vstack([sp.random_array((3 * n, n), density=2 / n, rng=0), sp.eye_array(n)], format="csr")
    assert assert_forms(B, B, gram=True).diagonal.sum() == pytest.approx(n, rel=1e-12)
    assert not solved_rows()


def test_only_long_rows_are_solved_for(solved_rows):
    C = sp.vstack([differences(729, 1), differences(729, 2), sp.csr_array((1, 729)), np.ones((2, 729))])
    assert assert_forms(MATRICES["mixed units"], C).diagonal[-3] == 0
    assert solved_rows() == [2]


def test_forms_of_a_matrix_that_is_not_quite_symmetric(solved_rows):
    A = gallery.poisson3d(9)
    assert_forms(A + 1e-12 * sp.triu(A, 1), differences(729, 1))
    assert sum(solved_rows()) < 100


def test_terms_that_cancel_do_not_spoil_a_form(solved_rows):
    """The level is barely known, so each variance is 10⁸ times that of a difference."""
    n, C = 700, differences(700, 1)
    A = sp.csr_array(C.T @ C + sp.csr_array(([2.0**-27], ([0], [0])), (n, n)))
    result = dmincos.inverse_diagonal(A, C, rtol=1e-5)
    assert abs(result.diagonal - 1).max() <= result.error_bound <= 1e-5
    result = dmincos.inverse_diagonal(A, C, rtol=1e-11)
    assert abs(result.diagonal - 1).max() <= result.error_bound <= 1e-11 and solved_rows() == [n - 1]


def test_resistances_under_constraints():
    C = differences(700, 1)
    result = dmincos.inverse_diagonal(C.T @ C, C, constraints="nullspace")
    assert abs(result.diagonal - 1).max() <= result.error_bound <= 1e-6


def test_a_tiny_diagonal_entry_elsewhere_leaves_a_solve_some_certified_digits():
    grid = dmincos.gallery.poisson2d(30)
    A = sp.block_diag([grid - sp.diags_array(grid.sum(axis=1) - 1e-11), [[1e-24]]], format="csr")
    assert dmincos.solve(A, np.append(np.random.default_rng(0).standard_normal(900), 0)).error_bound < 0.5
