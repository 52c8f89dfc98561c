"""Matrices as other programs write them: in text, HDF5, Parquet and Feather."""

import re
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from layouts import IDS, NAMES, A, Z, lines, printed_table, saved, triplet_rows
from oracles import dense

from dmincos import InputError, read_matrix

N = len(A)
FREEDOMS = [f"{k // 3 + 1}:{k % 3 + 1}" for k in range(N)]
LOWER = list(zip(*np.tril_indices(N)))


def beside(labels, rows=A):
    return [[label, *row] for label, row in zip(labels, rows)]


def upper(gap):
    return [[gap] * k + list(row[k:]) for k, row in enumerate(A)]


def abaqus(form):
    return "".join(form % (i // 3 + 1, i % 3 + 1, j // 3 + 1, j % 3 + 1, A[i, j]) for i, j in LOWER)


TEXTS = {
    "chain.covmat": ("# " + lines([NAMES, *A]), NAMES),
    "units.covmat": ("# " + lines([NAMES]) + "# units a b c d e f\n" + lines(A), NAMES),
    "commas.covmat": ("# from a chain\n# " + ", ".join(NAMES) + "\n" + lines(A), NAMES),
    "tassel.txt": (f"{N}\t\t\t\n" + lines(beside(NAMES), "\t"), NAMES),
    "tassel_ids.txt": (f"##Matrix_Type=Centered_IBS\n{N}\n" + lines(beside(IDS), "\t"), IDS),
    "gapit.txt": (lines(beside(IDS), "\t"), IDS),
    "asreml.grm": (lines(triplet_rows(range(1, N + 1)), "\t"), None),
    "gaps.csv": (lines([["", *NAMES], *beside(NAMES, upper("NA"))], ","), NAMES),
    "blanks.csv": (lines([["id", *IDS], *beside(IDS, upper(""))], ","), IDS),
    "ragged.txt": (lines([row[k:] for k, row in enumerate(A)]), None),
    "Job_STIF1.mtx": (abaqus("%d,%d, %d,%d, % .15e\n"), FREEDOMS),
    "Job_STIF2.mtx": (abaqus("%8d %2d %8d %2d % .15e\n"), FREEDOMS),
}
HABITS = str.encode, lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"), lambda text: text.encode("utf-16")


def require_variances(cli, path, labels):
    code, out, err = cli("diagonal", path)
    assert code == 0, err
    _, found, variances = printed_table(out)
    np.testing.assert_allclose(variances.ravel(), Z.diagonal(), rtol=1e-9)
    assert labels is None or found == labels


@pytest.mark.parametrize("name", TEXTS)
def test_text_gives_labelled_variances(name, cli):
    text, labels = TEXTS[name]
    for written in HABITS:
        require_variances(cli, saved(name, written(text)), labels)


@pytest.mark.parametrize("name", TEXTS)
def test_text_without_its_last_line_is_refused(name, cli):
    code, out, err = cli("diagonal", saved(name, "".join(TEXTS[name][0].splitlines(keepends=True)[:-1])))
    assert (code, out) == (2, "") and re.search("line|square", err)


def test_names_in_a_comment_are_matched(cli):
    b = pd.Series(np.arange(N) ** 2.0, pd.Index(NAMES, name="name"), name="shift")
    b[::-1].to_csv("b.csv")
    _, labels, x = printed_table(cli("solve", saved("k.covmat", TEXTS["chain.covmat"][0]), "b.csv")[1])
    assert labels == NAMES and np.allclose(x.ravel(), Z @ b)


def test_a_sentence_in_a_comment_names_nothing():
    assert read_matrix(saved("k.txt", "# made by hand\n2 0 0\n0 2 0\n0 0 2\n"), with_labels=True)[1] is None


@pytest.mark.parametrize("text", ["a,4,1\nb,1", "4,1,0\n1,4,1\n0,1"])
def test_a_short_last_line_is_no_upper_triangle(text):
    with pytest.raises(InputError, match="cell"):
        read_matrix(saved("k.csv", text))


def test_dates_of_any_style_are_passed_over(cli):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"day": pd.date_range("2021-03-04", periods=9, freq="5D"), "x": rng.random(9)})
    table["y"] = rng.random(9)
    for style in "%d.%m.%Y", "%Y-%m-%d", "%m/%d/%Y", "%Y.%m.%d":
        table.to_csv("t.csv", index=False, date_format=style)
        _, labels, found = printed_table(cli("lstsq", "t.csv", "--y", "y", "--intercept")[1])
        assert found[labels.index("x"), 0] == pytest.approx(np.polyfit(table.x, table.y, 1)[0])


def test_plain_hdf5():
    with h5py.File("k.h5", "w") as file:
        file["run/kinship"], file["run/ids"], file["n"] = np.tril(A), np.array(IDS, "S"), N
    np.testing.assert_array_equal(read_matrix("k.h5"), np.tril(A))
    with h5py.File("k.h5", "a") as file:
        group, matrix = file.create_group("graph"), sp.csr_array(np.triu(A))
        group.attrs.update({"encoding-type": "csr_matrix", "shape": A.shape})
        group.update(data=matrix.data, indices=matrix.indices, indptr=matrix.indptr)
    with pytest.raises(InputError, match=r"several variables \(graph, run/kinship\)"):
        read_matrix("k.h5")
    np.testing.assert_array_equal(read_matrix("k.h5", "graph").toarray(), np.triu(A))


@pytest.mark.parametrize("suffix", ["parquet", "feather"])
def test_columnar_files(suffix, cli):
    square, path = pd.DataFrame(A, IDS, IDS), f"k.{suffix}"
    entries = pd.DataFrame(triplet_rows(NAMES), columns=["a", "b", "value"])
    for table, labels in [
        (square, IDS),
        (square[IDS[::-1]], IDS),
        (square.rename_axis("id").reset_index(), IDS),
        (square.where(np.triu(np.ones(A.shape, bool))), IDS),
        (pd.DataFrame(A, columns=NAMES), NAMES),
        (entries, NAMES),
        (entries.astype({"a": "category"}), NAMES),
    ]:
        getattr(table, f"to_{suffix}")(path)
        require_variances(cli, path, labels)
    np.testing.assert_array_equal(dense(read_matrix(path, layout="triplets")), A)
    with pytest.raises(InputError, match="damaged or truncated"):
        read_matrix(saved(path, Path(path).read_bytes()[:-20]))


def test_a_columnar_file_keeps_its_precision_and_names_a_gap():
    table = pd.DataFrame(A[:, :2] / 3, columns=["x", "y"], dtype=np.float32)
    table.to_parquet("b.parquet")
    assert read_matrix("b.parquet").dtype == np.float32
    table.loc[4, "y"] = None
    table.to_parquet("b.parquet")
    with pytest.raises(InputError, match="'y' has a gap, in row 5"):
        read_matrix("b.parquet")


@pytest.mark.parametrize(
    "index, labels",
    [
        (pd.RangeIndex(103, 100, -1), ["103", "102", "101"]),
        (pd.MultiIndex.from_arrays([[1, 1, 2], list("aba")]), ["1:a", "1:b", "2:a"]),
    ],
)
def test_the_index_of_a_columnar_file_holds_labels(index, labels):
    pd.DataFrame(A[:3, :2], index, ["x", "y"]).to_parquet("b.parquet")
    values, found = read_matrix("b.parquet", with_labels=True)
    assert found == labels and (values == A[:3, :2]).all()


def test_a_stacked_frame_in_parquet_is_triplets(cli):
    pd.DataFrame(A, NAMES, NAMES).stack().to_frame("value").to_parquet("k.parquet")
    require_variances(cli, "k.parquet", NAMES)


def test_the_frames_and_series_of_pandas_in_hdf5(cli):
    """As `to_hdf` lays them out: a frame has a block of columns for each type."""
    with h5py.File("p.h5", "w") as file:
        frame, series = file.create_group("B"), file.create_group("y")
        frame.attrs.update(pandas_type="frame", ndim=2, nblocks=2, encoding="UTF-8")
        names = np.array(["x", "one", "z"], "S")
        frame.update(axis0=names, axis1=[7, 5, 6, 8], block0_items=names[::2], block1_items=names[1:2])
        frame.update(block0_values=A[:4, :2], block1_values=np.ones((4, 1), int))
        series.attrs.update(pandas_type="series", encoding="UTF-8")
        series.update({"index": [8, 7, 6, 5], "values": [1.0, 2, 4, 8]})
    B = np.column_stack([A[:4, 0], np.ones(4), A[:4, 1]])
    _, labels, found = printed_table(cli("lstsq", "p.h5", "p.h5", "--rhs-variable", "y")[1])
    assert labels == ["x", "one", "z"] and np.allclose(found[:, 0], np.linalg.lstsq(B, [2, 8, 4, 1])[0])


def test_a_fit_from_parquet(cli):
    x, y = np.random.default_rng(0).random((2, 20))
    pd.DataFrame({"x": x, "y": y}).to_parquet("t.parquet")
    _, labels, found = printed_table(cli("lstsq", "t.parquet", "--y", "y", "--intercept")[1])
    assert found[labels.index("x"), 0] == pytest.approx(np.polyfit(x, y, 1)[0], rel=1e-12)
