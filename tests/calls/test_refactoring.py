"""`factorize(A, like=f)`, and the fit that the manual builds on it."""

import gc
import pickle
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask
import numpy as np
import psutil
import pytest
import scipy.sparse as sp
from oracles import dense
from tiny_distributed import force_distributed

import dmincos
from dmincos import gallery


def weighted(k, seed, shift=0.1, grid=gallery.poisson2d):
    """A grid's Laplacian with random weights, plus a shift."""
    links = sp.triu(grid(k), 1, format="csr")
    links.data = np.random.default_rng(seed).uniform(0.5, 2, links.nnz)
    links = links + links.T
    return sp.csr_array(sp.diags_array(links.sum(axis=1) + shift) - links)


def assert_factors(f, A):
    A, v = dense(A), np.arange(A.shape[0]) % 7 - 3.0
    assert abs(f.logdet - np.linalg.slogdet(A)[1]) <= f.error_bound + 1e-11 < 1e-8
    np.testing.assert_allclose(A @ dmincos.solve(f, v).x, v, atol=1e-9)
    np.testing.assert_allclose(dmincos.inverse_diagonal(f).diagonal, np.linalg.inv(A).diagonal(), rtol=1e-9)


def unsorted(A):
    order = np.concatenate([np.arange(a, b)[::-1] for a, b in zip(A.indptr, A.indptr[1:])])
    return sp.csr_array((A.data[order], A.indices[order], A.indptr), A.shape)


def uneven(A):
    return sp.csr_array((A.data * (1 + 1e-15 * (np.arange(A.nnz) % 3)), A.indices, A.indptr), A.shape)


KINDS = [sp.csr_array, sp.csc_matrix, sp.coo_array, dense, unsorted, uneven, lambda A: sp.csc_array(uneven(A))]


@pytest.mark.parametrize("k", [9, 24])
@pytest.mark.parametrize("kind", KINDS)
def test_the_analysis_is_reused_and_the_first_factor_stays(k, kind, log):
    first = dmincos.factorize(A := weighted(k, 0))
    if k == 9:  # which LAPACK factored, so that the first refactoring analyses it
        assert "minimum degree" in repr(dmincos.factorize(A, like=first))
    log.clear()
    second = dmincos.factorize(given := kind(other := weighted(k, 1)), like=first)
    (given.data if sp.issparse(given) else given)[:] = 0
    assert_factors(second, weighted(k, 1))
    assert_factors(first, A)
    assert other.shape == second.shape and not log("analysis: ")


@pytest.mark.parametrize("place", [0, 1, 1234, -2])
def test_a_known_pattern_spares_no_check_of_the_entries(place):
    first, A = dmincos.factorize(weighted(24, 0)), weighted(24, 1)
    assert dmincos.factorize(A, like=first).error_bound == pytest.approx(dmincos.factorize(A).error_bound)
    for value in np.nan, np.inf, 0, -7:
        A.data[place] = value
        with pytest.raises((dmincos.InputError, dmincos.ConvergenceError), match="finite|symmetric"):
            dmincos.factorize(A, like=first)


def test_with_a_distributed_factor(force, log):
    force_distributed(force)
    first = dmincos.factorize(A := weighted(24, 0))
    log.clear()
    second = dmincos.factorize(other := weighted(24, 1), like=first)
    assert "pieces" in repr(second) and not log("analysis: ")
    assert_factors(second, other)
    assert_factors(first, A)


@pytest.mark.parametrize("k", [9, 24])
@pytest.mark.parametrize("reloaded", [lambda f: f, lambda f: pickle.loads(pickle.dumps(f))])
def test_fewer_entries_keep_the_whole_pattern_for_the_next(k, reloaded):
    A = weighted(k, 0)
    fewer = sp.csr_array(sp.tril(sp.triu(A, -1), 1))
    second = reloaded(dmincos.factorize(fewer, like=reloaded(dmincos.factorize(A))))
    assert_factors(second, fewer)
    assert dmincos.inverse_entries(second).X.nnz == fewer.nnz
    assert_factors(dmincos.factorize(A, like=second), A)
    with pytest.raises(dmincos.InputError, match=r"A stores an entry at \[0, 2\], outside the pattern of like"):
        dmincos.factorize(A @ A, like=second)


@pytest.mark.parametrize("k", [9, 24])
def test_stored_zeros_make_room(k):
    A = weighted(k, 0)
    start = sp.csr_array((np.where(A.data > 0, 1.0, 0.0), A.indices, A.indptr))
    assert_factors(dmincos.factorize(A, like=dmincos.factorize(start)), A)
    with pytest.raises(dmincos.InputError, match="outside the pattern"):
        dmincos.factorize(start, like=dmincos.factorize(sp.eye_array(k * k)))


def test_any_entry_may_follow_a_dense_array():
    assert_factors(dmincos.factorize(A := np.eye(20) + 1, like=dmincos.factorize(np.eye(20))), A)


def test_what_does_not_suit_is_named():
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame(np.eye(3) + 1, list("abc"), list("abc"))
    first = dmincos.factorize(frame)
    for matrix, like, message in [
        (np.eye(4), first, "has 4 unknowns, and like has 3"),
        (frame.rename(index={"b": "x"}, columns={"b": "x"}), first, "unknown 1 is 'x' here, and 'b' there"),
        (frame.iloc[::-1, ::-1], first, "labels differ"),
        (frame, frame, "like must be what factorize returns, not a DataFrame"),
    ]:
        with pytest.raises(dmincos.InputError, match=message):
            dmincos.factorize(matrix, like=like)
    second = dmincos.factorize(np.diag([1.0, 2, 4]), like=first)
    np.testing.assert_allclose(dmincos.solve(second, pandas.Series([4.0, 0, 0], list("cba"))).x, [0, 0, 1])


def test_designs_and_constraints(log):
    B, Q = weighted(24, 0), weighted(24, 0, 0)
    of_design, constrained = dmincos.factorize(B, gram=True), dmincos.factorize(Q, constraints="nullspace")
    log.clear()
    B = weighted(24, 1, 1)
    assert_factors(dmincos.factorize(B, gram=True, like=of_design), B.T @ B)
    with pytest.raises(dmincos.InputError, match="BᵀB has a term at"):
        dmincos.factorize(B @ B, gram=True, like=of_design)
    second = dmincos.factorize(Q := weighted(24, 1, 0), like=constrained)
    exact = np.log(np.linalg.eigvalsh(dense(Q))[1:]).sum()
    assert second.constraints.shape == (1, 576) and abs(second.logdet - exact) <= second.error_bound < 1e-6
    assert not log("analysis: ")


@pytest.mark.parametrize(("shift", "status"), [(-0.001, "indefinite"), (-3, "indefinite"), (0, "singular")])
def test_a_failure_is_at_once_and_the_next_call_works(shift, status):
    first = dmincos.factorize(weighted(13, 0, grid=gallery.poisson3d))
    with pytest.raises(dmincos.ConvergenceError) as raised:
        dmincos.factorize(weighted(13, 1, shift, gallery.poisson3d), like=first)
    assert raised.value.status == status
    again = dmincos.factorize(weighted(13, 0, grid=gallery.poisson3d), like=first)
    assert again.logdet == first.logdet


def test_the_bound_waits_until_it_is_read(log):
    f = dmincos.factorize(A := weighted(24, 0))
    dmincos.solve(f, np.ones(576))
    assert not log("measuring the factor's deviation")
    assert pickle.loads(pickle.dumps(f)).error_bound == f.error_bound < 1e-9
    assert len(log("measuring the factor's deviation")) == 1
    assert_factors(f, A)


def test_threads_change_no_digit_and_may_share_the_first():
    matrices = [weighted(14, seed, grid=gallery.poisson3d) for seed in range(6)]
    first = dmincos.factorize(matrices[0])

    def values(A):
        return dmincos.factorize(A, like=first)._state.system.factor.values

    with dask.config.set(num_workers=1):
        alone = list(map(values, matrices))
    with dask.config.set(num_workers=5), ThreadPoolExecutor(3) as pool:
        np.testing.assert_array_equal(list(pool.map(values, matrices)), alone)
        assert_factors(dmincos.factorize(matrices[1], like=first), matrices[1])


def test_a_chain_of_refactorings_leaves_memory_flat():
    f, sizes = dmincos.factorize(A := weighted(50, 0)), []
    gc.disable()  # nothing may wait for the collector
    try:
        for step in range(1000):
            f = dmincos.factorize(A * (1 + step), like=f)
            sizes += [psutil.Process().memory_info().rss] if step in (100, 999) else []
    finally:
        gc.enable()
    assert sizes[1] - sizes[0] < 10e6  # each factor takes 0.5 MB


@pytest.mark.slow
def test_the_manuals_gradient_agrees_with_finite_differences():
    text, names = (Path(__file__).parents[2] / "docs" / "applications.md").read_text(), {}
    blocks = re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    exec(blocks[0] + next(block for block in blocks if "def deviance" in block), names)
    deviance, at = names["deviance"], np.array([0.3, -2.0, 2.5])
    differences = [(deviance(at + step)[0] - deviance(at - step)[0]) / 2e-4 for step in 1e-4 * np.eye(3)]
    np.testing.assert_allclose(deviance(at)[1], differences, rtol=1e-5)
    is_observed, root = names["is_observed"], dense(names["A"]) + np.exp(at[1]) * np.eye(900)
    covariance = np.linalg.inv(np.exp(at[0]) * root @ root)[is_observed][:, is_observed]
    covariance, y = covariance + np.eye(len(covariance)) / np.exp(at[2]), names["y"][is_observed]
    assert deviance(at)[0] == pytest.approx(np.linalg.slogdet(covariance)[1] + y @ np.linalg.solve(covariance, y))


def test_a_known_pattern_gets_the_scale_and_rounding_of_a_fresh_one():
    powers = 2.0 ** np.arange(-300, 300).repeat(5) * np.tile([1, 1 + 2e-16, 1 - 2e-16, 1 + 1e-9, 1.4], 600)
    links = -np.sqrt(powers[1:] * powers[:-1]) / 4
    A = sp.diags_array([links, powers, links], offsets=[-1, 0, 1], format="csr")
    first = dmincos.factorize(A)
    fresh, known = (each._problem.matrix.operator for each in (first, dmincos.factorize(A, like=first)))
    np.testing.assert_array_equal(known.s, fresh.s)
    np.testing.assert_allclose(known.rounding, fresh.rounding, rtol=1e-13)


def test_a_loop_gets_a_better_order_once(log):
    first = dmincos.factorize(A := weighted(20, 0, grid=gallery.poisson3d))
    logdet, second = first.logdet, dmincos.factorize(A, like=first)
    assert "minimum degree" in repr(first) and "nested dissection" in repr(second)
    log.clear()
    assert dmincos.factorize(A, like=first).logdet == dmincos.factorize(A, like=second).logdet == second.logdet
    assert not log("analysis: ")
    assert first.logdet == logdet and abs(second.logdet - logdet) <= first.error_bound + second.error_bound < 1e-7
    v = np.arange(A.shape[0]) % 7 - 3.0
    for each in first, second, pickle.loads(pickle.dumps(second)):
        np.testing.assert_allclose(A @ dmincos.solve(each, v).x, v, atol=1e-9)
