"""Labels belong to the problem, and are matched wherever both sides have them."""

import json
import pickle
from pathlib import Path

import dask.array as da
import numpy as np
import pytest

import dmincos
from dmincos import InputError

pd, xr = map(pytest.importorskip, ("pandas", "xarray"))

NAMES, ORDER = list("abcd"), [2, 0, 3, 1]
VALUES = np.array([[4.0, 1, 0, 0.5], [1, 3, 1, 0], [0, 1, 2, 0], [0.5, 0, 0, 5]])
A, Z = pd.DataFrame(VALUES, NAMES, NAMES), np.linalg.inv(VALUES)
B = pd.DataFrame(np.linalg.cholesky(VALUES).T, list("wxyz"), NAMES)
V = pd.Series([1.0, 2, 3, 4], NAMES)


def as_xarray(table, lazy=False):
    coordinates = dict(zip("ij", (list(axis) for axis in table.axes)))
    return xr.DataArray(da.from_array(table.to_numpy(), 3) if lazy else table.to_numpy(), coordinates)


def pickled(value):
    return pickle.loads(pickle.dumps(value))


MATRICES = {
    "frame": lambda: (A, False),
    "columns in another order": lambda: (A.iloc[:, ORDER], False),
    "named columns only": lambda: (A.reset_index(drop=True), False),
    "named rows only": lambda: (A.set_axis(range(4), axis=1), False),
    "other names for the columns": lambda: (A.set_axis(list("PQRS"), axis=1), False),
    "other names for the rows": lambda: (A.set_axis(list("PQRS")), False),
    "xarray": lambda: (as_xarray(A.iloc[:, ORDER]), False),
    "lazy xarray": lambda: (as_xarray(A.iloc[:, ORDER], True), False),
    "design": lambda: (B, True),
    "factorised": lambda: (dmincos.factorize(A.iloc[:, ORDER]), False),
    "pickled": lambda: (pickled(dmincos.factorize(A)), False),
    "pickled design": lambda: (pickled(dmincos.factorize(B, gram=True)), True),
}


@pytest.mark.parametrize("wrap", [lambda table: table, as_xarray], ids=["pandas", "xarray"])
@pytest.mark.parametrize("kind", MATRICES)
def test_every_argument_is_matched_or_refused(kind, wrap):
    matrix, gram = MATRICES[kind]()
    v, x, corner = V.iloc[ORDER], Z @ V.to_numpy(), pd.DataFrame(np.eye(4, k=2), NAMES, NAMES).iloc[ORDER, ::-1]
    whole = dmincos.gram_inverse if gram else dmincos.inverse
    calls = [
        (lambda given: dmincos.solve(matrix, given, gram=gram).x, v, x),
        (lambda given: dmincos.solve(matrix, given, gram=gram).x, v.to_frame(), x[:, None]),
        (lambda given: dmincos.inverse_diagonal(matrix, given, gram=gram).diagonal, v, V @ x),
        (lambda given: dmincos.inverse_diagonal(matrix, given, gram=gram).diagonal, v.to_frame().T, V @ x),
        (lambda given: dmincos.inverse_block(matrix, given, gram=gram).X, v % 2 == 1, Z[::2, ::2]),
        (lambda given: dmincos.inverse_entries(matrix, given, gram=gram).X.toarray(), corner, Z * np.eye(4, k=2)),
        (lambda given: whole(matrix, x0=given, maxiter=0).X, pd.DataFrame(Z, NAMES, NAMES).iloc[::-1, ORDER], Z),
    ]
    for call, given, expected in calls:
        np.testing.assert_allclose(call(wrap(given)), expected, atol=1e-12)
        with pytest.raises(InputError, match="labels differ: . has 'a', which .* lacks"):
            call(
                wrap(
                    given.rename({"a": "e"}) if given.ndim == 1 else given.rename(index={"a": "e"}, columns={"a": "e"})
                )
            )
    np.testing.assert_allclose(dmincos.solve(matrix, V.to_numpy(), gram=gram).x, x)
    np.testing.assert_allclose(whole(matrix).X, Z, atol=1e-12)


@pytest.mark.parametrize("design", [B, as_xarray(B), pickled(dmincos.factorize(B, gram=True))])
def test_rows_of_a_fit(design):
    y, weights = B @ V, pd.Series([1.0, 2, 3, 4], B.index)
    for options in {}, {"weights": as_xarray(weights.iloc[::-1])}:
        fit = dmincos.lstsq(design, y.iloc[ORDER], sigma=1, **options)
        np.testing.assert_allclose(fit.x, V)
        assert fit.names == NAMES
    np.testing.assert_allclose(fit.covariance(), np.linalg.inv(B.T @ B.mul(weights, axis=0)))


DAYS = pd.date_range("2020-01-01", periods=4)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (DAYS.as_unit("ns"), DAYS.as_unit("s")),
        (DAYS.tz_localize("UTC"), DAYS.tz_localize("UTC").tz_convert("Asia/Tokyo")),
        ((DAYS - DAYS[0]).as_unit("ns"), (DAYS - DAYS[0]).as_unit("ms")),
        (pd.Index([10, 20, 30, 40]), pd.Index([10.0, 20, 30, 40])),
        (pd.Index([10, 20, 30, 40]), pd.Index(["10", "20", "30", "40"])),
        (pd.Index([1.5, np.nan, 2.5, 3.5]),) * 2,
        (pd.MultiIndex.from_product([list("ab"), [1, 2]]),) * 2,
        (pd.CategoricalIndex(NAMES), pd.Index(NAMES, dtype="string")),
    ],
)
def test_equal_labels_of_different_types(ours, theirs):
    matrix = pd.DataFrame(VALUES, ours, theirs).iloc[:, ::-1]
    np.testing.assert_allclose(dmincos.solve(matrix, V.set_axis(theirs).iloc[ORDER]).x, Z @ V)


def test_rows_and_columns_that_share_only_some_labels_are_refused():
    with pytest.raises(InputError, match="row index has 'd', which A's column index lacks"):
        dmincos.inverse(A.rename(columns={"d": "e"}))


def test_errors_name_unknowns_in_the_order_of_the_rows():
    with pytest.raises(dmincos.ConvergenceError, match="negative at unknown 'b'"):
        dmincos.inverse((A - np.diag([0, 9, 0, 0])).iloc[:, ORDER])


def test_a_warning_points_at_the_caller():
    with pytest.warns(UserWarning, match="paired by position") as caught:
        dmincos.solve(pd.DataFrame(VALUES), V.set_axis(ORDER))
    assert caught[0].filename == __file__


def test_files(cli):
    A.iloc[:, ORDER].to_csv("A.csv")
    V.iloc[::-1].to_frame("v").to_csv("v.csv")
    V.iloc[ORDER].to_frame().T.to_csv("C.csv", index=False)
    rows = [line.split(",") for line in cli("solve", "A.csv", "v.csv")[1].splitlines()[1:]]
    assert [name for name, _ in rows] == NAMES and [float(x) for _, x in rows] == pytest.approx(Z @ V)
    assert json.loads(cli("diagonal", "A.csv", "--rows", "C.csv", "--json")[1])["diagonal"] == pytest.approx(
        [V @ Z @ V]
    )
    Path("C.csv").write_text("a,b,c,e\n1,2,3,4\n")
    assert "labels differ" in cli("diagonal", "A.csv", "--rows", "C.csv")[2]


@pytest.mark.parametrize(
    "index",
    [slice("a", "b"), slice(0, 2, 0), slice(0.5, 2), [[0], [1, 2]], {0, 1}, None, ..., [2**70], [], [None]],
    ids=repr,
)
def test_a_strange_index_is_refused_by_name(index):
    with pytest.raises(InputError, match="index must be"):
        dmincos.inverse_block(A, index)


@pytest.mark.parametrize(
    ("rows", "columns"),
    [
        (["(Intercept)", "x", "a b", "101"], ["X.Intercept.", "x", "a.b", "X101"]),
        ([1, 2, 10, 11], ["01", "02", "10", "11"]),
        (pd.Index(["a", None, "b", "c"], dtype="string"),) * 2,
    ],
)
def test_labels_as_files_spell_them_and_gaps(rows, columns):
    np.testing.assert_allclose(dmincos.inverse(pd.DataFrame(VALUES, rows, columns).iloc[:, ORDER]).X, Z, atol=1e-12)
