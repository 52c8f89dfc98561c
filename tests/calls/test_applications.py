import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from oracles import dense, poisson3d_inverse_diagonal, random_sparse_spd, residual, with_spectrum
from scipy.sparse.linalg import aslinearoperator, cg, minres

import dmincos
from dmincos import InputError, gallery
from dmincos.bounds.spectrum import PROBES, least_eigenvalue_bound
from dmincos.operators.local import SparseOperator
from dmincos.solvers.mincos import polynomial
from dmincos.solvers.mincos.scaling import scaled_system
from dmincos.steps import Round

WRAPS = [np.asarray, sp.csr_array, aslinearoperator, lambda matrix: da.from_array(matrix, (37, 11))]


@pytest.mark.parametrize("factor", [False, True])
def test_diagonal_of_poisson3d(factor):
    result = dmincos.inverse_diagonal(gallery.poisson3d(18), factor=factor)
    assert abs(result.diagonal / poisson3d_inverse_diagonal(18) - 1).max() <= result.residual <= 1e-6


@pytest.mark.parametrize("seed", range(8))
def test_the_diagonals_bound_holds(seed):
    rng = np.random.default_rng(seed)
    A = dense(random_sparse_spd(200, seed)) if seed % 2 else with_spectrum(np.geomspace(1, 1e4, 60), seed)
    scale, rtol = 10 ** rng.uniform(-20, 20, len(A)), 10.0 ** -rng.integers(1, 9)
    result = dmincos.inverse_diagonal(A * np.outer(scale, scale), rtol=rtol, chunks=33, factor=False)
    assert abs(result.diagonal * scale**2 / np.linalg.inv(A).diagonal() - 1).max() <= result.residual <= rtol


@pytest.mark.parametrize("wrap", WRAPS)
@pytest.mark.parametrize("method", ["conjugate", "random"])
def test_diagonal_of_a_gram_matrix(wrap, method):
    B = gallery.normal(90, 30)
    found = dmincos.inverse_diagonal(wrap(B), gram=True, method=method).diagonal
    np.testing.assert_allclose(found, np.linalg.inv(B.T @ B).diagonal(), rtol=1e-6)


def qr_fit(B, y, weights=None, damp=0.0):
    m, n = B.shape
    root = np.ones(m) if weights is None else np.sqrt(weights)
    y = y.reshape(m, -1)
    q, r = np.linalg.qr(np.vstack([root[:, None] * B, damp * np.eye(n)]))
    x = np.linalg.solve(r, q[:m].T @ (root[:, None] * y))
    norms = np.linalg.norm(root[:, None] * (y - B @ x), axis=0)
    factor = np.linalg.inv(r)
    return x, norms, (norms**2 / (np.count_nonzero(root) - n))[:, None, None] * (factor @ factor.T)


@pytest.mark.parametrize("name", ["well1850", "illc1850"])
def test_lstsq_on_public_problems(data, name):
    B, y = (dmincos.read_matrix(data / f"lsq/{name}{part}.mtx.gz") for part in ("", "_rhs1"))
    fit, (x, _, covariance) = dmincos.lstsq(B, y.ravel()), qr_fit(dense(B), y)
    assert np.linalg.norm(fit.x - x[:, 0]) <= 1e-9 * np.linalg.norm(x)
    np.testing.assert_allclose(fit.stderr, np.sqrt(covariance[0].diagonal()), rtol=1e-6)


@pytest.mark.parametrize("wrap", WRAPS)
@pytest.mark.parametrize(("weighted", "damp"), [(False, 0), (True, 0), (True, 0.7)])
@pytest.mark.parametrize("factor", ["auto", False])
def test_lstsq_with_weights_ridge_and_many_sides(wrap, weighted, damp, factor):
    rng = np.random.default_rng(1)
    B, y = gallery.normal(120, 25) * np.geomspace(1e-4, 1e4, 25), rng.standard_normal((120, 3)) * [1e-9, 1, 1e9]
    weights = np.append(0, rng.uniform(0.1, 5, 119)) if weighted else None
    fit, (x, norms, covariance) = (
        dmincos.lstsq(wrap(B), y, weights=weights, damp=damp, factor=factor),
        qr_fit(B, y, weights, damp),
    )
    errors = np.sqrt(np.einsum("kii->ik", covariance))
    np.testing.assert_allclose(fit.x, x, rtol=1e-8)
    np.testing.assert_allclose(fit.residual_norm, norms, rtol=1e-12)
    np.testing.assert_allclose(fit.stderr, errors, rtol=1e-6)
    assert (abs(fit.covariance().compute() - covariance) <= 1e-5 * np.einsum("ik,jk->kij", errors, errors)).all()


def test_lstsq_computes_errors_only_when_asked(log):
    B = gallery.normal(30, 4)
    fit = dmincos.lstsq(B, B @ np.arange(4.0), factor=False)
    np.testing.assert_allclose(fit.x, np.arange(4.0), atol=1e-13)
    assert "converged" in repr(fit) and len(log("answered by")) == 1
    assert fit.covariance().shape == (4, 4) and len(log("answered by")) == 2


def test_lstsq_special_right_hand_sides():
    B = gallery.normal(30, 4)
    orthogonal = np.linalg.qr(B, mode="complete")[0][:, -1]
    np.testing.assert_allclose(dmincos.lstsq(B, np.column_stack([np.zeros(30), orthogonal])).x, 0, atol=1e-14)
    wide = B.T
    np.testing.assert_allclose(dmincos.lstsq(wide, np.ones(4), damp=2).x, qr_fit(wide, np.ones(4), damp=2)[0][:, 0])


def test_lstsq_refusals():
    B = gallery.normal(10, 3)
    for arguments, options, message in [
        ((B, np.ones(9)), {}, "one row for each"),
        ((B, np.full(10, np.nan)), {}, "y must be finite"),
        ((B, np.ones(10)), {"weights": -np.ones(10)}, "not negative"),
        ((B, np.ones(10)), {"damp": -1}, "damp"),
        ((B, np.ones(10)), {"out": "x.zarr"}, "not an option"),
    ]:
        with pytest.raises(InputError, match=message):
            dmincos.lstsq(*arguments, **options)
    with pytest.raises(InputError, match="more rows"):
        _ = dmincos.lstsq(B[:3], np.ones(3)).stderr
    with pytest.raises(dmincos.ConvergenceError, match="rank-deficient"):
        dmincos.lstsq(B[:, [0, 1, 1]], np.ones(10))


def cg_steps(A, M):
    steps = []
    b = np.random.default_rng(0).standard_normal(A.shape[0])
    assert cg(A, b, M=M, rtol=1e-8, maxiter=5000, callback=steps.append)[1] == 0
    return len(steps)


def assert_spd(X):
    scaled = X / np.sqrt(np.outer(X.diagonal(), X.diagonal()))
    np.testing.assert_allclose(scaled, scaled.T, atol=1e-9)
    assert np.linalg.eigvalsh(scaled)[0] > 0


@pytest.mark.parametrize("degree", [0, 1, 2, 3, 7, 8, 25])
@pytest.mark.parametrize("wrap", [np.asarray, aslinearoperator])
def test_preconditioner_is_spd_despite_an_outlying_eigenvalue(degree, wrap):
    A = with_spectrum(np.append(np.linspace(0.01, 1, 299), 1.3))
    assert_spd(dmincos.preconditioner(wrap(A), degree=degree) @ np.eye(300))


def test_the_guard_is_what_keeps_the_preconditioner_positive():
    A = sp.diags_array(np.append(np.linspace(0.01, 1, 19_999), 1.6))
    top = np.eye(20_000, 1, -19_999)
    assert (dmincos.preconditioner(A, degree=1, scaling="none") @ top)[-1] > 0
    system = scaled_system(SparseOperator(A), "none")
    unguarded = polynomial.fitted_polynomial(system, 1, system.matrix.norm_bound(system.m), weight=0, seed=0)
    assert system.solve((Round(tuple(unguarded.steps[1:])),), top)[-1] < 0


def test_preconditioner_in_scipys_solvers():
    A = gallery.poisson2d(50)
    M, b = dmincos.preconditioner(A), np.ones(2500)
    assert 5 * cg_steps(A, M) < cg_steps(A, None)
    np.testing.assert_allclose(A @ minres(A, b, M=M, rtol=1e-12)[0], b, atol=1e-6)
    np.testing.assert_allclose(M.T @ (b * 1e-250), (M @ b) * 1e-250)


def assert_beats_jacobi(A, result):
    assert sp.issparse(result.X) and (result.X != result.X.T).nnz == 0
    assert_spd(dense(result.X))
    assert result.residual == pytest.approx(residual(A, dense(result.X)))
    assert 3 * cg_steps(A, result.X) <= cg_steps(A, sp.diags_array(1 / A.diagonal()))


@pytest.mark.parametrize("A", [gallery.poisson2d(50), gallery.wathen(20)], ids=["poisson", "wathen"])
def test_sparse_inverse_on_the_gallery(A):
    assert_beats_jacobi(A, dmincos.sparse_inverse(A))


@pytest.mark.parametrize("name", ["nos1", "nos3", "nos5", "nos6", "1138_bus", "bcsstk14", "well1850"])
def test_sparse_inverse_on_public_matrices(data, name):
    gram = name == "well1850"
    matrix = dmincos.read_matrix(data / ("lsq/well1850.mtx.gz" if gram else f"spd/{name}.mtx"))
    assert_beats_jacobi(matrix.T @ matrix if gram else matrix, dmincos.sparse_inverse(matrix, gram=gram))


@pytest.mark.parametrize("chunks", [None, 23])
def test_dropping_follows_the_recipe(chunks):
    from oracles import algorithm1, merit

    A = dense(random_sparse_spd(70, 3, 0.08))
    s = A.diagonal() ** -0.5
    scaled, iterates = A * np.outer(s, s), [np.eye(70)]
    for _ in range(4):
        X = iterates[-1] * np.trace(scaled @ iterates[-1]) / np.linalg.norm(scaled @ iterates[-1]) ** 2
        E = np.eye(70) - scaled @ X
        a, c = np.linalg.lstsq(np.column_stack([(scaled @ X).ravel(), (scaled @ E).ravel()]), np.eye(70).ravel())[0]
        Z = a * X + c * E
        for j, column in enumerate(Z.T):
            sizes = np.where(abs(column) > 0.2 * abs(column[column != 0]).mean(), abs(column), 0)
            sizes[j] = np.inf
            column[(sizes == 0) | (sizes < np.sort(sizes)[-7])] = 0
        iterates.append((Z + Z.T) / 2)
    best = min(iterates, key=lambda X: merit(scaled @ X))
    found = dense(dmincos.sparse_inverse(A, max_fill=6, drop_tol=0.2, maxiter=4, chunks=chunks).X) / np.outer(s, s)
    np.testing.assert_allclose(found / found[0, 0], best / best[0, 0], atol=1e-10)
    undropped = dense(dmincos.sparse_inverse(scaled, max_fill=70, drop_tol=0, maxiter=3).X)
    literal = algorithm1(scaled, 3)[-1]
    np.testing.assert_allclose(undropped / undropped[0, 0], literal / literal[0, 0], atol=1e-10)


def test_lost_definiteness_is_repaired(monkeypatch):
    from dmincos.solvers.mincos.sparse_blocks import SparseBlocks

    A = sp.block_diag([gallery.poisson2d(20), [[1.0]]], format="csr")
    step = SparseBlocks.step

    def spoiling(self, *arguments):
        blocks = step(self, *arguments)
        list(blocks.values())[-1].value.data[-1] = -0.2
        return blocks

    monkeypatch.setattr(SparseBlocks, "step", spoiling)
    result = dmincos.sparse_inverse(A)
    assert result.shift > 0
    assert_spd(dense(result.X))


@pytest.mark.parametrize("least", [-0.3, -1e-4, 0.2])
def test_the_eigenvalue_bound(least):
    matrix = sp.csr_array(with_spectrum(np.append(least, np.linspace(0.5, 3, 399))))
    bound = least_eigenvalue_bound(matrix.dot, np.random.default_rng(0).standard_normal((400, PROBES)), 1e-12, 1e-7)
    assert min(least, 0) - 0.02 < bound <= least and (bound > 0) == (least > 0)


@pytest.mark.parametrize("call", [dmincos.inverse_diagonal, dmincos.preconditioner, dmincos.sparse_inverse])
def test_trivial_and_bad_matrices(call):
    for A in (np.array([[4.0]]), 4 * sp.eye_array(200)):
        result = call(A)
        found = getattr(result, "diagonal", None)
        np.testing.assert_allclose(getattr(result, "X", result) @ np.ones(A.shape[0]) if found is None else found, 0.25)
    with pytest.raises(dmincos.ConvergenceError, match="indefinite"):
        call(gallery.poisson2d(14) - 2 * sp.eye_array(196))
    with pytest.raises(InputError, match="not symmetric"):
        call(np.array([[1, 0.5], [0.2, 1]]))
