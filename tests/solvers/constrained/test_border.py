"""Fixed effects whose many connected sets hang together by a few dense regressors, against exact answers."""

import functools
import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from distributed import Client
from every_call import BOUNDED
from oracles import dense
from scipy.sparse.csgraph import connected_components
from singular_models import exact_logdet, exactly
from tiny_distributed import force_distributed

import dmincos
from dmincos import ConvergenceError
from dmincos.cli.clusters import local_cluster
from dmincos.solvers.constrained import arrow, state

SETS, SIZE = 48, 4  # each has two workers and two firms


@pytest.fixture(autouse=True)
def narrow(monkeypatch, compile_at_any_size):
    """Fails a test in which each set takes a column of its own."""
    compile_at_any_size()
    monkeypatch.setattr(state, "_AFFORDABLE", 0)
    monkeypatch.setattr(arrow, "require_room", lambda _, width: width < SETS or pytest.fail(f"{width} columns"))


def design(*more):
    """Two regressors of whole numbers, so that BᵀB is exact; any more columns; and then the dummies."""
    rng, group = np.random.default_rng(0), np.arange(8 * SETS) // 8
    worker, firm = SIZE * group + np.tile([0, 1], 4 * SETS), SIZE * group + np.tile([2, 2, 3, 3], 2 * SETS)
    dummies = np.eye(SIZE * SETS)[worker] + np.eye(SIZE * SETS)[firm]
    regressors = rng.integers(1, 40, (len(group), 2))
    return sp.csr_array(np.column_stack([regressors, *(make(group, regressors) for make in more), dummies]))


def on_each_set(n, weights):
    return np.pad(np.kron(np.eye(SETS), weights), ((0, 0), (n - SIZE * SETS, 0)))


def null_vectors():
    B = design()
    return B, on_each_set(B.shape[1], [1, 1, -1, -1])


def with_intercept():
    B = design(lambda group, _: np.ones(len(group)))
    shared = on_each_set(B.shape[1], [1, 1, 0, 0]).sum(axis=0) - np.eye(B.shape[1])[2]
    return B, np.vstack([shared, on_each_set(B.shape[1], [1, 1, -1, -1])])


def repeated_regressor():
    B = design(lambda _, regressors: regressors @ [1, 2])
    return B, np.vstack([on_each_set(B.shape[1], [1, 1, -1, -1]), np.pad([1, 2, -1], (0, SIZE * SETS))])


def unequal_dummies():
    """No guess finds these null vectors."""
    B, C = with_intercept()
    units = np.append(np.ones(3), np.tile([1, 2, 4, 1], SETS))
    return sp.csr_array(B * units), C / units


def reference_firms():
    B = design()
    return B, on_each_set(B.shape[1], [0, 0, 1, 0])


def one_set_left_to_a_sum():
    B, C = reference_firms()
    C[7] = on_each_set(B.shape[1], [0, 0, 1, 1]).sum(axis=0)
    return B, C


def nearly_implied():
    """A shared row at an angle of 1e-5 to the local ones."""
    B, C = reference_firms()
    return B, np.vstack([C, C.sum(axis=0) + 2.0**-6 * np.eye(B.shape[1])[0]])


def far_from_centred():
    """A regressor that the effects nearly absorb."""
    B = design(lambda group, regressors: 3000 + group + (regressors[:, 0] > 35))
    return B, on_each_set(B.shape[1], [0, 0, 1, 1])


SPANNING = null_vectors, with_intercept, repeated_regressor, unequal_dummies
MODELS = *SPANNING, reference_firms, one_set_left_to_a_sum, nearly_implied, far_from_centred


@functools.cache
def case(model):
    B, C = model()
    return B, (A := sp.csr_array(B.T @ B)), C, exactly(A, C)


def check_every_call(given, Z, gram=False, slack=1e-18, **options):
    for name, call in BOUNDED.items():
        result, error = call(given, gram, **options)
        assert result.converged and error(Z) <= min(result.error_bound + slack, 1e-6), name
    return result


@pytest.mark.parametrize("model", MODELS)
def test_every_call_on_given_constraints(model):
    _, A, C, Z = case(model)
    check_every_call(A, Z, constraints=C)
    f = pickle.loads(pickle.dumps(dmincos.factorize(A, constraints=C)))
    assert abs(f.logdet - exact_logdet(A, C)) <= f.error_bound < 1e-5
    root, sizes = f.root @ np.eye(len(Z)), np.sqrt(Z.diagonal().astype(float))
    assert (abs(root.T @ root - Z) <= 1e-9 * np.outer(sizes, sizes)).all()
    np.testing.assert_allclose(f.root.T @ np.eye(len(root)), root.T, atol=1e-9 * sizes.max())


@pytest.mark.parametrize("model", SPANNING)
def test_the_null_space_is_found(model):
    B, _, C, Z = case(model)
    result = check_every_call(B, Z, gram=True, slack=1e-14, constraints="nullspace")
    assert result.constraints.shape == C.shape
    assert scipy.linalg.subspace_angles(dense(result.constraints).T, C.T).max() < 1e-13


@pytest.mark.parametrize("way", ["iterative", "distributed", "skewed"])
def test_other_solvers_and_a_matrix_that_is_not_quite_symmetric(way, force):
    _, A, C, Z = case(with_intercept)
    if way == "distributed":
        force_distributed(force, tile=40, bundle=200)
    if way == "skewed":
        A = A + 2e-16 * sp.triu(A, 1)
        Z = exactly(A, C)
    for name in "diagonal", "entries", "forms":
        result, error = BOUNDED[name](A, False, constraints=C, factor=way != "iterative")
        assert error(Z) <= result.error_bound <= 1e-6


def test_new_rows_keep_the_border():
    B, A, C, _ = case(null_vectors)
    f = dmincos.factorize(A, constraints="nullspace").update(B[[3, 50]].T)
    check_every_call(f, exactly(A + B[[3, 50]].T @ B[[3, 50]], C), slack=1e-14)


def test_a_set_without_its_constraint_is_named():
    _, A, C, _ = case(with_intercept)
    with pytest.raises(ConvergenceError, match="null vector on .*(23|24|25|26)"):
        dmincos.inverse_diagonal(A, constraints=np.delete(C, 6, axis=0))


def test_a_set_whose_signs_cancel_but_for_the_border_is_indefinite():
    A = case(null_vectors)[1].tolil()
    A[0, 9] = A[9, 0] = A[0, 9] + 1
    with pytest.raises(ConvergenceError, match="indefinite"):
        dmincos.inverse_diagonal(A.tocsr(), constraints="nullspace")


@pytest.fixture
def may_be_wide(monkeypatch):
    monkeypatch.setattr(arrow, "require_room", lambda *_: None)
    monkeypatch.setattr(state, "_AFFORDABLE", 30)


def test_a_matrix_that_only_a_shared_row_makes_definite(may_be_wide):
    _, A, C, _ = case(reference_firms)
    A, C = A.tolil(), np.vstack([C, np.eye(A.shape[0])[0]])
    A[0, 0] = 0.7 * A[0, 0]
    assert np.linalg.eigvalsh(dense(A))[0] < -1
    result, error = BOUNDED["diagonal"](A.tocsr(), False, constraints=C)
    assert error(exactly(A, C)) <= result.error_bound < 1e-6


def test_widely_weighted_rows_still_give_draws_and_a_sharp_determinant(may_be_wide):
    B, C = with_intercept()
    A = B.T @ (sp.diags_array(np.exp(4 * np.random.default_rng(3).standard_normal(B.shape[0]))) @ B)
    f = dmincos.factorize(A, constraints=C)
    assert abs(f.logdet - exact_logdet(A, C)) <= f.error_bound < 1e-4 and dmincos.sample(f, 2).converged


def test_a_kept_factor_with_a_tiny_ridge_solves_and_draws():
    _, A, C, _ = case(with_intercept)
    f = dmincos.factorize(A := sp.csr_array(A + 2.0**-26 * sp.eye_array(A.shape[0])))
    result, error = BOUNDED["solve"](f, False, constraints=C)
    assert error(exactly(A, C)) <= result.error_bound < 1e-6 and dmincos.sample(f, 2, constraints=C).converged


def test_age_period_and_cohort_need_not_be_centred(may_be_wide):
    born, year = (lambda group, _: 1950 + group), (lambda _, regressors: 2000 + regressors[:, 0] % 4)
    B = design(lambda group, _: np.ones(len(group)), born, year, lambda *given: year(*given) - born(*given))
    fit = dmincos.lstsq(B, y := np.random.default_rng(0).standard_normal(B.shape[0]), constraints="nullspace")
    assert fit.constraints.shape[0] == SETS + 3
    np.testing.assert_allclose(fit.x, np.linalg.lstsq(dense(B), y, 1e-12)[0], atol=1e-7)


@pytest.mark.slow
def test_the_terms_travel_to_workers():
    _, A, C, Z = case(with_intercept)
    alone = dmincos.sample(A, 2, seed=1, constraints=C).x
    with local_cluster(2, threads_per_worker=1) as cluster, Client(cluster):
        np.testing.assert_allclose(dmincos.sample(A, 2, seed=1, constraints=C).x, alone, atol=1e-9)
        check_every_call(dmincos.factorize(A, constraints=C), Z)


def test_a_fit_agrees_with_dummies_dropped_by_hand():
    rng = np.random.default_rng(1)
    firm = np.where(rng.random(9000) < 0.03, rng.integers(0, 900, 9000), rng.integers(0, 900, 3000).repeat(3))
    firm = np.unique(firm, return_inverse=True)[1]
    dummies = sp.hstack([sp.eye_array(each.max() + 1, format="csr")[each] for each in (np.arange(9000) // 3, firm)])
    B, y = sp.hstack([rng.standard_normal((9000, 3)), dummies], "csr"), rng.standard_normal(9000)
    dropped = 3 + np.unique(connected_components(dummies.T @ dummies)[1], return_index=True)[1]
    weights = rng.uniform(0.5, 2, 9000)
    by_hand = dmincos.lstsq(B[:, np.setdiff1d(np.arange(B.shape[1]), dropped)], y, weights=weights)
    fit = dmincos.lstsq(B, y, weights=weights, constraints="nullspace")
    assert fit.constraints.shape[0] == len(dropped) > 500 and fit.degrees_of_freedom == by_hand.degrees_of_freedom
    np.testing.assert_allclose([fit.x[:3], fit.stderr[:3]], [by_hand.x[:3], by_hand.stderr[:3]], rtol=1e-10)
    assert fit.is_identified.tolist() == [True] * 3 + [False] * dummies.shape[1]
    assert abs(fit.constraints @ fit.x).max() < 1e-11
