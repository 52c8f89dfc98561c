"""Fits against certified values and exact arithmetic, with names and labels."""

import csv
import json
import pickle
import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import dmincos
from dmincos import ConvergenceError, InputError, gallery

KINDS = {"dense": np.asarray, "sparse": sp.csr_array, "chunked": lambda B: da.from_array(B, (len(B) // 3 + 1, 2))}
NIST = "Filip Longley NoInt1 NoInt2 Norris Pontius Wampler1 Wampler2 Wampler3 Wampler4 Wampler5".split()


def digits(found, certified):
    return -np.log10(max((abs(found - certified) / np.where(certified == 0, 1, abs(certified))).max(), 1e-16))


def exact_fit(B, y):
    """Estimates, standard errors and (BᵀB)⁻¹, in rational arithmetic."""
    (m, n), rational = B.shape, np.vectorize(Fraction, otypes=[object])
    B, y = rational(B), rational(y)
    work = np.hstack([B.T @ B, rational(np.eye(n))])
    for k in range(n):
        work[k] /= work[k, k]
        work -= np.outer(work[:, k] * (np.arange(n) != k).astype(object), work[k])
    x = work[:, n:] @ (B.T @ y)
    variances = work[:, n:].diagonal() * ((y - B @ x) @ (y - B @ x)) / (m - n)
    return x.astype(float), np.sqrt(variances.astype(float)), work[:, n:].astype(float)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", NIST)
def test_nist(data, name, kind):
    table = np.loadtxt(data / f"nist/{name}.csv", delimiter=",", skiprows=1)
    x, errors = np.loadtxt(data / f"nist/{name}.certified.csv", delimiter=",", skiprows=1, usecols=(1, 2), ndmin=2).T
    y, B = table[:, 0], table[:, 1:]
    fit, (q, r) = dmincos.lstsq(KINDS[kind](B), y), np.linalg.qr(B)
    by_qr = np.linalg.solve(r, q.T @ y)
    qr_errors = np.linalg.norm(np.linalg.inv(r), axis=1) * np.linalg.norm(y - B @ by_qr) / np.sqrt(len(y) - len(x))
    assert digits(fit.x, x) >= min(11, digits(by_qr, x) - 1)
    assert digits(fit.stderr, errors) >= min(11, digits(qr_errors, errors) - 1)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(13))
def test_scales_offsets_and_conditions_up_to_1e12(seed, kind):
    rng = np.random.default_rng(seed)
    B = (
        np.linalg.qr(rng.standard_normal((40, 5)))[0]
        * np.geomspace(1, 10.0**-seed, 5)
        @ np.linalg.qr(rng.standard_normal((5, 5)))[0]
    )
    if seed % 2:
        B = np.column_stack([np.ones(40), 10.0**seed + rng.standard_normal((40, 4))])
    B *= 10 ** rng.uniform(-8, 8, 5)
    y = B @ (rng.standard_normal(5) / np.linalg.norm(B, axis=0)) + 10 ** rng.uniform(-8, 0) * rng.standard_normal(40)
    fit, (x, errors, inverse), lengths = dmincos.lstsq(KINDS[kind](B), y), exact_fit(B, y), np.linalg.norm(B, axis=0)
    assert np.linalg.norm((fit.x - x) * lengths) <= 1e-9 * np.linalg.norm(x * lengths)
    np.testing.assert_allclose(fit.stderr, errors, rtol=1e-6)
    np.testing.assert_allclose(np.sqrt(fit.covariance().compute().diagonal()), errors, rtol=1e-6)
    whole = dmincos.gram_inverse(KINDS[kind](B))
    assert (
        np.linalg.norm(whole.X.compute() - inverse)
        <= whole.error_bound * np.linalg.norm(inverse)
        <= 1e-6 * np.linalg.norm(inverse)
    )
    diagonal = dmincos.inverse_diagonal(KINDS[kind](B), gram=True)
    assert abs(diagonal.diagonal / inverse.diagonal() - 1).max() <= diagonal.error_bound
    leverages = dmincos.inverse_diagonal(KINDS[kind](B), B, gram=True, rtol=1e-3)
    assert leverages.diagonal.sum() == pytest.approx(5, rel=leverages.error_bound + 1e-15)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("factor", ["auto", False])
def test_time_stamps(kind, factor):
    k = np.arange(2_000_000)
    t, y = 1.7e9 + k / 4, np.sin(k)
    centred = t - t.mean()
    slope = centred @ y / (centred @ centred)
    sigma = np.linalg.norm(y - y.mean() - slope * centred) / np.sqrt(len(k) - 2)
    fit = dmincos.lstsq(
        KINDS[kind](np.column_stack([np.ones(len(k)), t])), y, factor=factor, rtol=1e-6 if factor else 1e-5
    )
    expected = sigma * np.sqrt([1 / len(k) + t.mean() ** 2 / (centred @ centred), 1 / (centred @ centred)])
    np.testing.assert_allclose(fit.stderr, expected, rtol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_celsius_and_fahrenheit(kind):
    k = np.arange(300_000)
    c = (15 + 10 * np.sin(k)).round(1)
    B = KINDS[kind](np.column_stack([np.ones(len(k)), np.sin(3 * k), c, 1.8 * c + 32]))
    for call in lambda: dmincos.lstsq(B, np.cos(k)), lambda: dmincos.gram_inverse(B):
        with pytest.raises(ConvergenceError, match="rank-deficient.*columns 0, 2, 3 is zero"):
            call()
    assert not dmincos.lstsq(B, np.cos(k), factor=False, check=False).converged


@pytest.mark.parametrize("rows", [900, 9000])
def test_a_wide_rank_deficient_design_fails_at_once(rows, log):
    B = gallery.normal(rows, 390)
    B[:, 7] = B[:, 100] + B[:, 389]
    with pytest.raises(ConvergenceError, match="columns 7, 100, 389 is zero"):
        dmincos.lstsq(B, np.ones(rows))
    assert bool(log("Cholesky QR: pass")) == (rows == 900)


def test_sigma_and_pickling():
    B, y = gallery.normal(4, 4), np.arange(4.0)
    fit = pickle.loads(pickle.dumps(dmincos.lstsq(B, y, sigma=0.3)))
    np.testing.assert_allclose(fit.stderr, 0.3 * np.linalg.norm(np.linalg.inv(B), axis=1))
    with pytest.raises(InputError, match="sigma"):
        dmincos.lstsq(B, y, sigma=-1)


def test_labels_and_names():
    pd = pytest.importorskip("pandas")
    B = pd.DataFrame({"one": 1, "x": [1.0, 2, 3, 4]}, list("abcd"))
    y = 2 * B.x[::-1]
    fit = dmincos.lstsq(B, y)
    np.testing.assert_allclose(fit.x, [0, 2], atol=1e-12)
    assert fit.names == ["one", "x"] and "stderr" in repr(fit) and "one" in fit._repr_html_()
    weights = pd.Series([1.0, 0, 1, 1], list("dcba"))
    np.testing.assert_allclose(dmincos.lstsq(B, y.mask(y.index == "c", 99), weights=weights).x, [0, 2], atol=1e-12)
    assert dmincos.lstsq(B, y.reset_index(drop=True)).x[1] == pytest.approx(-2)
    with pytest.warns(UserWarning, match="paired by position"):
        assert dmincos.lstsq(B.reset_index(drop=True), y.set_axis([3, 2, 1, 0])).x[1] == pytest.approx(-2)
    with pytest.raises(InputError, match="B has 'a', which y lacks"):
        dmincos.lstsq(B, y.rename({"a": "z"}))
    with pytest.raises(InputError, match="repeat"):
        dmincos.lstsq(B.set_axis(list("aabb")), y.set_axis(list("abab")))
    with pytest.raises(ConvergenceError, match="columns 'x', 'twice' is zero"):
        dmincos.lstsq(B.assign(twice=2 * B.x), y)
    mixed = B.assign(flag=[True, False, False, True], x=B.x.astype("Int64"))
    np.testing.assert_allclose(dmincos.lstsq(mixed, y + mixed.flag).x, [0, 2, 1], atol=1e-12)
    for column, message in (pd.array([1, None, 2, 3]), "gap.*'extra' at the row 'b'"), (list("wxyz"), "'extra'"):
        with pytest.raises(InputError, match=message):
            dmincos.lstsq(B.assign(extra=column), y)


def test_pandas_is_optional():
    script = "import sys; sys.modules['pandas'] = None; import dmincos; print(dmincos.lstsq([[1.0], [1]], [1, 3]).x)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[2.]\n"


TRIAL = """plot,yield,dose,"notes, free",rain,irrigated
A1,3.1,1,"dry, ""very""
dry",10,TRUE
A2,4.9,2,,14,FALSE
B1,7.2,3,12,9,TRUE
B2,8.8,4,n/a,20,TRUE
C1,11.3,5,late,11,FALSE
C2,12.7,6,?,15,FALSE
"""


def test_one_table(cli):
    Path("trial.csv").write_text(TRIAL)
    B = np.column_stack([np.ones(6), np.arange(1.0, 7), [10, 14, 9, 20, 11, 15]])
    x, errors, _ = exact_fit(B, np.array([3.1, 4.9, 7.2, 8.8, 11.3, 12.7]))
    code, out, _ = cli(*"lstsq trial.csv --y yield --x dose --x rain --intercept".split())
    _, *rows = csv.reader(out.splitlines())
    assert code == 0 and [row[0] for row in rows] == ["intercept", "dose", "rain"]
    np.testing.assert_allclose(np.array(rows)[:, 1:].astype(float), np.column_stack([x, errors]))
    code, out, err = cli(*"lstsq trial.csv --y yield --json --sigma 0.3".split())
    assert json.loads(out)["names"] == ["dose", "rain", "irrigated"] and "dose, rain, irrigated" in err
    Path("de.csv").write_text("Ertrag;Dosis\n2,5;1\n5,0;2\n")
    assert json.loads(cli(*"lstsq de.csv --y Ertrag --json".split())[1])["x"] == [pytest.approx(2.5)]
    for text, flags, message in [
        (TRIAL.replace(",14,", ",,"), "--y yield", "line 4: the column 'rain' has a gap"),
        (TRIAL, "--y yield --x plot", "line 2: the column 'plot' holds 'A1'"),
        (TRIAL + "Total,48,21,,79,3\n", "--y YIELD", "line 9 is a summary row"),
        (TRIAL, "--y yeild", "did you mean 'yield'"),
        (TRIAL, "--x dose", "--y NAME"),
    ]:
        Path("bad.csv").write_text(text)
        code, _, err = cli("lstsq", "bad.csv", *flags.split())
        assert code == 2 and message in err


def test_two_files_with_row_labels(cli):
    Path("B.csv").write_text("id,one,x\na,1,1\nb,1,2\nc,1,3\nd,1,4\n")
    Path("y.csv").write_text("id,y\nd,8\nc,6\nb,4\na,2\n")
    assert json.loads(cli("lstsq", "B.csv", "y.csv", "--json")[1])["x"][1] == pytest.approx(2)
    Path("y.csv").write_text("id,y\nd,8\nc,6\nb,4\nz,2\n")
    assert "labels differ" in cli("lstsq", "B.csv", "y.csv")[2]
    Path("B.csv").write_text(",one,x\n0,1,1\n1,1,2\n2,1,3\n3,1,4\n")
    Path("y.csv").write_text(",y\n3,8\n2,6\n1,4\n0,2\n")
    code, out, err = cli("lstsq", "B.csv", "y.csv", "--json")
    assert json.loads(out)["x"][1] == pytest.approx(-2) and "paired by position" in err


def test_huge_numbers():
    B, y = gallery.normal(30, 3), np.arange(30.0)
    fit, (x, errors, _) = dmincos.lstsq(B * 1e120, y * 1e200), exact_fit(B, y)
    np.testing.assert_allclose([fit.x, fit.stderr], [x * 1e80, errors * 1e80], rtol=1e-12)


@pytest.mark.parametrize("kind", [*KINDS, "dask weights", "operator"])
@pytest.mark.parametrize("factor", ["auto", False])
def test_a_row_of_zero_weight_has_no_effect(kind, factor):
    B, y = np.vander(np.arange(9.0), 2), np.array([1, 3, 5.5, 7, 1e308, 11, 12, -1e308, 17])
    weights, expected = 1.0 * (abs(y) < 100), dmincos.lstsq(B[abs(y) < 100], y[abs(y) < 100])
    B[4] = 1 if kind == "operator" else 1e308
    wrap = (KINDS | {"dask weights": KINDS["chunked"], "operator": aslinearoperator})[kind]
    fit = dmincos.lstsq(
        wrap(B), y, weights=da.from_array(weights, 4) if kind == "dask weights" else weights, factor=factor
    )
    np.testing.assert_allclose([fit.x, fit.stderr], [expected.x, expected.stderr], rtol=1e-6)
    assert fit.degrees_of_freedom == 5


def test_standard_errors_that_overflow_are_no_success():
    fit = dmincos.lstsq(np.full((2, 1), 1e-10), [1e300, -1e300])
    with pytest.raises(ConvergenceError, match="beyond the range"):
        _ = fit.stderr


@pytest.mark.parametrize("kind", ["sparse", "dask"])
def test_a_wide_sparse_design_is_refined_to_its_exact_estimates(kind):
    """Two rows in each group have opposite errors, so the estimates are the true effects."""
    rng, groups = np.random.default_rng(0), np.arange(6600) // 6
    B = sp.hstack(
        [rng.integers(2**20, 2**20 + 9, (3300, 1)).repeat(2, axis=0), sp.eye_array(1100).tocsr()[groups]], "csr"
    )
    x = rng.integers(-9, 9, (1101, 2))
    y = B @ x + rng.integers(0, 99, (3300, 2)).repeat(2, axis=0) * np.tile([[1], [-1]], (3300, 1))
    given = B if kind == "sparse" else da.from_array(B, (2500, -1), asarray=False)
    fit = dmincos.lstsq(given, y, weights=rng.uniform(1, 9, 3300).repeat(2), rtol=1e-2)
    lengths = np.sqrt((B * B).sum(axis=0))[:, None]
    errors = np.linalg.norm((fit.x - x) * lengths, axis=0) / np.linalg.norm(x * lengths, axis=0)
    assert errors.max() <= 4 * fit.error_bound < 1e-6
