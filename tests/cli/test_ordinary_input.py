"""Input as other programs write it: read as what it means, or refused."""

from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
import zarr
from oracles import dense, residual
from scipy.sparse.linalg import LinearOperator

import dmincos
from dmincos import InputError, gallery, read_matrix

A = np.array([[4, -1.5, 0], [-1.5, 150, 0.25], [0, 0.25, 2]])


def test_masks_are_never_ignored():
    masked = da.ma.masked_equal(da.from_array(np.array([[2.0, 1], [1, 2]])), 1)
    for call in (
        lambda: dmincos.inverse(masked),
        lambda: dmincos.gram_inverse(masked),
        lambda: dmincos.inverse(np.eye(2), x0=masked),
        lambda: dmincos.lstsq(np.eye(2), masked[0]),
        lambda: dmincos.inverse(list(masked.compute())),
    ):
        with pytest.raises(InputError, match="masked"):
            call()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("version", [2, 3])
def test_arrays_packed_by_xarray(version):
    xarray = pytest.importorskip("xarray")
    packing = {"dtype": "int16", "scale_factor": 0.25, "add_offset": 10.0, "_FillValue": -9999}
    for name, values in (("whole", A), ("gaps", np.where(A == 0, np.nan, A))):
        table = xarray.Dataset({"A": (("i", "j"), values)}, {"i": [1, 2, 3]})
        table.to_zarr(name, zarr_format=version, encoding={"A": packing})
    np.testing.assert_array_equal(read_matrix("whole"), A)
    assert residual(A, dmincos.inverse(zarr.open_array("whole/A")).X) < 1e-6
    with pytest.raises(InputError, match="missing entries"):
        dmincos.inverse(read_matrix("gaps", "A"))


def test_a_nested_zarr_array():
    group = zarr.open_group("all.zarr")
    group.create_group("run").create_array("A", data=A)
    group.create_array("other", data=np.eye(2))
    np.testing.assert_array_equal(read_matrix("all.zarr", "run/A"), A)


def test_a_zarr_array_is_judged_before_it_is_loaded():
    zarr.create_array("huge.zarr", shape=(400_000, 400_000), chunks=(2000, 2000), dtype="f8")
    with pytest.raises(InputError, match="1.28 TB"):
        dmincos.inverse_diagonal(read_matrix("huge.zarr"))
    with pytest.raises(InputError, match="over the limit"):
        read_matrix("huge.zarr", max_bytes=10**9)


@pytest.mark.parametrize("layout", ["DOK", "COO", "GCXS"])
def test_arrays_of_the_sparse_package(layout):
    matrix = getattr(pytest.importorskip("sparse"), layout).from_numpy(A)
    assert residual(A, dmincos.inverse(matrix).X) < 1e-6


@pytest.mark.parametrize("wrap", [np.asarray, sp.csr_array, lambda matrix: da.from_array(matrix, 20)])
def test_asymmetry_from_rounding(wrap):
    noise = np.random.default_rng(0).uniform(-4e-7, 4e-7, (50, 50))
    for matrix in dmincos.inverse(gallery.lehmer(50), scaling="jacobi").X.compute(), gallery.lehmer(50) + noise:
        result, exact = dmincos.inverse(wrap(matrix)), np.linalg.inv(matrix)
        assert np.linalg.norm(result.X.compute() - exact) <= (result.error_bound + 1e-12) * np.linalg.norm(exact)
        assert result.residual == pytest.approx(residual(matrix, result.X), rel=0.02, abs=1e-11)


@pytest.mark.parametrize("name", ["dense.mat", "sparse.npz"])
def test_float32_keeps_its_tolerance(name):
    single = (A + np.triu(np.full((3, 3), 1.5e-5), 1)).astype(np.float32)
    scipy.io.savemat("dense.mat", {"A": single})
    sp.save_npz("sparse.npz", sp.csr_array(single))
    assert residual(single, dmincos.inverse(read_matrix(name)).X) < 1e-6


def test_an_operator_that_computes_in_float32():
    single = (gallery.lehmer(20) + 3 * np.eye(20)).astype(np.float32)
    operator = LinearOperator((20, 20), lambda v: single @ v.astype(np.float32), dtype=np.float64)
    assert residual(single, dmincos.inverse(operator, rtol=1e-4).X) < 1e-4


@pytest.mark.parametrize(
    ("form", "field"),
    [("(3(1PE20.12))", "{:20.12E}"), ("(3(1X,E20.12))", " {:20.12E}"), ("(1P,3(2X,1(D9.2E2)))", "  {:9.2E}")],
)
def test_fortran_formats_with_groups_and_skips(form, field):
    values = ["".join(map(field.format, line)) for line in ([4, -1.5, 150], [0.25, 2])]
    lines = ["title", "4 1 1 2", "RSA 3 3 5 0", f"(4I2) (5(1X,I1)) {form}", " 1 3 5 6", " 1 2 2 3 3", *values]
    Path("a.rsa").write_text("\n".join(lines))
    np.testing.assert_array_equal(dense(read_matrix("a.rsa")), A)
    Path("a.rsa").write_text("\n".join(lines)[:-1])
    with pytest.raises(InputError, match="truncated"):
        read_matrix("a.rsa")


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_what_scipy_writes(dtype):
    scipy.io.hb_write("a.rua", sp.csc_array(-A.astype(dtype)))
    np.testing.assert_array_equal(dense(read_matrix("a.rua")), -A)
    counts = np.array([[3, 1], [0, 2**40]], np.uint64)
    for matrix in (counts, sp.coo_array(counts)):
        scipy.io.mmwrite("a.mtx", matrix)
        np.testing.assert_array_equal(dense(read_matrix("a.mtx")), counts)


@pytest.mark.parametrize("name", ["a.mat", "a.npz"])
def test_bytes_count_at_the_size_they_expand_to(name):
    scipy.io.savemat("a.mat", {"A": np.ones((300, 300), np.uint8)}, do_compression=True)
    np.savez_compressed("a.npz", A=np.ones((300, 300), np.uint8))
    with pytest.raises(InputError, match="720 kB, over the limit"):
        read_matrix(name, max_bytes=200_000)
