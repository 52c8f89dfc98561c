"""The whole inverse with a Cholesky factor as M: sparse, dense and tiled."""

import json
import re
import subprocess
import sys

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from oracles import (
    PATTERNS,
    dense,
    exact_solutions,
    matern,
    patterned,
    refined_columns,
    residual,
    true_error,
    with_spectrum,
)
from scipy.sparse.linalg import aslinearoperator

import dmincos
from dmincos import ConvergenceError, InputError, gallery
from dmincos.accuracy import merit_of
from dmincos.factors import ordering, supernodes
from dmincos.factors.base import Places
from dmincos.factors.pattern import Pattern
from dmincos.operators.local import SparseOperator
from dmincos.runners.local import LocalRunner

POINTS = np.random.default_rng(0).random((420, 2))
KERNEL = matern(POINTS, POINTS, 1e-4)


@pytest.fixture
def compiled_at_any_size(compile_at_any_size):
    compile_at_any_size(densest=1)


def assert_bounded(A, result, rtol=1e-6):
    assert result.converged and result.factored and result.iterations >= 1
    assert true_error(A, result.X) <= result.error_bound <= rtol


@pytest.mark.parametrize("n", [1, 2, 33, 301])
@pytest.mark.parametrize("kind", PATTERNS)
def test_patterns_against_lapack(kind, n, compiled_at_any_size):
    A = patterned(kind, n, n)
    result, exact = dmincos.inverse(A, factor=True, chunks=45), np.linalg.inv(dense(A))
    assert_bounded(A, result)
    assert abs(result.X.compute() - exact).max() <= 1e-11 * abs(exact).max()
    assert dmincos.factorize(A).logdet == pytest.approx(np.linalg.slogdet(dense(A))[1], abs=1e-9)


@pytest.mark.parametrize("threads", [1, 2, 5])
@pytest.mark.parametrize("order", ["minimum degree", "nested dissection", "random"])
@pytest.mark.parametrize("kind", PATTERNS[1:])
def test_counts_factor_and_selected_inverse_in_any_order(kind, order, threads):
    A = patterned(kind, 260, threads)
    graph = ordering.graph_of(pattern := Pattern.of(A))
    permutation = {
        "minimum degree": lambda: ordering.minimum_degree(*graph),
        "nested dissection": lambda: ordering.nested_dissection(graph),
        "random": lambda: np.random.default_rng(0).permutation(260),
    }[order]()
    assert sorted(permutation) == list(range(260))
    tree = ordering.elimination_tree(graph, permutation)
    filled = np.tril(dense(A[tree.order][:, tree.order]) != 0)
    for j in range(260):
        filled[j + 1 :, j + 1 :] |= np.tril(np.outer(filled[j + 1 :, j], filled[j + 1 :, j]))
    np.testing.assert_array_equal(tree.counts, filled.sum(axis=0))
    factor, exact = (
        ordering.SparseAnalysis(pattern, tree, order, supernodes.grouped(tree, widest=50)).factor(
            A, np.zeros(260), threads
        ),
        np.linalg.inv(dense(A)),
    )
    np.testing.assert_allclose(factor.solve(np.eye(260)), exact, atol=1e-11 * abs(exact).max())
    np.testing.assert_allclose(
        factor.selected(Places(*A.nonzero())).values, exact[A.nonzero()], atol=1e-11 * abs(exact).max()
    )


def test_minimum_degree_fills_about_as_little_as_superlus():
    from scipy.sparse.linalg import splu

    for A in gallery.poisson2d(60), gallery.poisson3d(12), gallery.wathen(15):
        theirs = splu(sp.csc_array(A), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).L.nnz
        assert SparseOperator(A).analysis().nonzeros < 1.2 * theirs


@pytest.mark.parametrize("A", [gallery.wathen(33), sp.block_diag([gallery.poisson2d(40) + 8 * sp.eye_array(1600)] * 2)])
def test_skipping_where_the_inverse_has_faded_is_measured(A):
    result = dmincos.inverse(A, factor=True)
    X = result.X.compute()
    assert (
        result.residual == pytest.approx(residual(A, X), rel=1e-3) and result.residual < 2e-8 and (X == 0).mean() > 0.1
    )


KINDS = {"dense": dense, "sparse": sp.csr_array, "tiled": lambda A: da.from_array(dense(A), (113, 71))}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(5))
def test_no_bound_is_below_the_true_error(kind, seed, compiled_at_any_size, force):
    force(always_gathered=0)
    rng = np.random.default_rng(seed)
    scale = 10 ** rng.uniform(-2.0 * seed, 2.0 * seed, 120)
    A = with_spectrum(np.geomspace(1, 10.0 ** (3 * seed), 120), seed) * np.outer(scale, scale)
    exact = exact_solutions(A, np.eye(120)) if seed > 2 else None
    for rtol in 1e-2, 1e-6, 1e-13:
        result = dmincos.inverse(KINDS[kind](A), rtol=rtol, check=False, chunks=50, factor=True)
        assert true_error(A, result.X, exact) <= result.error_bound and result.converged == (
            result.status == "converged"
        )
        assert result.converged or (result.status == "stalled" and rtol < 1e-13 * 10.0 ** (3 * seed))
        assert result.error_bound <= rtol or not result.converged


@pytest.mark.parametrize("options", [{}, {"factor": False}, {"traces": "exact"}, {"out": "x.zarr"}])
def test_mixed_units(options):
    A = np.array([[2.2e16, 7e7, 0.3], [7e7, 2.6, 9e-9], [0.3, 9e-9, 3.4e-16]])
    result = dmincos.inverse(A, **options)
    assert true_error(A, result.X) <= result.error_bound <= 1e-6


@pytest.mark.parametrize("kind", KINDS)
def test_refining_steps_mend_the_factor_of_the_symmetric_part(kind):
    A, seen = dense(gallery.poisson2d(24)) + 0.01 * (kind == "tiled"), []
    A *= 1 + 1e-6 * np.triu(np.random.default_rng(0).uniform(-1, 1, A.shape), 1)
    result = dmincos.inverse(KINDS[kind](A), rtol=1e-10, callback=seen.append)
    assert_bounded(A, result, 1e-10)
    assert [step.iteration for step in seen] == list(range(1, result.iterations + 1)) and result.iterations > 1
    with pytest.raises(ConvergenceError, match="maxiter"):
        dmincos.inverse(KINDS[kind](A), rtol=1e-10, maxiter=1)
    with pytest.raises(ConvergenceError, match="too far from symmetric"):
        dmincos.inverse(KINDS[kind](A), rtol=1e-10, symmetric=True)


@pytest.mark.parametrize("options", [{}, {"chunks": 75}, {"out": "x.zarr"}])
def test_only_the_columns_that_need_it_are_refined(options):
    grid = gallery.poisson2d(20)
    uneven = grid + 1e-7 * sp.triu(grid, 1)
    A = sp.block_diag([grid + 1e-12 * sp.triu(grid, 1), uneven], format="csr")
    result = dmincos.inverse(A, rtol=1e-8, **options)
    assert_bounded(A, result, 1e-8)
    left, mended = (np.linalg.norm(half) for half in np.hsplit(np.eye(800) - A @ result.X.compute(), 2))
    assert result.iterations == 2 and left > 1e-11
    assert np.hypot(left, mended) == pytest.approx(result.residual, rel=0.01)


@pytest.mark.parametrize("options", [{}, {"chunks": 97}, {"out": "x.zarr"}, {"out": "x.zarr", "symmetric": True}])
def test_tiles_are_never_gathered(options, never_gathered):
    assert_bounded(KERNEL, dmincos.inverse(da.from_array(KERNEL, (150, 37)), **options))


def test_tiles_of_a_gram_matrix_and_zero_tiles():
    B = gallery.normal(900, 300)
    assert_bounded(B.T.astype(np.longdouble) @ B, dmincos.gram_inverse(da.from_array(B, (200, 110)), chunks=80))
    A = scipy.linalg.block_diag(KERNEL[:200, :200], KERNEL[:170, :170])
    assert_bounded(A, dmincos.inverse(da.from_array(A, 100), chunks=50))


NEUMANN = gallery.poisson2d(30) - sp.diags_array(gallery.poisson2d(30).sum(axis=1))


@pytest.mark.parametrize(
    ("A", "status", "cause"),
    [
        (NEUMANN, "singular", "892 more"),
        (sp.block_diag([gallery.poisson2d(30), np.ones((2, 2))]), "singular", "unknowns 900, 901. "),
        (sp.block_diag([gallery.poisson2d(30), [[1, 2], [2, 1]]]), "indefinite", "unknowns 900, 901. "),
        (sp.block_diag([gallery.poisson2d(30), [[0.0]]]), "singular", "zero at unknown 900"),
        (gallery.poisson2d(30) - 0.5 * sp.eye_array(900), "indefinite", "vᵀAv = -"),
        (NEUMANN - 1e-5 * sp.eye_array(900), "indefinite", "vᵀAv = -"),
        (scipy.linalg.hilbert(14), "singular", "working precision"),
        (np.diag([1.0, -1.0]), "indefinite", "negative at unknown 1"),
        (da.from_array(KERNEL - 0.01 * np.eye(420), 100), "indefinite", "vᵀAv = -"),
    ],
)
def test_failures_name_their_cause(A, status, cause):
    with pytest.raises(ConvergenceError, match=cause) as caught:
        dmincos.inverse(A)
    result = caught.value.result
    assert result.status == status and "direct solver" not in str(caught.value)
    assert result.residual == pytest.approx(residual(dense(A), result.X))


@pytest.mark.parametrize("kind", ["dense", "tiled"])
@pytest.mark.parametrize("save", [np.asarray, np.float32, lambda A: A.round(6)], ids=["float64", "float32", "decimals"])
def test_a_centred_relationship_matrix_is_singular_and_its_ridge_will_do(save, kind):
    for seed in range(4):
        genes = np.random.default_rng(seed).binomial(2, 0.3, (300, 900)).astype(float)
        A = save((genes - genes.mean(axis=0)) @ (genes - genes.mean(axis=0)).T / 378)
        result = dmincos.inverse(KINDS[kind](A), check=False)
        if np.linalg.eigvalsh(A.astype(float))[0] < 1e-12:
            assert result.status == "singular" and ("precision of the data" in result.cause) == (save is not np.asarray)
            ridge = float(re.search(r"ridge of (\S+)", result.cause)[1])
            assert ridge <= 1e-3 and dmincos.inverse(A + ridge * np.eye(300)).converged


def test_a_stall_names_an_rtol_that_can_be_met():
    A = with_spectrum(np.geomspace(1, 1e12, 80))
    with pytest.raises(ConvergenceError, match="stalled") as caught:
        dmincos.inverse(A, rtol=1e-17)
    rtol = float(re.search(r"rtol=(\S+)", str(caught.value))[1])
    result = dmincos.inverse(A, rtol=rtol)
    assert true_error(A, result.X, exact_solutions(A, np.eye(80))) <= result.error_bound <= rtol < 1e-12


@pytest.mark.parametrize(
    "options",
    [
        {"method": "mincos"},
        {"scaling": "jacobi"},
        {"traces": "exact"},
        {"x0": np.eye(9)},
        {"symmetrize": True},
        {"checkpoint": "c"},
    ],
)
def test_options_that_ask_to_iterate(options):
    assert not dmincos.inverse(gallery.poisson2d(3), **options).factored
    with pytest.raises(InputError, match=f"factor=True cannot be combined with {next(iter(options))}"):
        dmincos.inverse(gallery.poisson2d(3), factor=True, **options)


def test_the_choice(cli, force):
    ends = np.random.default_rng(0).integers(0, 5000, (2, 25_000))
    links = sp.csr_array((np.ones(25_000), tuple(ends)), (5000, 5000))
    filling = sp.diags_array((links + links.T).sum(axis=1) + 10) - links - links.T
    assert not dmincos.inverse_diagonal(filling, rtol=1e-2).factored and not dmincos.inverse(filling).factored
    assert not dmincos.inverse(aslinearoperator(gallery.poisson2d(5))).factored
    with pytest.raises(InputError, match="LinearOperator"):
        dmincos.inverse(aslinearoperator(gallery.poisson2d(5)), factor=True)
    report = json.loads(cli("info", "gallery:poisson2d:30", "--json")[1])
    assert report["factored"] and report["seconds_with_factor"] > 0 and report["seconds_with_steps"] > 0
    assert not json.loads(cli("invert", "gallery:poisson2d:9", "--no-factor", "--json")[1])["factored"]
    force(runner=LocalRunner(dask.threaded.get, memory=1e5))
    assert not dmincos.inverse(gallery.poisson2d(30)).factored
    with pytest.raises(InputError, match="does not fit"):
        dmincos.inverse(gallery.poisson2d(30), factor=True)


def test_a_small_matrix_needs_no_compiling():
    script = "import sys, dmincos as d; A = d.gallery.poisson2d(22); d.inverse(A); d.inverse_diagonal(A); "
    script += "d.inverse_entries(A); d.lstsq(A, A.diagonal(), sigma=1).stderr"
    script += "; print('dmincos.kernels.compiling' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "False\n"


@pytest.mark.parametrize("name", ["spd/s3rmt3m3.mat", "spd/nos1.mtx", "spd/bcsstk14.mtx", "field/USCounties.npz"])
@pytest.mark.slow
def test_public_matrices(data, name):
    A = dmincos.read_matrix(data / name)
    result, columns = dmincos.inverse(A), np.arange(0, A.shape[0], 97)
    X = result.X.compute()
    assert result.factored and residual(A, X) < 1e-6
    assert np.linalg.norm(
        (X[:, columns] - refined_columns(A, columns)).astype(float)
    ) <= result.error_bound * np.linalg.norm(X)


def test_a_matrix_whose_residual_is_beyond_float64(data):
    A = dmincos.read_matrix(data / "field/ex15.npz")
    result, columns = dmincos.inverse(A), [0, 3000, 6866]
    X, exact = result.X.compute(), exact_solutions(A, np.eye(6867)[:, columns])
    assert result.error_bound <= 1e-6 < result.residual and "last digits" in repr(result)
    assert np.linalg.norm((X[:, columns] - exact).astype(float)) <= result.error_bound * np.linalg.norm(X)


@pytest.mark.parametrize(("shift", "status"), [(0, "singular"), (0.5, "indefinite")])
def test_a_pilot_finds_the_fault_where_factoring_would_take_long(shift, status, log):
    links = sp.csr_array(
        (np.ones(60_000), tuple(np.random.default_rng(0).integers(0, 8000, (2, 60_000)))), (8000, 8000)
    )
    A = sp.diags_array((links + links.T).sum(axis=1) - shift) - links - links.T
    for call in dmincos.inverse, dmincos.inverse_diagonal:
        with pytest.raises(ConvergenceError, match=f"is {status}.* unknowns"):
            call(A)
    assert set(log("stage: ")) == {"ordering"}


def test_a_dense_matrix_that_one_step_inverts_is_not_factored():
    assert not dmincos.inverse(2 * np.eye(2000) + 1e-13).factored


@pytest.mark.parametrize("wrap", [dense, sp.csr_array])
@pytest.mark.parametrize("exponents", [(-330, 330), (430, 431), (-431, -430)])
def test_units_near_the_limits_of_float64(exponents, wrap):
    grid, s = gallery.poisson2d(24), 2.0 ** np.random.default_rng(0).integers(*exponents, 576)
    A, exact = wrap(dense(grid) * s * s[:, None]), np.linalg.inv(dense(grid))
    np.testing.assert_allclose(dmincos.inverse(A).X.compute() * s * s[:, None], exact, rtol=1e-9)
    np.testing.assert_allclose(dmincos.solve(A, s).x * s, exact.sum(axis=1), rtol=1e-9)


@pytest.mark.parametrize("options", [{}, {"out": "x.zarr"}, {"rtol": 1e-10}], ids=["formed", "by columns", "corrected"])
def test_a_dense_matrix_of_several_strips(options):
    points = np.random.default_rng(1).random((1100, 2))
    A = matern(points, points, 0.1)
    A[0, 1:] += 1e-10
    result = dmincos.inverse(A, **options)
    assert result.residual == pytest.approx(residual(A, result.X), rel=0.02, abs=1e-11) and result.iterations == 1 + (
        "rtol" in options
    )


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_an_indefinite_matrix_in_extreme_units(unit):
    with pytest.raises(ConvergenceError, match="indefinite: vᵀAv = -0.6"):
        dmincos.inverse([[unit, 2], [2, 1 / unit]])


@pytest.mark.parametrize("n", [1, 60, 200])
@pytest.mark.parametrize("decades", [0, 6, 9])
def test_a_formed_inverse_is_planned_by_its_trace_only_where_that_is_safe(n, decades, log):
    A = with_spectrum(np.logspace(0, -decades, n))
    result = dmincos.inverse(A)
    assert true_error(A, result.X) <= result.error_bound <= 1e-6
    assert (not log("planned from the formed inverse's trace")) == (decades == 9 and n > 1)


def test_the_merit_of_a_huge_residual():
    assert merit_of(1e166, 0.0, 3) == pytest.approx(1) and merit_of(300.0, -30.0, 3) == pytest.approx(0, abs=1e-15)
