"""Fixed effects, restricted fits and generalised least squares, against statsmodels and exact arithmetic."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse as sp
from oracles import dense, exact_solutions, matern
from scipy.sparse.linalg import aslinearoperator
from tiny_distributed import force_distributed

import dmincos
from dmincos import ConvergenceError, InputError

pytestmark = pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")  # from statsmodels


@pytest.fixture(scope="module")
def sm():
    return pytest.importorskip("statsmodels.regression.linear_model")


def two_way(rows, workers, firms, seed=0):
    """An intercept, two regressors and both sets of dummies. The market has two parts, and one firm is empty."""
    rng = np.random.default_rng(seed)
    worker = np.arange(rows) % workers
    firm = 2 * rng.integers(0, firms // 2, rows) + worker % 2
    dummies = [sp.eye_array(count, format="csr")[index] for index, count in ((worker, workers), (firm, firms + 1))]
    B = sp.hstack([np.ones((rows, 1)), rng.normal(size=(rows, 2)) * [1, 300], *dummies], format="csr")
    return B, B @ rng.normal(size=B.shape[1]) + rng.normal(size=rows)


def check_against(fit, theirs, rtol=1e-8):
    assert fit.converged and fit.degrees_of_freedom == theirs.df_resid
    np.testing.assert_allclose(fit.x, theirs.params, rtol=0, atol=rtol * abs(theirs.params).max())
    np.testing.assert_allclose(fit.stderr, theirs.bse, rtol=max(rtol, 1e-6 * (not fit.factored)), atol=1e-12)
    assert fit.residual_norm**2 == pytest.approx(theirs.ssr, rel=rtol)
    assert np.linalg.norm(fit.covariance() - theirs.cov_params()) <= 1e-6 * np.linalg.norm(theirs.cov_params())


KINDS = {
    "dense": dense,
    "sparse": sp.csr_array,
    "dask": lambda matrix: da.from_array(dense(matrix), (70, 70)),
}


@pytest.mark.parametrize("kind", [*KINDS, "factorised", "pieces", "large"])
def test_two_way_fixed_effects_match_statsmodels(kind, sm, force):
    B, y = two_way(1600, 500, 30) if kind == "large" else two_way(200, 30, 10)
    if kind == "pieces":
        force_distributed(force, tile=16)
    given = (
        dmincos.factorize(B, gram=True, constraints="nullspace")
        if kind == "factorised"
        else KINDS.get(kind, sp.csr_array)(B)
    )
    fit = dmincos.lstsq(given, y, constraints="nullspace")
    assert fit.constraints.shape[0] == 4
    check_against(pickle.loads(pickle.dumps(fit)), sm.OLS(y, dense(B)).fit())


def test_fixed_effects_with_weights_and_with_correlated_errors(sm):
    (B, y), w = two_way(200, 30, 10), np.random.default_rng(1).uniform(0.1, 5, 200)
    check_against(dmincos.lstsq(B, y, weights=w, constraints="nullspace"), sm.WLS(y, dense(B), w).fit())
    S = scipy.linalg.toeplitz(0.6 ** np.arange(200))
    check_against(dmincos.lstsq(B, y, covariance=S, constraints="nullspace"), sm.GLS(y, dense(B), S).fit())


@pytest.mark.parametrize("options", [{}, {"factor": False}, {"damp": 0.7}])
@pytest.mark.parametrize("rows", [40, 7])
def test_binding_constraints_against_exact_arithmetic(rows, options):
    rng = np.random.default_rng(rows)
    B, C, y = (rng.integers(-9, 10, shape).astype(float) for shape in ((rows, 9), (3, 9), rows))
    C[0] = np.eye(9)[4]
    A = B.T @ B + options.get("damp", 0) ** 2 * np.eye(9)
    exact = exact_solutions(np.block([[A, C.T], [C, np.zeros((3, 3))]]), np.c_[np.r_[B.T @ y, 0, 0, 0], np.eye(12, 9)])[
        :9
    ]
    fit = dmincos.lstsq(B, y, constraints=C, **options)
    s = np.linalg.norm(B, axis=0)
    size = max(np.linalg.norm(s * fit.x), fit.residual_norm)
    assert np.linalg.norm(s * (fit.x - exact[:, 0])) <= (2 * fit.error_bound + 1e-15) * size < 1e-8 * size
    assert fit.degrees_of_freedom == rows - 6 and fit.x[4] == fit.stderr[4] == 0
    np.testing.assert_allclose((fit.stderr / fit.sigma) ** 2, exact[:, 1:].diagonal().astype(float), 1e-6, 1e-18)


def test_a_time_stamp_is_never_taken_for_a_null_vector():
    B, y = two_way(200, 30, 10)
    B = np.c_[dense(B), 1.7e9 + np.random.default_rng(0).random(200)]
    with pytest.raises(ConvergenceError, match="cannot be told from rounding.*zero in BᵀB but not in B"):
        dmincos.lstsq(B, y, constraints="nullspace")


def test_a_year_and_its_square_beside_fixed_effects(sm):
    (B, y), year = two_way(200, 30, 10), np.random.default_rng(0).integers(1990, 2020, 200)
    fit = dmincos.lstsq(np.c_[dense(B), year, year**2], y, constraints="nullspace")
    centred = sm.OLS(y, np.c_[dense(B), year - 2005, (year - 2005) ** 2]).fit()
    assert fit.degrees_of_freedom == centred.df_resid
    np.testing.assert_allclose([fit.x[-1], fit.stderr[-1]], [centred.params[-1], centred.bse[-1]], rtol=1e-6)


RNG = np.random.default_rng(0)
B, Y = np.c_[np.ones(150), RNG.normal(size=(150, 3)), 2000 + np.arange(150)], RNG.normal(size=150)
BANDED = scipy.linalg.toeplitz(np.r_[2, 0.8, 0.1, np.zeros(147)]) * np.outer(*[RNG.uniform(0.1, 10, 150)] * 2)


@pytest.mark.parametrize("design", KINDS)
@pytest.mark.parametrize("kind", [*KINDS, "factorised", "pieces"])
def test_generalised_least_squares_matches_statsmodels(kind, design, sm, force):
    if kind == "pieces":
        force_distributed(force, tile=40)
    S = KINDS.get(kind, dmincos.factorize)(BANDED)
    fit = dmincos.lstsq(KINDS[design](B), Y, covariance=S)
    check_against(pickle.loads(pickle.dumps(fit)), sm.GLS(Y, B, BANDED).fit())


def test_a_large_sparse_covariance_keeps_a_sparse_design_sparse():
    design, y = two_way(3000, 600, 20)
    design, variances = design[:, 1:-4], np.random.default_rng(0).uniform(0.5, 2, 3000)
    fit = dmincos.lstsq(design, np.c_[y, -y], covariance=sp.diags_array(variances), sigma=1, damp=0.1)
    weighted = dmincos.lstsq(design, np.c_[y, -y], weights=1 / variances, sigma=1, damp=0.1)
    assert sp.issparse(fit._problem.matrix.source)
    np.testing.assert_allclose([fit.x, fit.stderr], [weighted.x, weighted.stderr], rtol=1e-7)


@pytest.mark.parametrize("nugget", [1e-2, 1e-6, 1e-10])
@pytest.mark.parametrize("offset", [0, 1e4])
def test_the_bound_is_about_the_callers_covariance(nugget, offset):
    t = np.linspace(0, 1, 40)
    S, design = (
        np.exp(-(np.subtract.outer(t, t) ** 2) / 0.05) + nugget * np.eye(40),
        np.c_[np.ones(40), offset + t, t**3],
    )
    y = np.sin(5 * t) + np.sqrt(nugget) * np.random.default_rng(0).normal(size=40)
    V = np.c_[np.r_[y, 0, 0, 0], -np.eye(43, 3, -40)]
    exact = exact_solutions(np.block([[S, design], [design.T, np.zeros((3, 3))]]), V)[40:]
    fit = dmincos.lstsq(design, y, covariance=S, sigma=1, check=False)
    assert fit.converged or (offset and nugget < 1e-3 and "rtol" in fit.cause)
    s = np.sqrt((design * np.linalg.solve(S, design)).sum(axis=0))
    size = max(np.linalg.norm(s * fit.x), fit.residual_norm)
    assert np.linalg.norm(s * (fit.x - exact[:, 0])) <= 2 * fit.error_bound * size
    if fit.converged:
        np.testing.assert_allclose(fit.stderr**2, exact[:, 1:].diagonal().astype(float), rtol=2e-6)


def test_the_covariance_is_matched_by_label():
    names = [f"plot {k}" for k in range(150)]
    order, expected = RNG.permutation(150), dmincos.lstsq(B, Y, covariance=BANDED).x
    S = pd.DataFrame(BANDED, names, names).iloc[order, order]
    for covariance in S, dmincos.factorize(S):
        for design, y in (pd.DataFrame(B, names), Y), (B, pd.Series(Y, names)):
            np.testing.assert_allclose(dmincos.lstsq(design, y, covariance=covariance).x, expected, rtol=1e-9)
    with pytest.raises(InputError, match="labels differ: covariance has"):
        dmincos.lstsq(pd.DataFrame(B, [*names[1:], "other"]), Y, covariance=S)


POINTS = RNG.random((150, 2))


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"weights": np.ones(150)}, InputError, "weights or covariance, not both"),
        ({"covariance": np.eye(149)}, InputError, "covariance must be 150 × 150"),
        ({"covariance": np.ones(150)}, InputError, "pass their reciprocals as weights"),
        ({"covariance": np.triu(BANDED)}, InputError, "covariance.*symmetric"),
        ({"covariance": BANDED * np.nan}, InputError, "covariance must be finite"),
        ({"covariance": aslinearoperator(BANDED)}, InputError, "LinearOperator"),
        ({"B": aslinearoperator(B)}, InputError, "LinearOperator"),
        ({"covariance": np.ones((150, 150))}, ConvergenceError, "the covariance must be definite.*singular"),
        ({"covariance": matern(POINTS, POINTS, -0.5)}, ConvergenceError, "the covariance must be definite.*indefinite"),
    ],
)
def test_a_bad_covariance_is_named(arguments, error, message):
    with pytest.raises(error, match=message):
        dmincos.lstsq(**{"B": B, "y": Y, "covariance": BANDED} | arguments)


def test_the_command(cli):
    for name, values in {"B": np.c_[B, B[:, 1]], "y": Y, "S": BANDED}.items():
        np.save(name, values)
    assert (
        cli("lstsq", "B.npy", "y.npy", "--covariance", "S.npy", "--constraints", "nullspace", "-o", "fit.csv")[0] == 0
    )
    expected = dmincos.lstsq(B, Y, covariance=BANDED).x
    np.testing.assert_allclose(pd.read_csv("fit.csv").estimate[:5] * [1, 2, 1, 1, 1], expected, rtol=1e-8)
    assert cli("lstsq", "B.npy", "y.npy", "--covariance", "S.npy", "--weights", "y.npy")[0] == 2
