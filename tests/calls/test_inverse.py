import logging
import pickle

import dask
import dask.array as da
import iterative
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import zarr
from oracles import dense, merit, random_sparse_spd, residual, with_spectrum
from scipy.sparse.linalg import aslinearoperator

import dmincos
from dmincos import gallery
from dmincos.solvers.mincos import planning as stepping
from dmincos.solvers.mincos.methods import METHODS


def sparse_blocks(matrix, chunks):
    return da.from_array(dense(matrix), chunks).map_blocks(sp.coo_matrix, meta=np.empty((0, 0)))


def stored(matrix):
    return zarr.create_array("input.zarr", data=dense(matrix), chunks=(40, 33))


KINDS = {
    "ndarray": dense,
    "sparse": sp.csc_matrix,
    "operator": aslinearoperator,
    "dask": lambda matrix: da.from_array(dense(matrix), (61, 47)),
    "dask-sparse": lambda matrix: sparse_blocks(matrix, (50, 90)),
    "zarr": stored,
}
EASY = gallery.poisson2d(12) + 12 * sp.eye_array(144)


def assert_certified(A, result, rtol=1e-6):
    X = result.X.compute()
    assert result.converged and result.status == "converged"
    assert residual(A, X) <= rtol
    assert result.residual == pytest.approx(residual(A, X), rel=0.02, abs=1e-12)
    assert len(result.history.residual) == len(result.history.merit) == result.iterations + 1


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("traces", ["exact", "sampled"])
@pytest.mark.parametrize("method", METHODS)
def test_every_method_schedule_and_input(method, traces, kind):
    method = METHODS[method](mcol=4) if "stea" in method else method
    result = iterative.inverse(KINDS[kind](EASY), method=method, traces=traces, chunks=80)
    assert_certified(EASY, result)
    assert isinstance(result.X, da.Array) and result.history.estimated == (traces == "sampled")


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("traces", ["exact", "sampled"])
def test_every_input_of_gram_inverse(traces, kind):
    B = sp.vstack([EASY, sp.random_array((100, 144), density=0.03, rng=0)], format="csr")
    assert_certified(B.T @ B, iterative.gram_inverse(KINDS[kind](B), traces=traces, chunks=80))


@pytest.mark.parametrize("seed", range(12))
def test_the_bound_holds_on_random_problems(seed):
    rng = np.random.default_rng(seed)
    n, rtol = int(rng.integers(130, 400)), 10.0 ** -rng.integers(2, 11)
    A = random_sparse_spd(n, seed)
    options = {"method": list(METHODS)[seed % 6], "traces": ("exact", "sampled")[seed // 6], "scaling": "jacobi"}
    result = iterative.inverse(A, rtol=rtol, chunks=int(rng.integers(20, n)), **options)
    assert_certified(A, result, rtol)
    exact = np.linalg.inv(dense(A))
    assert np.linalg.norm(result.X.compute() - exact) <= result.error_bound * np.linalg.norm(exact)


def shuffled(A):
    order = np.random.default_rng(0).permutation(A.shape[0])
    return sp.csr_array(A)[order][:, order]


@pytest.mark.parametrize(
    "A",
    [gallery.wathen(28), shuffled(gallery.poisson3d(14)), sp.block_diag([gallery.wathen(20)] * 2) * 1e-100],
    ids=["decaying", "shuffled", "disconnected"],
)
def test_float32_rounds_reach_a_float64_tolerance(A):
    results = [iterative.inverse(A, rtol=1e-9, chunks=chunks) for chunks in (None, 333)]
    for result in results:
        assert_certified(A, result, 1e-9)


def test_unconnected_unknowns_have_exact_zeros():
    X = iterative.inverse(sp.block_diag([gallery.wathen(20)] * 2)).X.compute()
    assert not X[:1281, 1281:].any()


def test_a_sweep_that_misses_is_followed_by_another(monkeypatch, caplog):
    plan = stepping.StepPlanner.plan
    monkeypatch.setattr(
        stepping.StepPlanner, "plan", lambda self, target, start=None: plan(self, target * (1 if start else 1e3), start)
    )
    with caplog.at_level(logging.INFO, "dmincos"):
        assert_certified(EASY, iterative.inverse(EASY, out="x.zarr"))
    assert "missed" in caplog.text


def test_a_dense_row_of_b_is_not_multiplied_out():
    from dmincos.operators.build import local_operator
    from dmincos.operators.local import ProductOperator

    B = sp.vstack([sp.eye_array(700) * 3, np.full((1, 700), 0.1)], format="csr")
    assert isinstance(local_operator(B, gram=True), ProductOperator)
    assert_certified(dense(B.T @ B), iterative.gram_inverse(B))


@pytest.mark.parametrize("traces", ["exact", "sampled"])
@pytest.mark.parametrize(
    "A",
    [
        np.array([[4]]),
        np.eye(5),
        sp.eye_array(300),
        sp.diags_array(np.geomspace(1e-8, 1e8, 200)),
        gallery.poisson2d(12).astype(np.int16),
        gallery.lehmer(9).astype(np.float32),
        *(matrix * scale for matrix in (gallery.poisson2d(5), EASY) for scale in (1e100, 1e-100)),
        [[2, 1], [1, 2]],
        np.eye(3, dtype=bool),
    ],
)
def test_edge_cases(A, traces):
    assert_certified(dense(A).astype(float), iterative.inverse(A, traces=traces))


@pytest.mark.parametrize("scale", [1e100, 1e-100])
@pytest.mark.parametrize("method", METHODS)
def test_extreme_scales_of_b(method, scale):
    B = gallery.normal(200, 10)
    result = iterative.gram_inverse(B * scale, method=method)
    assert residual(B.T @ B, result.X.compute() * scale**2) <= 1e-6


@pytest.mark.parametrize("traces", ["exact", "sampled"])
def test_merit_refers_to_the_users_matrix(traces):
    A = gallery.wathen(7)
    result = iterative.inverse(A, merit_tol=1e-7, scaling="jacobi", traces=traces)
    assert result.merit == pytest.approx(merit(A @ result.X.compute()), rel=1e-6)
    assert result.merit <= 1e-7 and result.residual > 1e-6
    assert iterative.inverse(A, merit_tol=1e-2, rtol=1e-5, traces=traces).residual <= 1e-5


def test_the_callers_matrix_is_not_touched():
    A = sp.csr_array(EASY)
    for row in range(144):
        part = slice(A.indptr[row], A.indptr[row + 1])
        A.indices[part], A.data[part] = A.indices[part][::-1].copy(), A.data[part][::-1].copy()
    A.has_sorted_indices = False
    before = A.indices.copy(), A.data.copy()
    for call in (
        dmincos.inverse,
        dmincos.gram_inverse,
        dmincos.inverse_diagonal,
        dmincos.preconditioner,
        dmincos.sparse_inverse,
    ):
        call(A)
    np.testing.assert_array_equal(before, (A.indices, A.data))


@pytest.mark.parametrize(
    "wrap", [lambda r: r, lambda r: r.X.compute(), lambda r: sp.csr_array(r.X.compute()), lambda r: r.X.rechunk(31)]
)
@pytest.mark.parametrize("kind", ["sparse", "dask"])
def test_warm_start_from_a_nearby_matrix(kind, wrap):
    nearby = iterative.inverse(EASY + sp.diags_array(np.random.default_rng(0).uniform(0, 1e-3, 144)))
    warm = iterative.inverse(KINDS[kind](EASY), x0=wrap(nearby))
    assert_certified(EASY, warm)
    assert warm.iterations < 0.6 * nearby.iterations


def test_a_start_that_is_good_enough_takes_no_steps():
    assert iterative.inverse(EASY, x0=np.linalg.inv(dense(EASY))).iterations == 0


@pytest.mark.parametrize("options", [{}, {"out": "x.zarr"}, {"out": "x.zarr", "traces": "exact"}])
def test_symmetric_results(options):
    A = gallery.wathen(7)
    result = iterative.inverse(A, symmetric=True, chunks=50, **options)
    X, exact = result.X.compute(), np.linalg.inv(dense(A))
    assert (X == X.T).all()
    assert result.residual == pytest.approx(residual(A, X), rel=1e-3)
    assert np.linalg.norm(X - exact) <= result.error_bound * np.linalg.norm(exact) and result.error_bound <= 1e-6


def test_symmetrized_is_lazy():
    result = iterative.inverse(EASY, chunks=50)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        lazy = result.symmetrized()
        assert "converged" in repr(result) and "<table>" in result._repr_html_()
    X = result.X.compute()
    np.testing.assert_array_equal(lazy.compute(), (X + X.T) / 2)


@pytest.mark.parametrize("method", ["conjugate", "stea2"])
def test_callback_sees_each_iterate(method):
    seen = []
    result = iterative.inverse(
        EASY, method=method, traces="exact", chunks=50, callback=lambda step: seen.append((step, step.X.compute()))
    )
    assert [step.iteration for step, _ in seen] == list(range(1, result.iterations + 1))
    np.testing.assert_allclose([step.residual for step, _ in seen], [residual(EASY, X) for _, X in seen], rtol=1e-6)


def test_seeds():
    def run(**options):
        return iterative.inverse(EASY, method="random", **options).history.merit[:4]

    np.testing.assert_array_equal(run(), run())
    assert not np.array_equal(run(), run(seed=np.random.default_rng(1)))


NEUMANN = gallery.poisson2d(14) - sp.diags_array(gallery.poisson2d(14).sum(axis=1))


@pytest.mark.parametrize("traces", ["exact", "sampled"])
@pytest.mark.parametrize("method", ["conjugate", "mincos", "random", "abbmin", "stea2"])
@pytest.mark.parametrize(
    ("A", "status"),
    [
        (NEUMANN, "singular"),
        (np.ones((4, 4)), "singular"),
        (scipy.linalg.hilbert(14), "singular"),
        (np.zeros((3, 3)), "singular"),
        (np.diag([1.0, -1.0]), "indefinite"),
        (gallery.poisson2d(14) - 0.5 * sp.eye_array(196), "indefinite"),
        (np.array([[1.0, 2.0], [2.0, 1.0]]), "indefinite"),
    ],
)
def test_a_matrix_without_an_spd_inverse_is_named(A, status, method, traces):
    with pytest.raises(dmincos.ConvergenceError, match=status) as caught:
        iterative.inverse(A, method=method, traces=traces)
    result = caught.value.result
    assert result.status == status and not result.converged and result.iterations < 3000
    assert result.residual == pytest.approx(residual(A, result.X), rel=0.02)


@pytest.mark.parametrize("traces", ["exact", "sampled"])
def test_rank_deficiency(traces):
    B = gallery.normal(60, 20)
    B[:, 3] = B[:, 0] - 2 * B[:, 1]
    with pytest.raises(dmincos.ConvergenceError, match="rank-deficient"):
        iterative.gram_inverse(B, traces=traces)


@pytest.mark.parametrize("traces", ["exact", "sampled"])
def test_a_tolerance_below_rounding_stalls(traces):
    A = with_spectrum(np.geomspace(1, 1e5, 30))
    result = iterative.inverse(A, rtol=1e-16, traces=traces, check=False)
    assert result.status == "stalled" and result.iterations < 2000 and residual(A, result.X) < 1e-9


@pytest.mark.parametrize("traces", ["exact", "sampled"])
@pytest.mark.parametrize("maxiter", [0, 5])
def test_maxiter(maxiter, traces):
    A = gallery.poisson2d(12)
    with pytest.raises(dmincos.ConvergenceError, match="Raise maxiter") as caught:
        iterative.inverse(A, maxiter=maxiter, traces=traces)
    result = pickle.loads(pickle.dumps(caught.value)).result
    assert result.iterations == maxiter and result.residual == pytest.approx(residual(A, result.X))


def test_a_failure_returns_the_best_iterate():
    A = gallery.lehmer(20)
    history = iterative.inverse(A, method="abbmin", maxiter=100, check=False).history.residual
    worse = int(np.argmax(history > 2 * np.minimum.accumulate(history)))
    result = iterative.inverse(A, method="abbmin", maxiter=worse, check=False)
    assert worse > 0 and residual(A, result.X) == pytest.approx(history[:worse].min())


@pytest.mark.parametrize(
    "name",
    [
        "1138_bus.mtx",
        "Trefethen_300.mat",
        "bcsstk03.mtx",
        "bcsstk14.mtx",
        "bcsstm22.mtx",
        "gr_30_30.mtx",
        "mesh3e1.mtx",
        "nos1.mtx",
        "nos3.mtx",
        "nos5.mtx",
        "nos6.mtx",
    ],
)
def test_public_spd_matrices(data, name):
    A = dmincos.read_matrix(data / "spd" / name)
    assert_certified(A, iterative.inverse(A))


def test_conjugate_converges_on_nos1_with_exact_traces(data):
    A = dmincos.read_matrix(data / "spd/nos1.mtx")
    assert_certified(A, iterative.inverse(A, traces="exact", maxiter=800))


@pytest.mark.parametrize(
    ("name", "condition"),
    [
        ("well1850.mtx.gz", 1.2309e5),
        ("illc1850.mat", 1.4033e7),
        ("ash219.mat", 0),
        ("ash958.mat", 0),
        ("lp_e226_transposed.mtx", 0),
    ],
)
def test_public_least_squares_matrices(data, name, condition):
    B = dmincos.read_matrix(data / "lsq" / name)
    result = iterative.gram_inverse(B)
    assert_certified(aslinearoperator(B.T) @ aslinearoperator(B), result)
    if condition:
        assert np.linalg.norm(dense(B.T @ B), 1) * np.linalg.norm(result.X.compute(), 1) == pytest.approx(
            condition, rel=5e-5
        )


def test_a_small_inverse_is_computed_without_a_scheduler_and_is_still_a_dask_array():
    X, exact = dmincos.inverse(A := np.eye(5) + 1).X, np.linalg.inv(A)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("a graph was run")):
        X.compute()[:] = 0
        np.testing.assert_allclose(np.asarray(X), exact)
    for same in X, pickle.loads(pickle.dumps(X)), X.persist(), X.rechunk(2):
        np.testing.assert_allclose(dask.compute(same @ A)[0], np.eye(5), atol=1e-14)
    X[0, 0] = exact[0, 0] = 7
    np.testing.assert_allclose(X.compute(), exact)
