import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import dmincos
from dmincos import InputError, gallery
from dmincos.runners.local import LocalRunner


def spoiled(value):
    matrix = gallery.lehmer(6)
    matrix[4, 1] = value
    return matrix


@pytest.mark.parametrize("wrap", [np.asarray, sp.csr_array, lambda matrix: da.from_array(matrix, 4)])
@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (np.ones((3, 2)), "square"),
        (np.zeros((0, 0)), "empty"),
        (np.eye(2) * 1j, "complex"),
        (spoiled(np.nan), r"\[4, 1\] is NaN"),
        (spoiled(-np.inf), r"\[4, 1\] is Inf"),
        (spoiled(0.41), r"not symmetric: A\[1, 4\] = 0.4 but A\[4, 1\] = 0.41"),
        (spoiled(0.41) * 1e-100, "not symmetric"),
        (np.eye(2) * 1e-300, "limits of float64"),
    ],
)
def test_bad_matrices(matrix, message, wrap):
    with pytest.raises(InputError, match=message):
        dmincos.inverse(wrap(matrix))


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (np.tril(gallery.lehmer(4)), "only its lower triangle"),
        (sp.triu(gallery.poisson2d(4)), "only its upper triangle"),
        (aslinearoperator(spoiled(0.5)), "not symmetric"),
        (aslinearoperator(spoiled(np.nan)), "finite"),
        (np.ones(3), "2-D"),
        ([[1, 2], [3]], "rectangular"),
        (np.array([["a"]]), "real numbers"),
        (None, "real numbers"),
        ("matrix.mtx", "read_matrix"),
        (np.ma.masked_equal(np.eye(2), 0), "masked"),
    ],
)
def test_things_that_are_not_spd_matrices(matrix, message):
    with pytest.raises(InputError, match=message):
        dmincos.inverse(matrix)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (np.ones((2, 3)), "tall"),
        (np.full((3, 2), 1e200), "overflows"),
        (LinearOperator((3, 2), lambda v: np.ones(3)), "rmatvec"),
    ],
)
def test_bad_tall_matrices(matrix, message):
    with pytest.raises(InputError, match=message):
        dmincos.gram_inverse(matrix)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "newton"}, "method must be one of conjugate"),
        ({"rtoll": 1}, "did you mean 'rtol'"),
        *(({"rtol": value}, "rtol") for value in (0, -1, np.nan, np.inf, "1e-6")),
        ({"merit_tol": 0}, "merit_tol"),
        ({"maxiter": 1.5}, "maxiter"),
        ({"seed": -1}, "seed"),
        ({"chunks": 0}, "chunks"),
        ({"chunks": "lots"}, "chunks"),
        ({"traces": "fast"}, "traces"),
        ({"scaling": True}, "scaling"),
        ({"callback": 3}, "callable"),
        ({"check": "no"}, "True or False"),
        ({"x0": np.eye(3)}, "x0 must be an array of shape"),
        ({"x0": np.full((8, 8), np.nan)}, "x0 must be finite"),
        ({"out": "missing/x.zarr"}, "does not exist"),
        ({"out": "x.npy"}, "Zarr"),
        ({"out": "x.zarr", "checkpoint": "x.zarr"}, "separate"),
        ({"traces": "sampled", "x0": np.eye(8)}, "not a polynomial"),
        ({"traces": "sampled", "symmetrize": True}, "whole iterate"),
        ({"traces": "sampled", "checkpoint": "c"}, "no iterate to checkpoint"),
    ],
)
def test_bad_options_are_refused_before_any_computing(options, message):
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")), pytest.raises(InputError, match=message):
        dmincos.inverse(da.eye(8, chunks=4), **options)


@pytest.mark.parametrize(
    "make",
    [
        lambda: dmincos.Random(eta=1),
        lambda: dmincos.ABBmin(tau=0),
        lambda: dmincos.ABBmin(memory=-1),
        lambda: dmincos.Stea2(mcol=5),
        lambda: dmincos.Stea1(ncycle=0),
        lambda: gallery.poisson2d(0),
    ],
)
def test_bad_settings(make):
    with pytest.raises(InputError, match="must be"):
        make()


def test_a_result_too_large_for_memory():
    with pytest.raises(InputError, match=r"takes 8 TB.*out="):
        dmincos.inverse(sp.eye_array(10**6))
    with pytest.raises(InputError, match="exact traces hold 2 iterates"):
        dmincos.inverse(sp.eye_array(10**6), method="mincos", out="x.zarr")


def test_a_dask_matrix_too_large_for_a_worker_is_never_gathered(force, never_gathered):
    A = da.from_array(np.eye(150) + gallery.lehmer(150) / 100, 40)
    force(runner=LocalRunner(dask.threaded.get, memory=2e5))
    result = dmincos.inverse(A)
    assert result.traces == "exact" and result.X.numblocks == (3, 3)
    np.testing.assert_allclose(result.X.compute() @ A.compute(), np.eye(150), atol=1e-6)
    with pytest.raises(InputError, match="own copy of A"):
        dmincos.inverse(A, traces="sampled")
    with pytest.raises(InputError, match="own copy of A"):
        dmincos.inverse_diagonal(A)
