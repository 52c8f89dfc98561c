"""No bound is below the true error, however the roundings conspire; and good answers are not refused."""

import functools
import math
import re
from fractions import Fraction

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from every_call import BOUNDED, Exact, columns
from oracles import dense, exact_solutions
from scipy.sparse.linalg import aslinearoperator

import dmincos
from dmincos import ConvergenceError
from dmincos.io.stores.result import BlockWriter

POWERS_OF_TEN = 0, 3, 6, 9, 11, 13, 15


def ring(n, shift):
    return sp.diags_array([-1.0, -1, 2 + shift, -1, -1], offsets=[1 - n, -1, 0, 1, n - 1], shape=(n, n)).tocsr()


def balanced(groups, size, shift):
    """A mean, and a random effect for each of these groups of one size."""
    links = np.full((1, groups), size)
    return sp.block_array([[[[groups * size]], links], [links.T, (size + shift) * sp.eye_array(groups)]]).tocsr()


def gaussian_kernel(n, condition, seed=0):
    points = np.random.default_rng(seed).random(n)
    kernel = np.exp(-(np.subtract.outer(points, points) ** 2) / 0.08)
    return kernel + np.linalg.eigvalsh(kernel)[-1] / condition * np.eye(n)


def first_columns(A, count):
    return exact_solutions(A, np.eye(A.shape[0], count))


def with_solutions(A, Z):
    return A, Exact(Z, exact_solutions(A, columns(len(Z))))


def ring_problem(condition, rng):
    A = ring(int(rng.integers(510, 600)), 4 / condition) * rng.uniform(1, 2)
    return with_solutions(A, scipy.linalg.circulant(first_columns(A, 1)[:, 0]))


def torus_problem(condition, rng):
    k = int(rng.integers(23, 26))
    A = sp.csr_array(sp.kronsum(ring(k, 0), ring(k, 8 / condition)) * rng.uniform(1, 2))
    i, j = np.divmod(np.arange(k * k), k)
    return with_solutions(A, first_columns(A, 1).reshape(k, k)[(i[:, None] - i) % k, (j[:, None] - j) % k])


def balanced_problem(condition, rng):
    """In rational arithmetic, by eliminating the groups."""
    groups, size = int(rng.integers(510, 900)), int(rng.integers(3, 10))
    A = balanced(groups, float(size), 4 * size / condition)
    V = np.vectorize(Fraction, otypes=[object])(np.hstack([np.eye(groups + 1, 2), columns(groups + 1)]))
    d = Fraction(A[1, 1])
    means = (V[0] - size / d * V[1:].sum(axis=0)) / (groups * size - groups * size**2 / d)
    rational = np.vstack([means, (V[1:] - size * means) / d])
    high = rational.astype(float)
    X = high + (rational - np.vectorize(Fraction, otypes=[object])(high)).astype(float).astype(np.longdouble)
    Z = np.full(A.shape, X[2, 1])
    np.fill_diagonal(Z, X[1, 1])
    Z[0] = Z[:, 0] = X[:, 0]
    return A, Exact(Z, X[:, 2:])


def kernel_problem(condition, rng):
    return with_solutions(A := gaussian_kernel(40, condition, rng), first_columns(A, 40))


def hilbert_problem(condition, rng):
    A = scipy.linalg.hilbert(max(2, round(math.log10(condition) / 1.47 + 0.8)))
    A = A * np.outer(*[2.0 ** rng.integers(-3, 4, len(A))] * 2)
    return with_solutions(A, first_columns(A, len(A)))


FAMILIES = {
    "ring": ring_problem,
    "torus": torus_problem,
    "balanced": balanced_problem,
    "kernel": kernel_problem,
    "hilbert": hilbert_problem,
}


@functools.cache
def problem(family, power):
    return FAMILIES[family](10.0**power, np.random.default_rng([power, len(family)]))


def check_every_call(matrix, Z, gram, may_fail, **options):
    """Each bound holds, converged or not, and any `rtol` that a failure names can be met."""
    for name, call in BOUNDED.items():
        result, error = call(matrix, gram, check=False, **options)
        assert error(Z) <= result.error_bound, name
        assert result.converged or may_fail, (name, result.cause)
        for rtol in re.findall(r"rtol=(\S+)", result.cause):
            assert call(matrix, gram, **options | {"rtol": float(rtol)}).result.converged, name


@pytest.mark.parametrize("rtol", [1e-2, 1e-6, 1e-13, 1e-17])
@pytest.mark.parametrize("power", POWERS_OF_TEN)
@pytest.mark.parametrize("family", FAMILIES)
def test_no_bound_is_below_the_true_error(family, power, rtol):
    check_every_call(*problem(family, power), False, power > 13 or rtol < 1e-12, rtol=rtol)


@pytest.mark.parametrize("power", [3, 6, 9])
@pytest.mark.parametrize("family", ["balanced", "kernel", "torus"])
def test_nor_with_the_iterative_solver(family, power):
    A, Z = problem(family, power)
    check_every_call(A, Z, False, power > 6, factor=False, maxiter=2000)
    if family != "torus":
        result, error = BOUNDED["whole"](A, False, traces="exact", check=False, maxiter=500)
        assert error(Z) <= result.error_bound and (result.converged or power > 6)


@pytest.mark.parametrize("power", POWERS_OF_TEN)
@pytest.mark.parametrize("options", [{}, {"out": "x.zarr", "symmetric": True}])
def test_nor_in_tiles(power, options, force):
    force(always_gathered=0)
    A, Z = problem("kernel", power)
    result, error = BOUNDED["whole"](da.from_array(A, 17), False, chunks=15, check=False, **options)
    assert error(Z) <= result.error_bound and (result.converged or power > 13)


def exact_logdet(A):
    """By elimination in rational arithmetic, from the last unknown, so that a hub comes last."""
    rows = [
        dict(zip(row.indices.tolist(), map(Fraction, row.data)))
        for row in (sp.csr_array(A)[[k]] for k in range(A.shape[0]))
    ]
    total = []
    for k in reversed(range(len(rows))):
        pivot, links = rows[k][k], {j: value for j, value in rows[k].items() if j < k}
        total.append(math.log(pivot))
        for i, left in links.items():
            for j, right in links.items():
                rows[i][j] = Fraction(round((rows[i].get(j, 0) - left * right / pivot) * 2**300), 2**300)
    return math.fsum(total)


@pytest.mark.parametrize("power", POWERS_OF_TEN)
@pytest.mark.parametrize("family", ["ring", "balanced", "kernel", "hilbert"])
def test_nor_on_a_log_determinant(family, power):
    A, _ = problem(family, power)
    try:
        factor = dmincos.factorize(A)
    except ConvergenceError:
        assert power > 13
    else:
        assert abs(factor.logdet - exact_logdet(A)) <= factor.error_bound < math.inf


def design(family, power):
    """A B whose BᵀB has about that condition number."""
    n, root = 530 if family == "smoother" else 60, 10.0 ** (power / 2)
    if family == "smoother":
        return sp.vstack(
            [sp.eye_array(n), root / 8 * sp.diags_array([1.0, -3, 3, -1], offsets=range(4), shape=(n - 3, n))]
        ).tocsr()
    if family == "groups":
        effects = sp.kron(sp.eye_array(n), np.full((7, 1), 0.1))
        return sp.block_array([[np.full((7 * n, 1), 0.1), effects], [None, sp.eye_array(n) / root]]).tocsr()
    return np.vander(np.arange(50) / 49, max(2, round(power / 1.5 + 1)))


@pytest.mark.parametrize("power", [0, 6, 10, 15, 20])
@pytest.mark.parametrize("family", ["groups", "powers", "smoother", "smoother, by its rows"])
def test_nor_on_designs_and_fits(family, power, force):
    if family.endswith("rows"):
        force(cheap_qr=0, widest_dense_qr=0)
    B = design(family.split(",")[0], power)
    (m, n), some = B.shape, [B.shape[1] - 1, 0, 1]
    solutions = exact_solutions(B, np.hstack([columns(n), np.eye(n)[:, some] if n > 100 else np.eye(n)]), True)
    if n <= 100:
        check_every_call(B, Exact(solutions[:, 3:], solutions[:, :3]), True, False)
    else:
        Z = np.ones((n, n), np.longdouble)
        Z[:, some] = solutions[:, 3:]
        for name in "solve", "forms", "block":
            result, error = BOUNDED[name](B, True)
            assert error(Exact(Z, solutions[:, :3])) <= result.error_bound, name
        result = dmincos.inverse_diagonal(B, gram=True)
        assert abs(result.diagonal[some] / Z[some, some] - 1).max() <= result.error_bound <= 1e-6
        result = dmincos.gram_inverse(B)
        X = result.X.compute()
        assert np.linalg.norm((X[:, some] - Z[:, some]).astype(float)) <= result.error_bound * np.linalg.norm(X)

    y = np.where(np.arange(m) < m // 2, np.arange(m) % 7 - 2.0, 0)
    entries = sp.coo_array(B)
    moments = [Fraction(0)] * n
    for i, j, value in zip(entries.row, entries.col, entries.data):
        moments[j] += Fraction(value) * Fraction(y[i])
    high = np.array(moments, float)
    low = np.array([each - Fraction(part) for each, part in zip(moments, high)], float)
    x, lengths = (
        exact_solutions(B, np.column_stack([high, low + 1e-300]), True).sum(axis=1),
        np.linalg.norm(dense(B), axis=0),
    )
    for given in B, da.from_array(dense(B), (m // 3 + 1, n)) if n <= 100 else B:
        fit = dmincos.lstsq(given, y)
        size = max(np.linalg.norm(x * lengths), fit.residual_norm)
        assert np.linalg.norm((fit.x - x) * lengths) <= min(2 * fit.error_bound, 1e-6) * size


@pytest.mark.parametrize("power", [2, 4, 6, 8, 10, 12])
@pytest.mark.parametrize("seed", range(2))
def test_dense_kernels_converge_with_a_sharp_bound(power, seed):
    A = gaussian_kernel(70, 10.0**power, seed)
    Z = first_columns(A, 70)
    for name in "whole", "diagonal", "block":
        result, error = BOUNDED[name](A, False)
        assert error(Z) <= result.error_bound <= 1e-6
        assert result.error_bound <= 10 * error(Z) or error(Z) <= 1e-13, name
        assert ("last digits" in repr(result)) == (power > 10) or power in (6, 8, 10)


def test_a_large_balanced_model_converges_without_all_its_columns(log):
    for shift in 3e-6, 3e-8:
        groups, size, d = 30_000, Fraction(7), Fraction(7 + shift)
        mean = 1 / (groups * size - groups * size**2 / d)
        result = dmincos.inverse_diagonal(balanced(groups, 7.0, shift))
        exact = np.array([mean, *[1 / d + mean * (size / d) ** 2] * groups], float)
        assert abs(result.diagonal / exact - 1).max() <= result.error_bound <= 1e-6
    assert "selection" in log("stage: ") and "blocks" not in log("stage: ")


def test_the_mean_and_the_variances_of_a_long_ring():
    n, shift = 90_000, (2 + 1e-11) - 2
    result = dmincos.inverse_diagonal(ring(n, shift), np.full((1, n), 1 / 2**16))
    assert abs(result.diagonal[0] * shift * 2**32 / n - 1) <= result.error_bound + 1e-15 <= 1e-6
    variance = math.fsum(1 / (shift + 4 * np.sin(np.pi * np.minimum(np.arange(n), n - np.arange(n)) / n) ** 2)) / n
    result = dmincos.inverse_diagonal(ring(n, shift))
    assert abs(result.diagonal / variance - 1).max() <= result.error_bound <= 1e-6


def test_a_large_diagonal_that_would_need_all_its_columns_fails_at_once(log):
    A = ring(90_000, 1e-11)
    with pytest.raises(ConvergenceError, match="stalled") as caught:
        dmincos.inverse_diagonal(A, rtol=1e-14)
    assert dmincos.inverse_diagonal(A, rtol=float(re.search(r"rtol=(\S+)", str(caught.value))[1])).converged
    assert "selection" in log("stage: ") and "blocks" not in log("stage: ")


@pytest.mark.parametrize(
    "A", [scipy.linalg.hilbert(13), [[1, 1], [1, 1 + 2.0**-52]], ring(600, 0), gaussian_kernel(70, 1e17)]
)
def test_singular_to_working_precision_is_still_singular(A):
    for call in BOUNDED.values():
        assert call(np.array(A) if isinstance(A, list) else A, False, check=False).result.status == "singular"


@pytest.mark.parametrize("weights", [None, 1.0 + np.arange(39_997) % 3])
def test_a_long_stiff_smoother(weights):
    n, rng = 20_000, np.random.default_rng(0)
    B = sp.vstack([sp.eye_array(n), 1e7 * sp.diags_array([1.0, -3, 3, -1], offsets=range(4), shape=(n - 3, n))]).tocsr()
    y = np.append(np.sin(np.arange(n) / 700) + rng.standard_normal(n) / 3, np.zeros(n - 3))
    roots = None if weights is None else 2.0 ** (weights - 1)
    fit = dmincos.lstsq(B, y, weights=None if roots is None else roots**2)
    B, y = (B, y) if roots is None else (sp.diags_array(roots) @ B, roots * y)
    x = exact_solutions(B, (B.T @ y)[:, None], True)[:, 0]
    assert np.linalg.norm(fit.x - x) <= 2 * fit.error_bound * np.linalg.norm(x) <= 1e-6 * np.linalg.norm(x)


def test_a_long_design_that_is_rank_deficient_is_still_named():
    n = 9000
    B = sp.vstack([sp.eye_array(n), 3.3 * sp.eye_array(n, k=1)]).tocsc()
    B = sp.hstack([B, B[:, [17]] / 3 + B[:, [4000]]]).tocsr()
    for call in lambda: dmincos.lstsq(B, np.ones(2 * n)), lambda: dmincos.factorize(B, gram=True):
        with pytest.raises(ConvergenceError, match="rank-deficient.*columns 17, 4000, 9000 is zero"):
            call()


@pytest.mark.parametrize("power", [3, 6, 8])
@pytest.mark.parametrize("family", ["balanced", "kernel"])
def test_operators_that_are_known_only_by_their_products(family, power):
    A, Z = problem(family, power)
    check_every_call(aslinearoperator(A), Z, False, family == "balanced" and power > 6, maxiter=3000)


def test_a_fit_by_an_ill_conditioned_operator():
    B, y = np.random.default_rng(0).standard_normal((2000, 50)), np.sin(np.arange(2000))
    B[:, 1] = B[:, 0] + 1e-6 * B[:, 1]
    fit, x = dmincos.lstsq(aslinearoperator(B), y), dmincos.lstsq(B, y).x
    assert np.linalg.norm(fit.x - x) <= min(fit.error_bound, 1e-6) * np.linalg.norm(x)


def test_many_small_bad_blocks_are_swept():
    block = np.ones((4, 4)) + 1e-8 * np.eye(4)
    result, exact = dmincos.inverse_diagonal(sp.kron(sp.eye_array(10_000), block)), first_columns(block, 1)[0, 0]
    assert abs(result.diagonal / exact - 1).max() <= result.error_bound <= 1e-6


class Stop(Exception):
    pass


def test_a_refined_inverse_resumes_with_precise_residuals(monkeypatch):
    (A, Z), write, written = problem("kernel", 13), BlockWriter.__call__, []

    def counting(self, span, compute):
        if len(written) == 2:
            written.append(None)
            raise Stop
        written.append(span.start)
        return write(self, span, compute)

    monkeypatch.setattr(BlockWriter, "__call__", counting)
    with dask.config.set(scheduler="synchronous"):
        with pytest.raises(Stop):
            dmincos.inverse(A, out="x.zarr", chunks=10)
        result, error = BOUNDED["whole"](A, False, out="x.zarr", chunks=10)
    assert error(Z) <= result.error_bound and len(written) == 5


@pytest.mark.parametrize("power", [5, 9, 12])
@pytest.mark.parametrize("wrap", [np.asarray, lambda A: da.from_array(A, 300)], ids=["in one piece", "in tiles"])
def test_a_kernel_that_is_large_enough_to_be_compiled(wrap, power):
    """On a circle, so that one exact column gives them all."""
    distances = np.sin(np.pi * np.minimum(np.arange(1010), 1010 - np.arange(1010)) / 1010)
    A = scipy.linalg.circulant(np.exp(-(distances**2) / 0.3)) + 330 / 10.0**power * np.eye(1010)
    Z = circulant_inverse(A[0].tobytes())
    for name in ("whole", "diagonal", "block") if wrap is np.asarray else ("whole",):
        result, error = BOUNDED[name](wrap(A), False)
        assert error(Z) <= result.error_bound <= 1e-6
        assert result.error_bound <= 10 * max(error(Z), 1e-13) or (name == "diagonal" and power < 12), name


@functools.cache
def circulant_inverse(first_row):
    return scipy.linalg.circulant(first_columns(scipy.linalg.circulant(np.frombuffer(first_row)), 1)[:, 0])
