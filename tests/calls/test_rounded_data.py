"""A matrix is judged against the precision of its data, whichever sign the rounding gave."""

import pickle
import re
import warnings

import dask.array as da
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from every_call import BOUNDED
from rounded_models import SAVED, correlations, relationships
from singular_models import grid, laplacian

import dmincos
from dmincos import ConvergenceError, gallery

CALLS = [
    *(lambda A, call=call: call(A, False, rtol=1e-3) for call in BOUNDED.values()),
    dmincos.factorize,
    lambda A: dmincos.sample(A, rtol=1e-3),
]


def told(call, *arguments, **options):
    """The refusal, or else the warnings; and whether it returned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            call(*arguments, **options)
        except ConvergenceError as error:
            return str(error), False
    return " ".join(str(each.message) for each in caught), True


@pytest.mark.parametrize("saved", SAVED)
def test_every_call_says_that_rounded_singular_data_is_singular(saved):
    endings = set()
    for seed in range(6):
        for call in CALLS:
            message, has_returned = told(call, SAVED[saved](relationships(seed=seed)))
            assert "singular to the precision of the data" in message, (seed, message)
            endings.add(has_returned)
    assert endings == {True, False}, "both signs must occur"


def springs(k):
    return sp.diags_array([-k[1:-1], k[1:] + k[:-1], -k[1:-1]], offsets=[-1, 0, 1], dtype=float)


def just_definite():
    saved = (relationships(seed=seed).astype(np.float32) for seed in range(20))
    return next(A for A in saved if np.linalg.eigvalsh(A.astype(float))[0] > 0)


@pytest.mark.parametrize("form", [sp.csr_array, lambda A: da.from_array(A, 20), lambda A: A * 2.0**50])
def test_the_answer_is_still_right_for_the_stored_numbers(form):
    A = form(just_definite())
    with pytest.warns(RuntimeWarning, match="singular to the precision of the data, which is float32"):
        result = dmincos.inverse_diagonal(A)
    exact = np.linalg.inv(np.asarray(A.toarray() if sp.issparse(A) else A, float)).diagonal()
    np.testing.assert_allclose(result.diagonal, exact, rtol=1e-4)
    assert float(re.search(r"could move this by about (\S+)", str(result))[1]) >= 1


def test_a_kept_factor_warns_in_every_call_even_after_a_pickle():
    with pytest.warns(RuntimeWarning, match="singular"):
        f = dmincos.factorize(just_definite())
    for each in f, pickle.loads(pickle.dumps(f)):
        assert "singular" in told(dmincos.solve, each, np.arange(60.0))[0]


def test_the_sensitivity_of_definite_data_is_what_rounding_really_does():
    for ridge in 1e-4, 3e-5:
        A = relationships() + ridge * np.eye(60)
        result = dmincos.inverse_diagonal(A.round(6))
        stated = float(re.search(r"6 decimals, could move this by about (\S+)", str(result))[1])
        assert 1 < stated / abs(result.diagonal / np.linalg.inv(A).diagonal() - 1).max() < 1000


@pytest.mark.parametrize("saved", ["float32", "6 digits"])
def test_large_numbers_that_rounding_made_whole(saved):
    for seed in range(6):
        A = SAVED[saved](1e12 * relationships(seed=seed))
        assert "singular to the precision of the data" in told(dmincos.inverse_diagonal, A)[0]


def few_values():
    """Singular matrices with only two or three different entries."""
    roots = np.sqrt((Q := grid(8).toarray()).diagonal())
    x = np.random.default_rng(3).standard_normal((50, 2))
    return Q / np.outer(roots, roots), np.eye(37) - 1 / 37, np.corrcoef([*x.T, x.sum(axis=1)])


@pytest.mark.parametrize("saved", ["float32", "6 digits"])
def test_one_long_value_shows_the_precision(saved):
    for A in few_values():
        assert "singular" in told(dmincos.inverse_diagonal, stored := SAVED[saved]((A + A.T) / 2))[0]
        found = dmincos.inverse_diagonal(stored, constraints="nullspace").diagonal
        np.testing.assert_allclose(found, np.linalg.pinv(A, 1e-10).diagonal(), rtol=1e-4)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, lambda B: da.from_array(B, (70, 3))])
@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("size", [1, 5e8])
def test_a_design_with_a_rounded_sum_beside_precise_columns(form, saved, size):
    x, y = (rng := np.random.default_rng(0)).random((200, 2)) * size, rng.random(200)
    others = np.column_stack([np.ones(200), np.log(rng.integers(20, 60, 200)), rng.lognormal(8, 1, 200).round(2)])
    B = form(np.hstack([SAVED[saved](np.column_stack([x, x.sum(axis=1)])), others]))
    assert "a combination of columns 0, 1, 2 is zero" in told(dmincos.lstsq, B, y)[0]
    fit = dmincos.lstsq(B, y, constraints="nullspace")
    assert fit.is_identified.tolist() == [False] * 3 + [True] * 3
    np.testing.assert_allclose(fit.x[3:], np.linalg.lstsq(np.hstack([x / size, others]), y)[0][2:], rtol=1e-3)


@pytest.mark.parametrize("form", [np.asarray, lambda B: da.from_array(B, (100, 20))])
def test_exact_columns_that_are_nearly_dependent_are_no_null_space(form):
    year, coarse = (rng := np.random.default_rng(1)).integers(2000, 2020, 400), rng.random(400).round(3)
    effects = np.hstack([np.eye(30)[np.arange(400) % 30], np.eye(8)[rng.integers(0, 8, 400)]])
    for powers in 2, 3:
        B, y = np.column_stack([coarse, *(year**k for k in range(1, powers + 1)), effects]), (year - 2010.0) ** powers
        if powers == 2:
            fit = dmincos.lstsq(form(B), y, constraints="nullspace")
            assert fit.x[2] == pytest.approx(1) and fit.is_identified[:3].all()
        else:
            assert "cannot be told from rounding" in told(dmincos.lstsq, form(B), y, constraints="nullspace")[0]


def test_a_ridge_well_above_the_rounding_raises_no_alarm():
    assert told(dmincos.inverse_diagonal, (relationships(500) + 0.01 * np.eye(500)).round(3)) == ("", True)


@pytest.mark.parametrize(
    "A",
    [
        gallery.poisson2d(30).astype(np.float32),
        (gallery.poisson2d(30) @ gallery.poisson2d(30)).astype(np.float32),
        grid(12) + 1e-6 * sp.eye_array(144),
        grid(12) * 0.1 + 1e-7 * sp.eye_array(144),
        np.array([[1, 0.9999], [0.9999, 1]]),
        np.minimum.outer(*[np.arange(1, 400) / 16] * 2).astype(np.float32),
        scipy.linalg.invhilbert(8),
        1000 * springs(np.random.default_rng(0).integers(1, 9999, 1001)),
        scipy.linalg.pascal(14) * 1000,
        1 / np.add.outer(np.arange(1, 8), np.arange(7)),
    ],
)
def test_exact_data_raises_no_alarm(A):
    assert told(dmincos.inverse_diagonal, A) == ("", True)


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("model, nullity", [(relationships, 1), (correlations, 36)])
def test_the_null_space_of_rounded_data(saved, model, nullity):
    for seed in range(4):
        result = dmincos.inverse_diagonal(SAVED[saved](A := model(seed=seed)), constraints="nullspace")
        np.testing.assert_allclose(result.diagonal, np.linalg.pinv(A, 1e-10).diagonal(), rtol=1e-3)
        assert f"{nullity} eigenvalue(s)" in str(result) and result.constraints.shape[0] == nullity


def test_the_null_space_that_centring_leaves_in_float64():
    for seed in range(4):
        genotypes = np.random.default_rng(seed).binomial(2, 0.8, (120, 3000)).astype(float)
        M = genotypes @ genotypes.T / 900
        K = M - M.mean(axis=0) - M.mean(axis=1)[:, None] + M.mean()
        found = dmincos.inverse_diagonal(K := (K + K.T) / 2, constraints="nullspace").diagonal
        np.testing.assert_allclose(found, np.linalg.pinv(K, 1e-9).diagonal(), rtol=1e-6)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_the_null_space_of_a_rounded_laplacian_with_islands(form, compile_at_any_size):
    compile_at_any_size()
    for seed in range(8):
        links = np.triu(grid(7).toarray() < 0) * np.random.default_rng(seed).lognormal(size=(49, 49))
        Q = sp.block_diag([laplacian(sp.csr_array(links + links.T)), [[0]], grid(2) / 3]).toarray()
        found = dmincos.inverse_diagonal(form(Q.round(5)), constraints="nullspace").diagonal
        np.testing.assert_allclose(found, np.linalg.pinv(Q, 1e-10).diagonal(), rtol=1e-3, atol=1e-12)


def test_no_public_matrix_raises_an_alarm(data):
    for path in sorted((data / "field").iterdir()):
        assert told(dmincos.factorize, dmincos.read_matrix(path), gram=path.stem.endswith("_B")) == ("", True), path
