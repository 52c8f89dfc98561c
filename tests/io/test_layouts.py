"""Triplets, triangles, columns and tables of IDs, from the file to labelled variances."""

import decimal
import gzip
import tracemalloc
from decimal import Decimal

import numpy as np
import pytest
import scipy.sparse as sp
from layouts import COUNT, IDS, NAMES, TEXTS, A, Z, column, lines, lower_rows, printed_table, relationships, saved
from layouts import table_rows as table
from layouts import triplet_rows as triplets
from oracles import dense

import dmincos
from dmincos import InputError, read_matrix
from dmincos.io import parsing

HABITS = {
    "spaces": lambda rows: lines(rows),
    "aligned": lambda rows: "".join(f"  {line}  \n" for line in lines(rows, "   ").splitlines()),
    "tabs": lambda rows: lines(rows, "\t"),
    "commas": lambda rows: lines(rows, ","),
    "decimal commas": lambda rows: lines(rows, ";").replace(".", ","),
    "decimal commas and tabs": lambda rows: lines(rows, "\t").replace(".", ","),
    "Windows": lambda rows: lines(rows, ",").replace("\n", "\r\n").encode("utf-8-sig"),
    "old Mac": lambda rows: lines(rows, "\t").replace("\n", "\r"),
    "UTF-16": lambda rows: lines(rows, "\t").encode("utf-16"),
    "a code page": lambda rows: lines(rows, ";").encode("cp1252"),
    "comments": lambda rows: "# kinship, 2 herds\n\n" + lines(rows) + "\n\n# end",
    "page breaks": lambda rows: lines(rows[:-2]) + "\f" + lines(rows[-2:]),
    "no last newline": lambda rows: lines(rows).rstrip(),
    "gzip": lambda rows: gzip.compress(lines(rows).encode()),
}


@pytest.mark.parametrize("name", TEXTS)
def test_one_command_gives_labelled_variances_whatever_the_habit(name, cli):
    rows, layout, labels = TEXTS[name]
    for habit, written in HABITS.items():
        code, out, err = cli("diagonal", saved("k.txt", written(rows)))
        assert code == 0 and "read k.txt as" in err, (habit, err)
        _, found, variances = printed_table(out)
        assert found == labels, habit
        np.testing.assert_allclose(variances[:, 0], Z.diagonal(), rtol=1e-12, err_msg=habit)
        matrix, given = read_matrix("k.txt", layout=layout, with_labels=True)
        assert (dense(matrix) == A).all() and given == (labels if labels in (IDS, NAMES) else None), habit


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(parsing, "PIECE", 200)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("prefix", ["", "cow", "cow_of_a_herd_with_a_long_name"])
def test_large_shuffled_triplets_are_read_exactly(seed, prefix, small_pieces):
    rng, n = np.random.default_rng(seed), 1500
    lower = sp.tril(sp.random_array((n, n), density=0.003, rng=rng), -1) + sp.eye_array(n)
    lower.data *= rng.choice([-1, 1], lower.nnz) * 10.0 ** rng.integers(-300, 300, lower.nnz)
    entries = lower.tocoo()
    rows = [(f"{prefix}{i}", f"{prefix}{j}", value) for i, j, value in zip(*entries.coords, entries.data.tolist())]
    rows = [(row[1], row[0], row[2]) if rng.random() < 0.5 else row for row in rng.permutation(np.array(rows, object))]
    matrix, labels = read_matrix(saved("t.txt", lines(rows, " ,\t"[seed])), layout="triplets", with_labels=True)
    order = np.argsort([int(label[len(prefix) :]) for label in labels]) if prefix else np.arange(n)
    assert (matrix[order][:, order] != lower + sp.tril(lower, -1).T).nnz == 0


@pytest.mark.parametrize("mark", ".,")
def test_numbers_are_rounded_as_python_rounds_them(mark):
    rng = np.random.default_rng(0)
    numbers = (rng.standard_normal(3000) * 10.0 ** rng.integers(-220, 220, 3000)).tolist()
    usual = [form % each for form in ("%r", "%.18e", "%+.5E") for each in numbers]
    usual += [*(f"{each:.{k % 19}f}" for k, each in enumerate(rng.random(3000))), "0.000123456789012345678", "-0", "5."]
    with decimal.localcontext(prec=19):  # as near to a tie as 19 digits come
        hard = [str((Decimal(each) + Decimal(np.nextafter(each, 0))) / 2) for each in numbers]
    cells = [*usual, *hard, "9007199254740993", "1" * 20, "1e-320"]
    rows = [(k, k, cell.replace(".", mark)) for k, cell in enumerate(cells)]
    found = read_matrix(saved("t.txt", lines(rows, ";")), layout="triplets").diagonal()
    assert found.tolist() == list(map(float, cells))
    for cell in "1e400", "1e", "e5", ".", "-", "1.2.3", "1e5x", "0x10", "nan", "1 2":
        rows[5000] = 5000, 5000, cell.replace(".", mark)
        with pytest.raises(InputError, match="line 5001"):
            read_matrix(saved("t.txt", lines(rows, ";")), layout="triplets")


@pytest.mark.parametrize("name", [name for name in TEXTS if "triplets" in name or "lower " in name])
def test_every_habit_is_read_alike_in_pieces(name, small_pieces):
    rows, layout, labels = TEXTS[name]
    quoted = [[f'"{cell}"' if k < 2 and layout == "triplets" else cell for k, cell in enumerate(row)] for row in rows]
    for habit, written in HABITS.items():
        for each in rows, quoted:
            matrix, given = read_matrix(saved("k.txt", written(each)), layout=layout, with_labels=True)
            assert (dense(matrix) == A).all() and given == (labels if labels in (IDS, NAMES) else None), habit


def test_what_was_a_table_stays_one():
    rows = triplets(range(1, 8))
    assert (read_matrix(saved("t.txt", lines(rows))) == np.array(rows)).all()
    assert read_matrix(saved("c.txt", column(A.ravel()))).shape == (49, 1)
    with pytest.raises(InputError, match='layout="triplets"'):
        dmincos.inverse(read_matrix("t.txt"))


def test_triplets_as_numpy_and_pandas_write_them():
    import pandas as pd

    rows = triplets(range(7))
    np.savetxt("n.txt", rows)
    pd.DataFrame(rows, columns=["i", "j", "x"]).to_csv("p.csv")
    for path in "n.txt", "p.csv":
        assert (read_matrix(path, layout="triplets").toarray() == A).all()


@pytest.mark.parametrize("ids", [IDS, ["0.05", "0.15", "-5", "NA", "1e3", "x", "7"]])
def test_what_pandas_writes_of_a_labelled_table(ids, cli):
    import pandas as pd

    frame = pd.DataFrame(A, ids, ids)
    written = [(frame, []), (frame.stack(), []), (frame.stack().reset_index(), []), (pd.Series(A.ravel()), [])]
    written += [(frame.where(np.tri(7, dtype=bool), blank), ["--layout", "lower"]) for blank in (0, None)]
    for k, (each, flags) in enumerate(written):
        each.to_csv("k.csv")
        code, out, err = cli("diagonal", "k.csv", *flags)
        assert code == 0, (k, err)
        assert [label.lstrip("'") for label in printed_table(out)[1]] == (COUNT if k == 3 else ids), k
        np.testing.assert_allclose(printed_table(out)[2][:, 0], Z.diagonal())


def test_a_last_entry_that_comes_first_is_no_line_of_sizes():
    for rows in [(3, 3, 4), (3, 1, 0.5), (2, 2, 5.5), (1, 1, 2.5), (2, 1, 0.5)], [(3, 3, 8), (2, 2, 4), (1, 1, 2)]:
        assert read_matrix(saved("t.txt", lines(rows)), layout="triplets")[2, 2] == rows[0][2]


def test_ids_with_gaps_are_pointed_out(cli):
    assert "no line names 9 of the 12" in cli("diagonal", saved("t.txt", "1 1 2\n5 1 -1\n5 5 2\n12 12 2\n"))[2]


def test_a_repeated_line_counts_once(caplog):
    rows = triplets(NAMES)
    assert (read_matrix(saved("t.txt", lines([*rows, rows[3]])), layout="triplets").toarray() == A).all()
    assert "repeat" in caplog.text


def test_labels_that_look_like_measurements(cli):
    bins = [f"0.{k}5" for k in range(7)]
    assert "--header" in cli("diagonal", saved("t.csv", lines(table(bins), ",")))[2]
    assert printed_table(cli("diagonal", "t.csv", "--header")[1])[1] == bins


def test_columns_in_another_order_than_the_rows():
    rows = table(COUNT, ["id"])
    matrix, labels = read_matrix(saved("t.csv", lines([rows[0], *rows[:0:-1]], ",")), with_labels=True)
    assert (matrix == A[::-1, ::-1]).all() and labels == COUNT[::-1]
    rows = [[row[0], *row[:0:-1]] for row in table(IDS)]
    matrix, labels = read_matrix(saved("t.csv", lines(rows, ",")), with_labels=True)
    assert (matrix == A).all() and labels == IDS


@pytest.mark.parametrize(
    ("content", "readings"),
    [
        (column(relationships(6).ravel()), ("flat", "lower")),
        (column(value for row in lower_rows(relationships(8)) for value in row), ("lower", "flat")),
        ("1 1 2\n1 2 2\n2 2 5\n", ("triplets", "table")),
    ],
)
def test_two_possible_readings_are_both_named(content, readings, cli):
    code, _, err = cli("logdet", saved("k.txt", content))
    assert code == 2 and all(f"--layout {each}" in err for each in readings)
    assert cli("logdet", "k.txt", "--layout", readings[0])[0] in (0, 3)


ONES = triplets(range(1, 8))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lines([*ONES, (1, 1, 9.5)]), rf"line {len(ONES) + 1}: .* conflicts with .* on line 1"),
        (lines([*ONES, (*ONES[-2][1::-1], 9.5)]), rf"line {len(ONES) + 1}: .* mirror image.* line {len(ONES) - 1}"),
        (lines(ONES[:-1]), "truncated"),
        (lines(ONES) + "7 ", rf"line {len(ONES) + 1}: .*truncated"),
        (lines(triplets(NAMES, np.array)[:-4]), "truncated"),
        (lines([*ONES[:5], (3, 3, "NA"), *ONES[5:]]), "line 6, column 3: 'NA'"),
        (lines([*ONES[:5], (3, -1, 0.5), *ONES[5:]]), "line 6: '-1' is not an index"),
        (lines([*ONES[:5], (3, 1.5, 0.5), *ONES[5:]]), "line 6: '1.5' is not an index"),
        (lines(lower_rows())[:-12], "line 7 has .* needs 7: is the file truncated"),
        (lines([*lower_rows()[:3], *lower_rows()[4:]]), "line 4 has 5 number"),
        (column([7, *A.ravel()[:-3]]), "47 numbers.*46 follow, not 49.*truncated"),
        (column(A.ravel()[:-2]), "47 numbers fill no square matrix"),
        (lines(table(IDS)[:-1], ","), "7 IDs, but 6 rows.*truncated"),
        (lines(TEXTS["lower between IDs"][0][:-1]), "7 IDs, but 6 rows.*truncated"),
        (lines([(7, 7, 99), *triplets(range(7))]), f"gives 99 entries, but {len(ONES)} follow"),
        ("2 2 3\n0 0 2\n1 0 -1\n1 1 2\n", "line 1 could be the sizes or an entry"),
        (lines([*table(IDS)[:-1], ["5", *A[-1]]], ","), "line 8: the ID '5' is not in the header"),
    ],
    ids=lambda value: value if "\n" not in value else "",
)
def test_damage_is_named(content, message, cli):
    code, out, err = cli("diagonal", saved("k.txt", content))
    assert code == 2 and not out
    with pytest.raises(InputError, match=message):
        raise InputError(err)


@pytest.mark.parametrize("index", [10**9, 10**14, 10**30])
def test_a_huge_index_allocates_nothing(index):
    saved("t.txt", lines([*ONES, (index, index, 1.0)]))
    read_matrix(saved("warm.txt", lines(ONES)), layout="triplets")
    tracemalloc.start()
    with pytest.raises(InputError, match=f"line {len(ONES) + 1}: .*too large"):
        read_matrix("t.txt", layout="triplets")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6


@pytest.mark.parametrize("name", [name for name in TEXTS if "column" not in name and name != "flat"])
def test_a_file_cut_at_any_line_is_refused_or_is_a_leading_block(name, cli):
    rows = TEXTS[name][0]
    for count in range(4, len(rows)):
        code, out, _ = cli("diagonal", saved("k.txt", lines(rows[:count])))
        if code == 0:
            n = len(variances := printed_table(out)[2][:, 0])
            np.testing.assert_allclose(variances, np.linalg.inv(A[:n, :n]).diagonal(), err_msg=str(count))


def test_a_layout_is_refused_where_it_means_nothing(cli):
    np.save("a.npy", A)
    with pytest.raises(InputError, match="plain text"):
        read_matrix("a.npy", layout="lower")
    with pytest.raises(InputError, match="triplets, lower, flat"):
        read_matrix("a.npy", layout="upper")
    assert cli("diagonal", saved("t.txt", lines(ONES)), "--gram", "--layout", "triplets")[0] == 2


def test_a_covariance_in_one_column_serves_a_fit(cli):
    B, y = dmincos.gallery.normal(7, 2), np.arange(7.0)
    np.save("B.npy", B)
    code, out, _ = cli(
        "lstsq", "B.npy", saved("y.txt", column(y)), "--covariance", saved("s.txt", column([7, *A.flat]))
    )
    assert code == 0 and printed_table(out)[1] == COUNT[:2]
    np.testing.assert_allclose(printed_table(out)[2][:, 0], np.linalg.solve(B.T @ Z @ B, B.T @ Z @ y))
