"""Labels on what the calls return and the commands write."""

import csv
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
import zarr
from layouts import IDS, NAMES, A, Z, lines, printed_table, saved, table_rows, triplet_rows

import dmincos
from dmincos import ConvergenceError, InputError, read_matrix

FRAME, INVERSE = (pd.DataFrame(each, IDS, IDS) for each in (A, Z))
V = pd.Series(np.arange(7.0), IDS)
CALLS = [
    *(dmincos.inverse, dmincos.gram_inverse, dmincos.inverse_diagonal, dmincos.inverse_entries, dmincos.factorize),
    *(dmincos.preconditioner, dmincos.sparse_inverse),
    lambda matrix: dmincos.solve(matrix, np.ones((7, 2))),
    lambda matrix: dmincos.sample(matrix, 3, seed=0),
    lambda matrix: dmincos.inverse_block(matrix, slice(None)),
    lambda matrix: dmincos.lstsq(matrix, np.ones(7), sigma=1),
]


@pytest.mark.parametrize("call", CALLS)
def test_every_result_has_labels_and_a_table(call):
    plain, framed, paired = call(A), call(FRAME), call((A, IDS))
    assert plain.labels is None and framed.labels == paired.labels == IDS
    np.testing.assert_allclose(framed.to_pandas(), plain.to_pandas(), atol=1e-12)
    assert framed.to_pandas().index.equals(paired.to_pandas().index)
    if not isinstance(framed, dmincos.Preconditioner):
        assert pickle.loads(pickle.dumps(framed)).labels == IDS


def test_tables_hold_the_right_number_under_each_label():
    f = dmincos.factorize(FRAME.iloc[::-1])
    pd.testing.assert_frame_equal(dmincos.inverse(f).to_pandas().loc[IDS, IDS], INVERSE)
    np.testing.assert_allclose(dmincos.inverse_diagonal(f).to_pandas()[IDS], Z.diagonal())
    np.testing.assert_allclose(dmincos.solve(f, V).to_pandas()[IDS], Z @ V)
    entries = dmincos.inverse_entries(f).to_pandas()
    assert len(entries) == np.count_nonzero(A)
    np.testing.assert_allclose(entries, INVERSE.stack()[entries.index])
    assert list(dmincos.solve(f, pd.DataFrame({"milk": V, "fat": V})).to_pandas()) == ["milk", "fat"]
    forms = dmincos.inverse_diagonal(f, pd.DataFrame([V], ["contrast"]))
    assert forms.labels == ["contrast"] and forms.to_pandas()["contrast"] == pytest.approx(V @ Z @ V)


def test_a_block_by_label():
    chosen = [IDS[4], IDS[1]]
    pd.testing.assert_frame_equal(dmincos.inverse_block(FRAME, chosen).to_pandas(), INVERSE.loc[chosen, chosen])
    assert dmincos.inverse_block(FRAME, [4, 1]).labels == chosen
    assert dmincos.inverse_block((A, range(6, -1, -1)), [0]).labels == [6]  # a whole number is a position
    assert dmincos.inverse_block((A, range(100, 107)), [104]).labels == [104]  # unless it cannot be
    with pytest.raises(InputError, match="no unknown has the label 'sirr'; did you mean 'sire'"):
        dmincos.inverse_block((A, NAMES), ["sirr"])
    with pytest.raises(InputError, match="has no labels"):
        dmincos.inverse_block(A, ["sire"])


@pytest.mark.parametrize(("place", "value"), [((2, 2), -1), ((2, 4), np.nan), ((2, 4), 0.3), ((2, 2), 1e-6)])
def test_errors_name_unknowns_by_label(place, value):
    damaged = A.copy()
    damaged[place] = value
    with pytest.raises((InputError, ConvergenceError), match=NAMES[2]):
        dmincos.inverse_diagonal((damaged, NAMES))


@pytest.fixture
def herd():
    return saved("herd.csv", lines(table_rows(IDS), ","))


@pytest.mark.parametrize(
    "rows",
    [
        [("id", "y"), *V[::-1].items()],
        list(V[::-1].items()),
        [("FID", "IID", "y"), *(("1", *each) for each in V[::-1].items())],
        [(int(label), value + 0.0) for label, value in V[::-1].items()],
        [IDS[::-1], V[::-1]],
    ],
)
def test_a_second_file_is_matched_by_label(rows, herd, cli):
    code, out, _ = cli("solve", herd, saved("y.txt", lines(rows)))
    assert code == 0 and printed_table(out)[1] == IDS
    np.testing.assert_allclose(printed_table(out)[2][:, 0], Z @ V)


def test_a_second_file_with_other_labels_is_refused(herd, cli):
    code, _, err = cli("solve", herd, saved("y.csv", lines([("id", "y"), ("77", 1.0), *V[1:].items()], ",")))
    assert code == 2 and IDS[0] in err


@pytest.mark.parametrize("ids", [IDS, NAMES, list("3142756")])
@pytest.mark.parametrize("name", ["id", "", "cow"])
def test_a_fit_matches_its_rows_to_a_covariance_and_to_weights(ids, name, cli):
    x, y = np.arange(7.0) ** 2, np.cos(np.arange(7))
    saved("S.csv", lines(table_rows(ids, ["id"]), ","))
    saved("w.csv", lines([("id", "w"), *zip(ids, A.diagonal())], ","))
    saved("t.csv", lines([(name, "y", "x"), *[*zip(ids, y, x)][::-1]], ","))
    saved("B.csv", lines([(name, "x"), *[*zip(ids, x)][::-1]], ","))
    saved("y.csv", lines([("id", "y"), *zip(ids, y)], ","))
    forms = [("t.csv", "--y", "y", "--x", "x"), *[("t.csv", "--y", "y"), ("B.csv", "y.csv")] * (name != "cow")]
    for flags, W in (("--covariance", "S.csv"), Z), (("--weights", "w.csv"), np.diag(A.diagonal())):
        for files in forms:
            code, out, err = cli("lstsq", *files, *flags)
            assert code == 0 and printed_table(out)[1] == ["x"], err
            assert printed_table(out)[2][0, 0] == pytest.approx(x @ W @ y / (x @ W @ x))


def test_ids_that_count_from_one_are_matched_too(cli):
    saved("k.csv", "id,3,1,2\n3,8,0,0\n1,0,2,0\n2,0,0,4\n")
    by_r = saved("y.txt", '"y"\n"2" 4.5\n"3" 8.5\n"1" 2.5\n')
    assert printed_table(cli("solve", "k.csv", by_r)[1])[2][:, 0] == pytest.approx([8.5 / 8, 2.5 / 2, 4.5 / 4])
    numbered = saved("t.txt", "1 1 2\n2 2 4\n3 3 8\n3 1 0\n")
    assert printed_table(cli("solve", numbered, by_r)[1])[2][:, 0] == pytest.approx([2.5 / 2, 4.5 / 4, 8.5 / 8])
    row = saved("c.csv", "1,2,3\n1.0,0.0,1.0\n")
    assert printed_table(cli("diagonal", "k.csv", "--rows", row)[1])[2].ravel() == pytest.approx([1 / 2 + 1 / 8])
    assert "pass --header" in cli("diagonal", "k.csv", "--rows", saved("c.csv", "1,2,3\n1,0,1\n"))[2]
    assert cli("entries", "k.csv", "--pattern", saved("p.txt", "1 1 1\n2 2 1\n3 3 1\n3 1 1\n"), "-o", "e.csv")[0] == 0
    assert "\n3,1," in Path("e.csv").read_text()


def test_the_block_command(herd, cli):
    for chosen in [IDS[4], IDS[1]], ["--index", f"{IDS[4]},{IDS[1]}"]:
        header, labels, X = printed_table(cli("block", herd, *chosen)[1])
        assert header[1:] == labels == [IDS[4], IDS[1]]
        np.testing.assert_allclose(X, Z[np.ix_([4, 1], [4, 1])])
    np.save("a.npy", A)
    assert printed_table(cli("block", "a.npy", 5)[1])[2] == pytest.approx(Z[4, 4])
    assert cli("block", herd, "99")[0] == cli("block", herd)[0] == 2


def test_every_output_carries_the_labels(herd, cli):
    for command in "invert -o x.csv", "invert -o x.zarr", "invert -o x.npy", "entries -o e.csv", "entries -o e.mtx":
        assert cli(*command.split(), herd)[0] == 0
    for name in "x.csv", "x.zarr":
        X, labels = read_matrix(name, with_labels=True)
        assert labels == IDS and abs(X - Z).max() < 1e-12
    assert zarr.open("x.zarr").attrs["labels"] == Path("x.npy.labels.csv").read_text().split()[1:] == IDS
    entries, labels = read_matrix("e.csv", layout="triplets", with_labels=True)
    assert labels == IDS and abs(entries - scipy.io.mmread("e.mtx")).max() < 1e-15
    assert json.loads(cli("diagonal", herd, "--json")[1])["labels"] == printed_table(cli("sample", herd)[1])[1] == IDS
    assert cli("invert", "gallery:poisson2d:2", "-o", "x.npy", "--overwrite")[0] == 0
    assert not Path("x.npy.labels.csv").exists()


def test_a_label_stays_text(cli):
    labels = ["=1+1", "<b>bold</b>", "\x1b[31mred", "[red]x[/red]", "@sum", "a,b", "007"]
    with open("k.csv", "w", newline="") as file:
        csv.writer(file).writerows(triplet_rows(labels))
    _, out, _ = cli("diagonal", "k.csv")
    assert printed_table(out)[1] == ["'=1+1", labels[1], r"\x1b[31mred", labels[3], "'@sum", "a,b", "007"]
    assert cli("diagonal", "k.csv", "-o", "d.csv")[0] == cli("solve", "k.csv", "d.csv")[0] == 0
    assert "\x1b" not in cli("block", "k.csv", "\x1b[31mre")[2]
    fit = dmincos.lstsq((np.vstack([A, A]), labels), np.arange(14.0))
    assert "<b>" not in fit._repr_html_() and "&lt;b&gt;" in fit._repr_html_() and "\x1b" not in repr(fit)
