import bz2
import gzip
import io
import itertools
import tarfile
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
import zarr
from oracles import dense

from dmincos import InputError, read_matrix
from dmincos.io import parsing

EXPECTED = np.array([[4, -1.5, 0], [-1.5, 150, 0.25], [0, 0.25, 2]])
BANNER = "%%MatrixMarket matrix coordinate real symmetric\n"
MTX = BANNER + "% Müller's café\n3 3 5\n1 1 4\n2 1 -1.5\n2 2 1.5e+02\n3 2 .25\n3 3 2.\n"
CSV = "4,-1.5,0\n-1.5,1.5e+02,0.25\n0,0.25,2\n"
HB = f"""{"A title, with 3 numbers":<72}KEY
{4:14}{1:14}{1:14}{2:14}{1:14}
RSA{3:25}{3:14}{5:14}{0:14}
(4I1)           (5I1)           (1P,3D10.3)         (3F4.1)
F{1:27}{0:14}
1356
12233
 4.000D 00-1.500D+00 1.500+002
 2.500d-01 2.000E+00
 1.0-2.010.0
"""


def read(content, name="matrix.txt", **options):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return dense(read_matrix(name, **options))


SAVED_AS = {
    "plain": str.encode,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf16": lambda text: text.encode("utf-16"),
    "utf16-be-no-bom": lambda text: text.encode("utf-16-be"),
    "cp1252": lambda text: text.encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "blank-lines": lambda text: "\n" + text.replace("\n", "\n \n"),
    "no-last-newline": lambda text: text.rstrip(),
    "ends-in-space": lambda text: text.rstrip() + " ",
    "ends-in-cr": lambda text: text.rstrip() + "\r",
    "upper": str.upper,
    "lower": str.lower,
    "unicode-minus": lambda text: text.replace("-1.5", "\u22121.5"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode()),
}


@pytest.mark.parametrize("saved", SAVED_AS)
@pytest.mark.parametrize(("name", "text"), [("A.MTX", MTX), ("A.CSV", CSV), ("A.RSA", HB)], ids=["mtx", "csv", "hb"])
def test_files_as_people_save_them(name, text, saved):
    np.testing.assert_array_equal(read(SAVED_AS[saved](text), name), EXPECTED)


@pytest.mark.parametrize(
    "text",
    [
        MTX.replace("e+02", "D+02"),
        MTX.replace(" 4\n", " +4\n"),
        MTX.replace(" ", "\t"),
        MTX.replace("3 3 5\n", "3 3 5\n% late\n").replace("2.\n", "2. % last\n"),
        MTX.replace("2 1 -", "1 2 -"),
        MTX.replace("3 3 5", "3 3 7") + "1 2 -1.5\n2 3 0.25\n",
        MTX.replace("3 3 5", "3 3 6").replace("1 1 4", "1 1 1\n1 1 3"),
        "%%MatrixMarket matrix array double symmetric\n3 3\n4\n-1.5\n0\n150\n.25\n2\n",
        CSV.replace(",", ";").replace(".", ","),
        CSV.replace(",", "\t").replace(".", ","),
        CSV.replace(",", "   ").replace(".", ","),
        CSV.replace(",", " ").replace("e+02", "D+02"),
        CSV.replace(",", ", ").replace("\n", ",,\n") + ",,,,\n",
        "sep=|\n" + CSV.replace(",", "|"),
        "Stiffness, 2024 run\n\na,b,c\n" + CSV,
        "Report,,,\n,,,\nname,a,b,c\nfirst,４,-1.5,0\nsecond,-1.5,150,0.25\nthird,0,0.25,2\n",
        "# written by numpy\n" + CSV,
        "name,a,b,c\nfirst,4,-1.5,0\nsecond,-1.5,150,0.25\nthird,0,0.25,2\n",
        "first,4,-1.5,0\nsecond,-1.5,150,0.25\nthird,0,0.25,2\n",
        ",0,1,2\n0,4,-1.5,0\n1,-1.5,150,0.25\n2,0,0.25,2\n",
        '"V1" "V2" "V3"\n"1" 4 -1.5 0\n"2" -1.5 150 0.25\n"3" 0 0.25 2\n',
        '"4","-1,5","0"\n"-1,5","150","0,25"\n"0","0,25","2"\n',
    ],
)
def test_spellings_of_one_matrix(text):
    np.testing.assert_array_equal(read(text), EXPECTED)


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("1,1\n1,2\n1,3\n", {}, [[1, 1], [1, 2], [1, 3]]),
        ("1,1\n1,2\n", {"decimal": ","}, [[1.1], [1.2]]),
        ("y\n1,05\n-0,5\n", {}, [[1.05], [-0.5]]),
        ("1.234,5;2\n3;4\n", {}, [[1234.5, 2], [3, 4]]),
        ('"1,234.5",2\n3,4\n', {}, [[1234.5, 2], [3, 4]]),
        ("1,234\t2\n3\t4\n", {"decimal": "."}, [[1234, 2], [3, 4]]),
        ("0,1\n2.5,3.5\n", {"header": True}, [[2.5, 3.5]]),
        ("0,1\n2.5,3.5\n", {"header": False}, [[0, 1], [2.5, 3.5]]),
        ("%%MatrixMarket matrix array real skew-symmetric\n2 2\n3\n", {}, [[0, -3], [3, 0]]),
        ("%%MatrixMarket matrix coordinate pattern general\n2 2 1\n2 1\n", {}, [[0, 0], [1, 0]]),
        ("%%MatrixMarket matrix coordinate integer general\n1 2 0\n", {}, [[0, 0]]),
        (HB, {"variable": "rhs"}, [[1], [-2], [10]]),
    ],
)
def test_particular_files(text, options, expected):
    np.testing.assert_array_equal(read(text, **options), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (MTX.replace("-1.5", "-1,5"), "line 5: '-1,5' is not a finite number"),
        (MTX.replace("-1.5", "nan"), "line 5: 'nan'"),
        (MTX.replace("-1.5", "1e999"), "line 5: .*too large"),
        (MTX.replace("-1.5", "1.5e"), "line 5"),
        (MTX.replace("-1.5", "1 2"), "line 5: expected 3"),
        (MTX.replace("-1.5", "1\0"), "line 5 holds a NUL"),
        (MTX.replace("real", "integer"), "line 5: -1.5 is not an integer"),
        (MTX.replace("real", "complex"), "complex"),
        (MTX.replace("3 2 .25", "4 2 .25"), "line 7: row index '4' is out of range"),
        (MTX.replace("3 2 .25", "3 0 .25"), "line 7: column index '0'"),
        (MTX.replace("3 3 5", "3 3 6") + "1 2 7\n", "line 5: .*mirror image implies 7"),
        (MTX.replace("3 3 5", "3 3 6"), "truncated.*line 8, after 5 of 6"),
        (MTX.replace("3 3 5", "3 3 4"), "line 8: there are more entries"),
        (MTX.replace("3 3 5", "3 4 5"), "line 3: .*symmetric"),
        (MTX.replace("3 3 5", "3 3 99999999999999"), "more than the file can hold"),
        (MTX.replace("3 3 5", "99999999999 99999999999 5"), "800 GB"),
        (BANNER, "truncated"),
        (CSV.replace("0.25\n", "\n"), "line 2, column 3: the cell is empty"),
        (CSV.replace("4,", ","), "line 1, column 1: the cell is empty"),
        (CSV.replace("4,", "x,"), "line 1, column 1: 'x'"),
        (CSV.replace("4,-1.5", "4,oops"), "line 1, column 2: 'oops'"),
        (CSV.replace("1.5e+02", "#DIV/0!"), "line 2, column 2"),
        (CSV.replace("1.5e+02", "NaN"), "line 2, column 2"),
        (CSV[:-3], "line 3 has 2 cell"),
        ("3 3\n" + CSV.replace(",", " "), "line 1 has 2 cell"),
        ("1,234\t2\n3\t4\n", "line 1: .*decimals or thousands"),
        ("1,5;2.5\n3;4\n", "line 1, column 2"),
        ("0,1\n2.5,3.5\n", "column numbers or data"),
        ("", "empty"),
        ("a,1,2\nb,3,4\nTotal,4,6\n", "line 3 is a summary row"),
        ("y\nabout 1.5\n2.5\n3.5\n", "line 2 has 2 cell"),
        ("a,b,c\n1,2,\n3,4,\n", "line 2, column 3: the cell is empty"),
        ("just some\nwords here\n", "no matrix"),
        (HB.replace("12233", "12243"), "line 7: 4 is out of range"),
        (HB.replace("1356", "1536"), "line 6: .*pointer"),
        (HB.replace("RSA", "CSA"), "complex"),
        (HB.replace("RSA", "RSE"), "elemental"),
        (HB[: HB.index(" 2.500")], "truncated"),
    ],
)
def test_broken_text(text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_entries_without_a_header_are_not_a_table():
    with pytest.raises(InputError, match="must be a header"):
        read(MTX.removeprefix(BANNER), "a.mtx")


def saved(writer):
    def write(matrix):
        file = io.BytesIO()
        writer(file, matrix)
        return file.getvalue()

    return write


def write_hb(file, matrix):
    text = io.StringIO()
    scipy.io.hb_write(text, sp.csc_array(matrix))
    file.write(text.getvalue().encode())


def write_v73(file, matrix):
    with h5py.File(file, "w", userblock_size=512) as root:
        problem, csc = root.create_group("Problem"), sp.csc_array(matrix)
        problem.attrs["MATLAB_class"] = np.bytes_("struct")
        group = problem.create_group("A")
        group.attrs["MATLAB_sparse"] = matrix.shape[0]
        group["data"], group["ir"], group["jc"] = csc.data, csc.indices.astype("u8"), csc.indptr.astype("u8")


def write_tar(file, matrix):
    with tarfile.open(fileobj=file, mode="w:gz") as archive:
        for name, content in (("m/m_b.mtx", matrix[:, :1]), ("../m.mtx", sp.coo_array(matrix))):
            data, member = saved(scipy.io.mmwrite)(content), tarfile.TarInfo(name)
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))


WRITERS = {
    "coordinate.mtx": saved(lambda file, matrix: scipy.io.mmwrite(file, sp.coo_array(matrix))),
    "array.mtx": saved(scipy.io.mmwrite),
    "a.rua": saved(write_hb),
    "a.csv": saved(lambda file, matrix: np.savetxt(file, matrix, delimiter=",")),
    "a.txt": saved(np.savetxt),
    "a.npy": saved(np.save),
    "dense.npz": saved(np.savez_compressed),
    **{
        f"{kind}.npz": saved(lambda file, matrix, kind=kind: sp.save_npz(file, sp.coo_array(matrix).asformat(kind)))
        for kind in ("csr", "csc", "coo", "dia", "bsr")
    },
    "v6.mat": saved(lambda file, matrix: scipy.io.savemat(file, {"K": matrix, "title": "text", "n": 3})),
    "sparse.mat": saved(
        lambda file, matrix: scipy.io.savemat(file, {"Problem": {"name": "x", "A": sp.csc_array(matrix)}})
    ),
    "v7.mat": saved(lambda file, matrix: scipy.io.savemat(file, {"K": sp.csc_array(matrix)}, do_compression=True)),
    "v73.mat": saved(write_v73),
    "a.tar.gz": saved(write_tar),
}


def random_matrix(rng):
    shape = rng.integers(2, 9, 2)
    matrix = rng.standard_normal(shape) * 10.0 ** rng.integers(-30, 30, shape) * (rng.random(shape) < 0.6)
    matrix[0, 0] = 1.5
    return matrix


@pytest.mark.parametrize("name", WRITERS)
def test_round_trips(name):
    rng = np.random.default_rng(0)
    for _ in range(15):
        matrix = random_matrix(rng)
        np.testing.assert_array_equal(read(WRITERS[name](matrix), name), matrix)
    assert [path.name for path in Path().iterdir()] == [name]


@pytest.mark.parametrize("name", WRITERS)
def test_damage_gives_a_matrix_or_an_input_error(name):
    rng, refused = np.random.default_rng(1), 0
    for trial in range(120):
        matrix = random_matrix(rng)
        data = bytearray(WRITERS[name](matrix))
        place = rng.integers(len(data))
        if trial % 3 == 0:
            del data[place:]
        else:
            data[place : place + trial % 3 - 1] = rng.bytes(1)
        try:
            found = read(bytes(data), name)
        except InputError:
            refused += 1
            continue
        if name.endswith((".npz", ".gz", "v7.mat")):  # these have checksums
            np.testing.assert_array_equal(found, matrix)
        elif name.endswith(".mtx") and found.shape == matrix.shape:  # one changed byte can move one entry
            assert (found != matrix).sum() <= 2
    assert refused > 30


def test_a_damaged_line_is_named_in_whichever_piece_it_lies(monkeypatch):
    monkeypatch.setattr(parsing, "PIECE", 100)
    rng, head = np.random.default_rng(0), "%%MatrixMarket matrix coordinate real general\n60 60 60\n"
    for _ in range(60):
        lines = [f"{k} {k} -4.5e+06" for k in range(1, 61)]
        k, place = rng.integers(60), rng.integers(12)
        lines[k] = lines[k][:place] + rng.choice(list("x,;#")) + lines[k][place + 1 :]
        with pytest.raises(InputError, match=f"line {k + 3}:"):
            read(head + "\n".join(lines))


def test_matrix_market_accepts_exactly_what_python_calls_a_number():
    for length in range(1, 5):
        for word in map("".join, itertools.product("1.e-+", repeat=length)):
            content = f"%%MatrixMarket matrix array real general\n1 1\n{word}\n"
            try:
                expected = float(word)
            except ValueError:
                with pytest.raises(InputError, match="line 3"):
                    read(content)
            else:
                assert read(content) == expected, word


def test_variables():
    scipy.io.savemat("a.mat", {"K": np.eye(2), "M": 2 * np.eye(2), "Z": 1j * np.eye(2)})
    np.testing.assert_array_equal(read_matrix("a.mat", "M"), 2 * np.eye(2))
    for variable, message in (
        (None, r"several variables \(K, M, Z\)"),
        ("Z", "complex"),
        ("Q", "no numeric variable 'Q'"),
    ):
        with pytest.raises(InputError, match=message):
            read_matrix("a.mat", variable)
    np.testing.assert_array_equal(read(WRITERS["a.tar.gz"](EXPECTED), variable="rhs"), EXPECTED[:, :1])


@pytest.mark.parametrize("version", [2, 3])
def test_zarr(version):
    zarr.create_array("a.zarr", data=EXPECTED, chunks=(2, 2), zarr_format=version)
    np.testing.assert_array_equal(read_matrix("a.zarr").compute(), EXPECTED)
    next(path for path in Path("a.zarr").rglob("*0") if path.is_file()).write_bytes(b"damaged")
    with pytest.raises(InputError, match="chunk is damaged"):
        read_matrix("a.zarr").compute()


def test_nothing_is_unpickled_or_followed_out_of_the_file():
    import numcodecs

    np.save("a.npy", np.array([{}], dtype=object))
    np.savez("a.npz", np.array([{}], dtype=object))
    zarr.create_array("a.zarr", shape=(2, 2), dtype=float, zarr_format=2, compressors=numcodecs.Pickle())
    for name in ("a.npy", "a.npz", "a.zarr"):
        with pytest.raises(InputError, match="pickle"):
            read_matrix(name)
    Path("other.bin").write_bytes(np.ones(4).tobytes())
    with h5py.File("a.mat", "w") as file:
        file.create_dataset("A", (2, 2), "f8", external=[("other.bin", 0, 32)]).attrs["MATLAB_class"] = "double"
    with pytest.raises(InputError, match="another file"):
        read_matrix("a.mat")


def test_expansion_and_absurd_sizes_are_refused():
    zeros = np.zeros((500, 500))
    for name in ("dense.npz", "a.tar.gz"):
        with pytest.raises(InputError, match="limit of 1 kB"):
            read(WRITERS[name](zeros), name, max_bytes=1000)
    scipy.io.savemat("a.mat", {"A": zeros}, do_compression=True)
    with pytest.raises(InputError, match="2 MB, over the limit"):
        read_matrix("a.mat", max_bytes=10**6)
    with pytest.raises(InputError, match="limit of 256 MB"):
        read(gzip.compress(b"0" * 10**7) * 30)
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)})
    with zipfile.ZipFile("a.npz", "w") as archive:
        archive.writestr("A.npy", header.getvalue())
    for content in (header.getvalue(), Path("a.npz").read_bytes()):
        with pytest.raises(InputError, match="truncated"):
            read(content)


def test_every_public_file(data):
    refused = {"lap_25.pse": "elemental", "m_05_05_cch.mtx": "complex"}
    for path in (path for path in data.glob("*/*") if path.parent.name != "nist"):  # listed by their designs
        if message := refused.get(path.name) or (
            path.name.startswith(("sparse_v", "struct_v")) and "several variables"
        ):
            with pytest.raises(InputError, match=message):
                read_matrix(path)
            continue
        matrix = read_matrix(path)
        listed = next(
            line.split("\t")[1] for line in (data / "SOURCES.tsv").read_text().splitlines() if f"/{path.name}\t" in line
        )
        assert "x".join(map(str, matrix.shape)) == listed
        if ".mtx" in path.name and "jumbled" not in path.name:  # SciPy refuses its late comment
            assert abs(matrix - scipy.io.mmread(path)).max() == 0


@pytest.mark.parametrize(
    ("first", "second", "variable"),
    [
        ("formats/bcsstk01.rsa", "formats/bcsstk01.rb", None),
        ("formats/can_24.psa", "formats/can___24.mtx", None),
        ("formats/west0067.rua", "formats/west0067_jumbled.mtx", None),
        ("lsq/ash219.mat", "formats/ash219.mtx", None),
        ("lsq/illc1850.mat", "lsq/illc1850.mtx.gz", None),
        ("lsq/illc1850.rra", "lsq/illc1850.mtx.gz", None),
        ("lsq/well1850.rra", "lsq/well1850.mtx.gz", None),
        ("lsq/well1850.rra", "lsq/well1850_rhs1.mtx.gz", "rhs"),
        ("lsq/illc1850.mat", "lsq/illc1850_rhs1.mtx.gz", "rhs"),
    ],
)
def test_copies_in_different_formats_agree(data, first, second, variable):
    np.testing.assert_allclose(dense(read_matrix(data / first, variable)), dense(read_matrix(data / second)), rtol=1e-9)


@pytest.mark.parametrize("version", ["6", "7", "7.3"])
def test_matlab_versions_agree_with_scipy(data, version):
    expected = scipy.io.loadmat(data / "formats/sparse_v7.mat")
    for name in ("sparse_empty", "sparse_eye", "sparse_logical", "sparse_random", "sparse_zeros"):
        np.testing.assert_array_equal(
            dense(read_matrix(data / f"formats/sparse_v{version}.mat", name)), dense(expected[name])
        )
    with pytest.raises(InputError, match="complex"):
        read_matrix(data / f"formats/sparse_v{version}.mat", "sparse_complex")


def test_a_tables_rows_are_each_looked_at_only_a_few_times(monkeypatch):
    from dmincos.io import tables

    looks, width = [], tables.width_of
    monkeypatch.setattr(tables, "width_of", lambda row: looks.append(1) or width(row))
    np.savetxt("column.txt", np.arange(500.0))
    assert read_matrix("column.txt").sum() == 124_750 and 0 < len(looks) < 5000
