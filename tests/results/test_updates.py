"""`Factorization.update`, against LAPACK and against exact sums."""

import pickle
from fractions import Fraction

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse as sp
from differentiable import laplacian
from every_call import BOUNDED, preconditioned_spectrum
from oracles import dense
from tiny_distributed import force_distributed

import dmincos
from dmincos import ConvergenceError, InputError, gallery

GRID = gallery.poisson2d(23) + sp.eye_array(529)
FULL = np.eye(270) + gallery.lehmer(270) / 30
DESIGN = sp.vstack([GRID / 3, sp.eye_array(529)], format="csr")
# The matrix, and the options that it is factored with.
MATRICES = {
    "sparse": (GRID, {}),
    "dense": (FULL, {}),
    "small": (gallery.poisson2d(4), {}),
    "distributed": (GRID, {}),
    "sparse B": (DESIGN, {"gram": True}),
    "dask B": (da.from_array(FULL[:, :90], 100), {"gram": True}),
    "constrained": (laplacian(23), {"constraints": np.linspace([1], [2], 529).T}),
    "projected": (FULL - 1, {"constraints": np.linspace([1], [1.02], 270).T}),
}


def columns(kind, n, seed=0):
    U = np.random.default_rng(seed).standard_normal((n, 3)) / (np.sqrt(n) if kind == "dense" else 2)
    return U if kind == "dense" else sp.csc_array(U * (np.arange(n)[:, None] % (n // 4) == np.arange(3)))


def summed(A, U, weights):
    return dense(A) + (dense(U) * weights) @ dense(U).T


def exact_inverse(A, constraints=None):
    """With the log-determinant."""
    basis = np.eye(len(A)) if constraints is None else scipy.linalg.null_space(dense(constraints))
    return basis @ np.linalg.inv(reduced := basis.T @ A @ basis) @ basis.T, np.linalg.slogdet(reduced)[1]


def assert_stands_for(f, A, constraints=None, calls=BOUNDED, lapack=1e-12):
    Z, logdet = exact_inverse(A, constraints)
    assert abs(f.logdet - logdet) <= f.error_bound + 100 * lapack and f.error_bound < 1e-5
    for name in calls:
        result, error = BOUNDED[name](f, f.gram)
        assert error(Z) <= result.error_bound + lapack and result.error_bound < 1e-5, name
    return Z


@pytest.mark.parametrize("weights", [1.0, [2.0, -0.05, 0.0]], ids=["added", "mixed"])
@pytest.mark.parametrize("kind", ["dense", "sparse"])
@pytest.mark.parametrize("name", MATRICES)
def test_every_call_works_on_an_update_and_on_its_pickle_updated_again(name, kind, weights, force, log):
    given, options = MATRICES[name]
    if name == "distributed":
        force_distributed(force, tile=32, bundle=3000)
    A, constraints = dense(given).T @ dense(given) if options.get("gram") else dense(given), options.get("constraints")
    f, U, V = dmincos.factorize(given, **options), columns(kind, len(A)), columns("dense", len(A), 1)
    log.clear()
    g = f.update(U, weights)
    Z = assert_stands_for(g, once := summed(A, U, weights), constraints)
    root = g.root @ np.eye(len(A))
    np.testing.assert_allclose(root.T @ root, Z, atol=1e-10)
    assert dmincos.sample(g, 3).error_bound < 1e-6 and dmincos.logdet(g).logdet == g.logdet
    assert name == "projected" or not log("n = "), "the sum was factored"
    loaded = pickle.loads(pickle.dumps(g))
    assert loaded.logdet == g.logdet and loaded.gram == (f.gram and weights == 1.0)
    assert_stands_for(loaded, once, constraints, ["solve", "entries"])
    assert_stands_for(loaded.update(V, 3), summed(once, V, 3), constraints, ["solve", "diagonal"])
    assert_stands_for(f, A, constraints, ["solve"])


@pytest.mark.parametrize("kind", ["dense", "sparse"])
def test_the_iterative_solvers_and_the_preconditioners_take_an_update(kind, monkeypatch):
    monkeypatch.setattr("dmincos.solvers.base._LARGEST_GRAM", 1e5)  # so that a dense update is not formed
    g = dmincos.factorize(GRID).update(U := columns(kind, 529), weights := [1, 2, -0.05])
    Z = np.linalg.inv(A := summed(GRID, U, weights))
    for call in BOUNDED.values():
        result, error = call(g, False, factor=False)
        assert not result.factored and error(Z) <= result.error_bound + 1e-14
    assert BOUNDED["whole"](g, False, traces="exact").error(Z) < 1e-6
    assert abs((found := dmincos.logdet(g, atol=5, factor=False)).logdet - g.logdet) <= found.error_bound
    assert abs(preconditioned_spectrum("preconditioner", g, False, A) - 1).max() < 0.6
    M = dmincos.preconditioner(g)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(M)) @ np.ones(529), M @ np.ones(529))
    if kind == "sparse":
        assert abs(preconditioned_spectrum("sparse_inverse", g, False, A) - 1).max() < 0.6
    else:
        with pytest.raises(InputError, match="the update fills in"):
            dmincos.sparse_inverse(g)


def test_a_dense_update_never_fills_in_a_large_matrix_and_takes_constraints_later(without_factoring):
    A, rng = gallery.poisson2d(250) + sp.eye_array(n := 62_500), np.random.default_rng(0)
    g, b = dmincos.factorize(A).update(U := rng.standard_normal((n, 2))), rng.standard_normal(n)
    with without_factoring():
        x, entries = dmincos.solve(g, b).x, dmincos.inverse_entries(g).X
    assert np.linalg.norm(A @ x + U @ (U.T @ x) - b) < 1e-9 * np.linalg.norm(b) and entries.nnz == A.nnz
    assert entries[7, 8] == pytest.approx(dmincos.solve(g, np.eye(1, n, 7)[0]).x[8], rel=1e-9)
    assert abs(dmincos.solve(g, b, constraints=np.ones(n)).x.sum()) < 1e-9
    with pytest.raises(InputError, match="the sum of a matrix and its update"):
        g.triangle()


def test_a_sparse_update_adds_its_places_to_the_pattern():
    g = dmincos.factorize(GRID).update(U := columns("sparse", 529))
    A = GRID + U @ U.T
    for each in g, g.update(np.ones(529)), g.update(np.ones((529, 0))):
        assert dmincos.inverse_entries(each).X.nnz == A.nnz > GRID.nnz
    assert dmincos.factorize(2 * A, like=g).logdet == pytest.approx(g.logdet + 529 * np.log(2), rel=1e-13)
    L, order = g.triangle()
    assert abs(L @ L.T - A[order][:, order]).max() < 1e-13


@pytest.mark.parametrize("weight", [1e4, 1e8, 1e12, 1e16, 1e30])
@pytest.mark.parametrize("is_formable", [True, False])
def test_an_unknown_may_be_pinned_by_any_weight(weight, is_formable, monkeypatch):
    monkeypatch.setattr("dmincos.solvers.updating._FEW_ENTRIES", 1e7 * is_formable)
    U, weights = np.column_stack([np.eye(529)[:, 7], columns("dense", 529)]), [weight, 1, 1, 1]
    try:
        g = dmincos.factorize(GRID).update(U, weights)
    except ConvergenceError:
        assert weight > 1e20 and not is_formable
        return
    s = np.diag(A := summed(GRID, U, weights)) ** -0.5
    Z, logdet = exact_inverse(s[:, None] * A * s)
    assert abs(g.logdet - (logdet - 2 * np.log(s).sum())) <= g.error_bound + 1e-10
    for name in "diagonal", "entries", "block":
        result, error = BOUNDED[name](g, False)
        assert error(s[:, None] * Z * s) <= result.error_bound + 1e-14


@pytest.mark.parametrize("left", [1e-3, 1e-7, 1e-11])
def test_the_bound_of_a_downdate_holds_for_the_exact_sum(left):
    d, u = np.linspace(1, 2, 600), np.random.default_rng(0).standard_normal(600)
    w = -(1 - left) / (u @ (u / d))
    exact_d, exact_u = (np.array([Fraction(each) for each in array]) for array in (d, u))
    pivot = 1 + Fraction(w) * sum(exact_u * exact_u / exact_d)
    variances = 1 / d - (u / d) ** 2 * float(Fraction(w) / pivot)
    g = dmincos.factorize(sp.diags_array(d)).update(u, w)
    assert abs(g.logdet - np.log(d).sum() - np.log(float(pivot))) <= g.error_bound
    found = dmincos.inverse_diagonal(g, check=False)
    assert abs(found.diagonal / variances - 1).max() <= found.error_bound + 1e-15
    assert found.converged or left < 1e-8


@pytest.mark.parametrize("name", ["sparse", "dense", "constrained", "sparse B"])
@pytest.mark.parametrize(("share", "status"), [(1.5, "indefinite"), (1e6, "indefinite"), (1.0, "singular")])
@pytest.mark.filterwarnings("error")
def test_a_downdate_that_takes_too_much_raises_and_harms_nothing(name, share, status):
    f = dmincos.factorize(MATRICES[name][0], **MATRICES[name][1])
    u = columns("dense", f.shape[0])[:, 0]
    before = dmincos.solve(f, u).x
    with pytest.raises((ConvergenceError, RuntimeWarning), match=status):
        f.update(u, -share / (u @ before))
    assert (dmincos.solve(f, u).x == before).all()


def test_a_long_run_of_updates_is_factored_afresh_now_and_then():
    rng, A = np.random.default_rng(0), FULL.copy()
    f, ranks = dmincos.factorize(A), []
    for _ in range(40):
        f, A = f.update(U := rng.standard_normal((270, 25))), A + U @ U.T
        ranks.append(len(update.weights) if (update := f._problem.matrix.update) else 0)
    assert 0 in ranks and 25 < max(ranks) < 400
    assert_stands_for(pickle.loads(pickle.dumps(f)), A)


@pytest.mark.parametrize("weight", [1.0, 0.3])
def test_the_bounds_of_a_sliding_window_do_not_decay(weight):
    A, window = gallery.poisson2d(12), list(np.random.default_rng(0).standard_normal((400, 144)))
    f = dmincos.factorize(A).update(np.transpose(window[:10]), weight)
    for old, new in zip(window, window[10:]):
        f = f.update(np.column_stack([new, old]), [weight, -weight])
        assert len(getattr(f._state, "corrections", ())) <= 21
    assert_stands_for(f, summed(A, np.transpose(window[-10:]), weight), calls=["diagonal"], lapack=1e-11)


@pytest.mark.parametrize("weight", [1e8, 1e10, 1e15])
def test_a_large_weight_that_is_taken_away_again(weight):
    f, u = dmincos.factorize(GRID), np.eye(529)[5]
    if weight > 1e14:
        with pytest.raises(ConvergenceError, match="have cancelled.*anew from its data"):
            f.update(u, weight).update(u, -weight)
    else:
        g = f.update(u, weight).update(u, -weight)
        assert abs(g.logdet - f.logdet) <= min(g.error_bound, 1e-16 * weight)


def test_a_group_that_is_left_out_joins_the_null_space():
    B = np.column_stack([np.random.default_rng(0).standard_normal((60, 2)), np.eye(4)[np.arange(60) % 4], np.ones(60)])
    g = dmincos.factorize(B, gram=True, constraints="nullspace").update(B[::4].T, -1)
    exact = np.linalg.pinv(np.delete(B, slice(0, 60, 4), axis=0))
    np.testing.assert_allclose(dmincos.inverse_diagonal(g).diagonal, np.square(exact).sum(axis=1), atol=1e-12)
    with pytest.raises(InputError, match="lost its B to an update with a negative weight"):
        dmincos.gram_inverse(g)


def test_new_rows_keep_the_observations_matched_by_label():
    B = pd.DataFrame(np.random.default_rng(0).standard_normal((6, 2)), list("abcdef"))
    f, y = dmincos.factorize(B[:5], gram=True), pd.Series(np.arange(6.0), B.index)
    for U in B.loc["f"], B.loc[["f"]].T:
        np.testing.assert_allclose(dmincos.lstsq(f.update(U), y[::-1]).x, dmincos.lstsq(B, y).x)
    np.testing.assert_allclose(dmincos.lstsq(g := f.update(B.values[5]), y.values).x, dmincos.lstsq(B, y).x)
    with pytest.raises(InputError, match="unlabelled row 5"):
        dmincos.lstsq(g, y[::-1])


@pytest.mark.parametrize("weights", [1.0, [4.0, 0.25, 0.0]])
@pytest.mark.parametrize(
    "B", [DESIGN, FULL[:, :90], np.vander(np.linspace(0, 1, 40), 11)], ids=["sparse", "dense", "QR"]
)
def test_new_observations_can_be_fitted(B, weights):
    U = B[[3, 9, 27]].T * 1.5
    g, y = dmincos.factorize(B, gram=True).update(U, weights), np.sin(np.arange(B.shape[0] + 3))
    whole, w = np.vstack([dense(B), dense(U).T]), np.append(np.ones(B.shape[0]), np.ones(3) * weights)
    for more in None, 1 + np.cos(np.arange(len(y))) / 2:
        found = dmincos.lstsq(pickle.loads(pickle.dumps(g)), y, weights=more)
        exact = dmincos.lstsq(whole, y, weights=w if more is None else w * more)
        np.testing.assert_allclose(found.x, exact.x, rtol=1e-6, atol=1e-9)
        np.testing.assert_allclose(found.stderr, exact.stderr, rtol=1e-5)


def test_a_null_space_is_found_anew_only_if_the_update_changes_it(log):
    f = dmincos.factorize(A := laplacian(23), constraints="nullspace")
    link = np.eye(529)[0] - np.eye(529)[100]
    log.clear()
    assert_stands_for(f.update(link), summed(A, link[:, None], 1), np.ones((1, 529)), ["diagonal"])
    assert not log("n = ")
    anchored = f.update(anchor := np.eye(529, 1))
    assert anchored.constraints.shape == (0, 529)
    assert_stands_for(anchored, summed(A, anchor, 1), calls=["diagonal"], lapack=1e-11)
    assert_stands_for(
        anchored.update(link), summed(A, np.column_stack([anchor, link]), 1), calls=["solve"], lapack=1e-11
    )


def test_an_update_may_join_components_that_have_constraints_of_their_own():
    A, rows = sp.block_diag([laplacian(17)] * 3, format="csr"), np.kron(np.eye(3), np.linspace(1, 2, 289))
    u = np.eye(867)[5] - np.eye(867)[400]
    assert_stands_for(dmincos.factorize(A, constraints=rows).update(u), summed(A, u[:, None], 1), rows)


def test_labels_are_matched_and_the_callers_arrays_are_not_kept():
    A = pd.DataFrame([[2.0, 1], [1, 3]], list("ab"), list("ab"))
    U = pd.DataFrame([[1.0, 2], [0, 5]], list("ba"), list("xy"))
    g = dmincos.factorize(A).update(U, pd.Series({"y": 1.0, "x": 7.0}))
    assert g.logdet == pytest.approx(np.log(27 * 14 - 11**2)) and dmincos.inverse_diagonal(g).labels == ["a", "b"]
    u, w = np.ones(2), np.ones(1)
    g, u[:], w[:] = dmincos.factorize(A).update(u, w), 9, 9
    np.testing.assert_allclose(dmincos.solve(g, [5.0, 6]).x, 1)


def test_a_stored_inverse_is_not_resumed_for_another_update():
    f = dmincos.factorize(FULL[:20, :20])
    dmincos.inverse(f.update(np.ones(20)), checkpoint="saved")
    with pytest.raises(InputError, match="saved"):
        dmincos.inverse(f.update(np.ones(20), 2), checkpoint="saved")


@pytest.mark.parametrize(
    ("U", "weights", "message"),
    [
        (np.ones(15), 1, "U must be an array with one row for each of the 16"),
        (np.full(16, np.nan), 1, "U must be finite"),
        (np.ones((16, 2)), [1, 2, 3], "weights must be an array with one row for each of the 2 columns of U"),
        (np.ones((16, 2)), np.eye(2), "weights must be a number, or a vector of 2"),
        (np.ones(16), np.inf, "weights must be finite"),
        (np.ones(16), 1j, "weights is complex"),
        (np.ones(16), "a", "weights must be a number, or a vector of 1, not 'a'"),
        (np.full(16, 1e200), 1, "limits of float64|must be finite"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_an_update_that_cannot_be_used_is_named(U, weights, message):
    with pytest.raises(InputError, match=message):
        dmincos.factorize(gallery.poisson2d(4)).update(U, weights)
