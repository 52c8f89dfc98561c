"""Diagonals, entries, blocks, forms and solves, with either M, against extended precision."""

import json
import pickle
from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from oracles import PATTERNS, dense, exact_solutions, matern, patterned, refined_columns, with_spectrum
from scipy.sparse.linalg import aslinearoperator

import dmincos
from dmincos import ConvergenceError, InputError, gallery

GRID = gallery.poisson2d(24)
MATRICES = {kind: patterned(kind, 530) for kind in PATTERNS} | {"dense": with_spectrum(np.geomspace(1, 1e4, 270))}


def entry_error(found, exact, rows, columns):
    root = np.sqrt(exact.diagonal())
    return (abs(found - exact[rows, columns]) / root[rows] / root[columns]).max()


@pytest.mark.parametrize("factor", [True, False])
@pytest.mark.parametrize("name", MATRICES)
def test_every_part_is_within_its_bound(name, factor):
    A, rng = MATRICES[name], np.random.default_rng(0)
    n = A.shape[0]
    exact, C = refined_columns(A, np.arange(n)), sp.random_array((45, n), density=0.02, rng=rng)
    result = dmincos.inverse_diagonal(A, factor=factor)
    assert abs(result.diagonal / exact.diagonal() - 1).max() <= result.error_bound <= 1e-6 and result.factored == factor
    for pattern in None, sp.random_array((n, n), density=0.003, rng=rng), sp.eye_array(n, k=n - 3):
        result = dmincos.inverse_entries(A, pattern, factor=factor)
        found = result.X.tocoo()
        assert found.nnz == sp.coo_array(A if pattern is None else pattern).nnz
        assert entry_error(found.data, exact, found.row, found.col) <= result.error_bound <= 1e-6
    index = np.array([n - 1, 3, 70, 3, -2])
    result = dmincos.inverse_block(A, index, factor=factor)
    assert entry_error(result.X, exact, *np.ix_(index, index)) <= result.error_bound <= 1e-6
    assert (result.X == result.X.T).all()
    result, forms = (
        dmincos.inverse_diagonal(A, C, factor=factor, chunks=20),
        ((dense(C) @ exact) * dense(C)).sum(axis=1),
    )
    assert (abs(result.diagonal - forms) <= result.error_bound * forms).all() and result.error_bound <= 1e-6
    V = rng.standard_normal((n, 40)) * np.geomspace(1e-200, 1e200, 40)
    result = dmincos.solve(A, V, factor=factor)
    x, v = result.x / abs(V).max(axis=0), V / abs(V).max(axis=0)
    assert result.residual == pytest.approx(
        (np.linalg.norm(v - A @ x, axis=0) / np.linalg.norm(v, axis=0)).max(), rel=0.1, abs=1e-12
    )
    assert (np.square(x - exact @ v).sum(axis=0) <= result.error_bound**2 * np.square(x).sum(axis=0)).all()


@pytest.mark.parametrize("seed", range(6))
def test_ill_conditioned_parts_are_right_or_refused(seed):
    rng = np.random.default_rng(seed)
    line = sp.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(600, 600))
    scale = sp.diags_array(2.0 ** rng.integers(-30, 30, 600))
    beam = line.T @ sp.diags_array(10 ** rng.uniform(0, seed / 2, 600)) @ line
    A = scale @ (beam + beam.T) @ scale
    exact = refined_columns(A, np.arange(600))
    for rtol in 1e-2, 1e-6:
        result = dmincos.inverse_diagonal(A, rtol=rtol, check=False)
        assert abs(result.diagonal / exact.diagonal() - 1).max() <= result.error_bound
        assert result.converged or rtol == 1e-6
        result = dmincos.inverse_entries(A, rtol=rtol, check=False)
        found = result.X.tocoo()
        assert entry_error(found.data, exact, found.row, found.col) <= result.error_bound


@pytest.mark.slow
def test_no_bound_is_below_the_true_error_on_public_matrices(data):
    for path in [*data.glob("field/*"), *data.glob("spd/*")]:
        matrix = sp.csr_array(dmincos.read_matrix(path))
        gram, n = matrix.shape[0] > matrix.shape[1], matrix.shape[1]
        result = dmincos.inverse_diagonal(matrix, gram=gram, rtol=1e-3 if path.stem == "ex15" else None, check=False)
        if not result.converged:
            assert not gram and n < 2000 and np.linalg.cond(dense(matrix)) > 1e14, path
            continue
        columns = np.append(
            np.linspace(0, n - 1, 7).astype(int),
            np.argmax(result.diagonal * matrix.power(1 + gram).sum(0) if gram else result.diagonal * matrix.diagonal()),
        )
        exact = refined_columns(matrix.T.astype(np.longdouble) @ matrix if gram else matrix, columns)[columns, range(8)]
        assert abs(result.diagonal[columns] / exact - 1).max() <= result.error_bound, path


@pytest.mark.parametrize("wrap", [np.asarray, sp.csr_array, lambda V: da.from_array(V, (100, 7))])
@pytest.mark.parametrize(
    "A", [GRID, aslinearoperator(GRID), da.from_array(dense(GRID), 200)], ids=["sparse", "operator", "dask"]
)
def test_kinds_of_columns(A, wrap):
    V = np.random.default_rng(0).standard_normal((576, 70)) * (np.arange(70) != 5)
    result, exact = dmincos.solve(A, wrap(V), rtol=1e-10), np.linalg.solve(dense(GRID), V)
    assert isinstance(result.x, da.Array) == isinstance(wrap(V), da.Array)
    np.testing.assert_allclose(result.x, exact, atol=1e-7)
    np.testing.assert_allclose(dmincos.inverse_diagonal(A, wrap(V).T).diagonal, (V * exact).sum(axis=0), rtol=1e-6)
    np.testing.assert_allclose(dmincos.solve(A, V[:, 0], rtol=1e-10).x, exact[:, 0], atol=1e-7)


def test_predictive_variances_are_not_negative():
    rng = np.random.default_rng(0)
    points = rng.random((1200, 2))
    others = np.vstack([points[:100], points[:100] + 1e-7, rng.random((100, 2))])
    assert (1 - dmincos.inverse_diagonal(matern(points, points, 1e-6), matern(others, points)).diagonal > 0).all()


@pytest.mark.parametrize("wrap", [dense, sp.csr_array])
@pytest.mark.parametrize("gram", [False, True])
def test_a_factorisation_stands_in_for_its_matrix(wrap, gram, log):
    matrix = wrap(
        sp.vstack([GRID, sp.eye_array(576)])
        if gram
        else GRID + sp.random_array((576, 576), density=0.2 * (wrap is dense), rng=0) * 1e-30
    ).copy()
    A = dense(matrix.T @ matrix if gram else matrix).copy()
    y, exact = matrix @ np.ones(576), np.linalg.inv(A)
    factor = dmincos.factorize(matrix, gram=gram)
    matrix *= 2
    factor = pickle.loads(pickle.dumps(factor)) if gram else factor
    log.clear()
    assert abs(factor.logdet - np.linalg.slogdet(A)[1]) <= factor.error_bound < 1e-7 and factor.converged
    np.testing.assert_allclose(dmincos.inverse(factor, out="x.zarr").X, exact, atol=1e-11)
    np.testing.assert_allclose(dmincos.inverse_diagonal(factor, gram=gram).diagonal, exact.diagonal())
    np.testing.assert_allclose(dmincos.inverse_entries(factor).X[3, 4], exact[3, 4])
    with ThreadPoolExecutor(4) as pool:
        blocks = list(pool.map(lambda k: dmincos.inverse_block(factor, [k, 0]).X[0, 1], range(16)))
    np.testing.assert_allclose(blocks, exact[:16, 0], atol=1e-12)
    assert dmincos.preconditioner(factor).shape == A.shape
    if gram:
        np.testing.assert_allclose(dmincos.lstsq(factor, y).x, 1)
    else:
        with pytest.raises(InputError, match="gram=True"):
            dmincos.gram_inverse(factor)
    assert "selection" in log("stage: ") and "factoring" not in log("stage: ")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dmincos.solve(GRID, np.ones(5)), r"576 unknowns, but its shape is \(5,\)"),
        (lambda: dmincos.solve(GRID, np.full(576, np.nan)), "V must be finite"),
        (lambda: dmincos.inverse_diagonal(GRID, np.ones((576, 3))), r"one column for each.*\(576, 3\)"),
        (lambda: dmincos.inverse_block(GRID, [0, 576]), "index 576 is out of range"),
        (lambda: dmincos.inverse_block(GRID, [0.5]), "integers"),
        (lambda: dmincos.inverse_entries(GRID, sp.eye_array(4)), r"\(576, 576\), but its shape is \(4, 4\)"),
        (lambda: dmincos.inverse_entries(aslinearoperator(GRID)), "no pattern of its own"),
        (lambda: dmincos.factorize(aslinearoperator(GRID)), "LinearOperator"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize(
    ("shift", "status"),
    [(GRID.sum(axis=1), "singular"), (np.ones(576), "indefinite"), (np.full(576, 4.0), "indefinite")],
)
def test_every_part_raises_as_inverse_does(shift, status):
    A, v = GRID - sp.diags_array(shift), np.arange(576.0)
    for call, *more in (
        (dmincos.factorize,), (dmincos.solve, v), (dmincos.inverse_diagonal,), (dmincos.inverse_diagonal, v),
        (dmincos.inverse_entries,), (dmincos.inverse_block, [1]),
    ):  # fmt: skip
        with pytest.raises(ConvergenceError, match=status):
            call(A, *more)


def test_commands(cli):
    exact, v = np.linalg.inv(dense(GRID)), np.arange(576.0)
    np.savetxt("v.txt", v)
    assert cli("solve", "gallery:poisson2d:24", "v.txt", "-o", "x.npy")[0] == 0
    np.testing.assert_allclose(np.load("x.npy"), exact @ v)
    np.testing.assert_allclose(json.loads(cli("solve", "gallery:poisson2d:24", "v.txt", "--json")[1])["x"], exact @ v)
    assert float(cli("logdet", "gallery:poisson2d:24")[1]) == pytest.approx(-np.linalg.slogdet(exact)[1])
    scipy.io.mmwrite("p.mtx", sp.eye_array(576, k=100))
    for flags, pattern in ([], GRID), (["--pattern", "p.mtx"], sp.eye_array(576, k=100)):
        assert cli("entries", "gallery:poisson2d:24", *flags, "-o", "z.mtx", "--overwrite")[0] == 0
        np.testing.assert_allclose(dense(dmincos.read_matrix("z.mtx")), exact * (dense(pattern) != 0))
    assert cli("entries", "gallery:poisson2d:3")[1].startswith("%%MatrixMarket")
    assert cli("solve", "gallery:poisson2d:3", "v.txt")[0] == 2


@pytest.mark.parametrize(
    ("nugget", "rtol", "is_measured"), [(1e-2, 1e-6, False), (1e-6, 1e-6, False), (1e-2, 1e-11, True)]
)
def test_many_forms_of_a_dense_factor_take_one_solve_each_where_its_bound_allows(nugget, rtol, is_measured, log):
    points, units = np.random.default_rng(0).random((600, 2)), 2.0 ** (np.arange(530) % 40 - 20)
    A, C = (
        matern(points[:530], points[:530], nugget) * units * units[:, None],
        matern(points[530:], points[:530]) * units,
    )
    C[0], C[1] = 0, 2.0**400 * C[1]
    found = dmincos.inverse_diagonal(dmincos.factorize(A), C, rtol=rtol)
    exact = (exact_solutions(A, C[:6].T) * C[:6].T).sum(axis=0)
    assert (abs(found.diagonal[:6] - exact) <= found.error_bound * exact).all() and found.error_bound <= rtol
    assert bool(log("solving for ")) == is_measured
