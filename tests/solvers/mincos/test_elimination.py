"""Sweeps on a Schur complement. Only large matrices get one by default, so these tests lower that limit."""

import json

import iterative
import numpy as np
import pytest
import scipy.sparse as sp
from oracles import dense, random_sparse_spd, residual

from dmincos import gallery
from dmincos.operators.local import DenseOperator, SparseOperator
from dmincos.solvers.mincos import banded
from dmincos.solvers.mincos.methods import Conjugate
from dmincos.solvers.mincos.planning import StepPlanner
from dmincos.solvers.mincos.scaling import scaled_system
from dmincos.solvers.plans import Plan
from dmincos.steps import Round, Step


@pytest.fixture(autouse=True)
def every_matrix_is_large(monkeypatch):
    monkeypatch.setattr(banded, "_LARGE", 0)


def with_core(A):
    operator = scaled_system(SparseOperator(A), "jacobi")
    operator.find_core()
    return operator


def lopsided():
    return gallery.poisson2d(15) + sp.coo_array(([1e-17] * 20, (range(20), range(200, 220))), (225, 225))


def arrow(n):
    hub = sp.coo_array((np.ones(n - 1), (np.zeros(n - 1), np.arange(1, n))), (n, n))
    return sp.diags_array(np.r_[2.0 * n, np.ones(n - 1)]) + hub + hub.T


MATRICES = {
    "grid": gallery.poisson3d(6),
    "elements": gallery.wathen(9),
    "tiny": gallery.poisson2d(14) * 1e-100,
    "huge": gallery.poisson2d(14) * 1e100,
    "loose unknowns": sp.block_diag([sp.eye_array(70) * 3, gallery.poisson2d(12), sp.eye_array(70)]),
    "pairs": sp.block_diag([[[2.0, 1], [1, 3]]] * 100),
    "arrow": arrow(200),
    "lopsided": lopsided(),
    **{f"random {seed}": random_sparse_spd(300 + 17 * seed, seed, 0.002 * (1 + seed)) for seed in range(5)},
}


@pytest.mark.parametrize("name", MATRICES)
def test_inverse_and_diagonal_against_lapack(name):
    A = MATRICES[name]
    assert with_core(A).core.n < A.shape[0]
    exact = np.linalg.inv(dense(A))
    result = iterative.inverse(A, rtol=1e-10, chunks=50)
    X = result.X.compute()
    assert residual(A, X) == pytest.approx(result.residual, rel=0.02, abs=1e-13)
    assert abs(X - exact).max() < 1e-9 * abs(exact).max()
    np.testing.assert_allclose(iterative.inverse_diagonal(A).diagonal, exact.diagonal(), rtol=1e-6)


@pytest.mark.parametrize("name", MATRICES)
def test_rounds_on_the_core_and_then_on_a_match_dense_algebra(name):
    operator, A = with_core(MATRICES[name]), dense(MATRICES[name])
    n, steps = len(A), (Step(length=0.3),) * 3
    kept = operator.order[operator._elimination.kept[:-1]]
    rest = np.setdiff1d(np.arange(n), kept)
    expected, recover = np.zeros((n, n)), np.eye(n)[:, kept]
    expected[np.ix_(rest, rest)] = np.linalg.inv(A[np.ix_(rest, rest)])
    recover -= expected @ A[:, kept]
    expected += recover @ scaled_system(DenseOperator(recover.T @ A @ recover), "jacobi").solve(
        (Round(steps),) * 2, recover.T
    )
    expected += scaled_system(DenseOperator(A), "jacobi").solve((Round(steps),), np.eye(n) - A @ expected)

    program = (*[Round(steps, on_core=True)] * 2, Round(steps))
    for X in operator.invert_columns(program, slice(0, n), keep=True)[0], operator.solve(program, np.eye(n)):
        np.testing.assert_allclose(X, expected, atol=1e-13 * abs(expected).max())


def test_a_grid_takes_half_the_steps():
    A = gallery.poisson3d(10)
    assert iterative.inverse(A).iterations < 0.6 * iterative.inverse(A, traces="exact").iterations


@pytest.mark.parametrize("A", [sp.eye_array(300), random_sparse_spd(300, 0, 0.04)], ids=["diagonal", "filling in"])
def test_no_core_where_it_would_not_pay(A):
    assert with_core(A).core is None
    assert iterative.inverse(A).converged


GRID = gallery.poisson2d(15)


@pytest.mark.parametrize(
    ("A", "options", "status"),
    [
        (GRID - sp.diags_array(GRID.sum(axis=1)), {}, "singular"),
        (sp.block_diag([GRID, np.full((2, 2), 0.1)]), {}, "singular"),
        (GRID - 0.5 * sp.eye_array(225), {}, "indefinite"),
        (GRID - 3 * sp.eye_array(225), {}, "indefinite"),
        (GRID, {"rtol": 1e-18}, "stalled"),
        (MATRICES["pairs"], {"rtol": 1e-18}, "stalled"),
        (GRID, {"maxiter": 5}, "maxiter"),
    ],
)
def test_failures_keep_their_names(A, options, status):
    result = iterative.inverse(A, check=False, **options)
    assert result.status == status
    assert result.residual == pytest.approx(residual(A, result.X.compute()), rel=0.02, abs=1e-12)


def test_a_stored_plan_remembers_which_rounds_run_on_the_core():
    planner = StepPlanner(with_core(GRID), Conjugate(), 0, 1000)
    plan = planner.tightened(planner.plan(1e-2), 1e3)
    assert plan.program[0].on_core and not plan.program[-1].on_core
    assert Plan.from_json(json.loads(json.dumps(plan.to_json()))) == plan
