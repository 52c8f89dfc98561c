"""Refusals about stores, files, options, memory and workers. Each one's advice is followed, and the call then works."""

import re
import shutil
from contextlib import contextmanager
from pathlib import Path

import dask
import dask.array as da
import dask.threaded
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
from dask.utils import parse_bytes
from distributed import Client
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import dmincos
from dmincos import ClusterError, InputError, gallery
from dmincos.context import Context
from dmincos.runners.local import LocalRunner

A = gallery.poisson2d(6)
Z = np.linalg.inv(A.toarray())
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}


@contextmanager
def advising(pattern, kind=InputError):
    """Expects a refusal with this advice. Afterwards the list holds the pattern's groups."""
    with pytest.raises(kind, match=pattern) as refusal:
        yield (groups := [])
    groups += re.search(pattern, str(refusal.value)).groups()


def with_memory(size):
    return Context.overriding(runner=LocalRunner(dask.threaded.get, memory=size))


def is_inverse(result):
    return np.allclose(result.X, Z, atol=1e-5)


def interrupt(step):
    if step.iteration > 3:
        raise KeyboardInterrupt


def test_a_finished_store():
    dmincos.inverse(2 * A, out="x.zarr")
    with advising(r"pass --overwrite \(overwrite=True\)"):
        dmincos.inverse(A, out="x.zarr")
    assert is_inverse(dmincos.inverse(A, out="x.zarr", overwrite=True))


@pytest.mark.parametrize("remedy", ["move that", "choose another path"])
def test_a_store_with_a_file_of_the_callers(remedy):
    dmincos.inverse(2 * A, out="x.zarr")
    Path("x.zarr/notes.txt").write_text("mine")
    with advising(remedy):
        dmincos.inverse(A, out="x.zarr", overwrite=True)
    if remedy == "move that":
        shutil.move("x.zarr/notes.txt", ".")
    assert is_inverse(dmincos.inverse(A, out="x.zarr" if remedy == "move that" else "y.zarr", overwrite=True))


@pytest.mark.parametrize("remedy", [{"overwrite": True}, {"checkpoint": "other"}])
def test_another_runs_checkpoint(remedy):
    options = {"method": "mincos", "checkpoint": "state", "checkpoint_every": 2}
    with pytest.raises(KeyboardInterrupt):
        dmincos.inverse(A + sp.eye_array(36), callback=interrupt, **options)
    with advising(r"Choose another path, or pass --overwrite \(overwrite=True\)"):
        dmincos.inverse(A, **options)
    assert is_inverse(dmincos.inverse(A, **options | remedy))


def test_outputs_of_the_command_that_exist(cli):
    scipy.io.mmwrite("a.mtx", A)
    pd.DataFrame(A.toarray(), *[[f"u{k}" for k in range(36)]] * 2).to_csv("named.csv")
    Path("v.csv").write_text("mine")
    Path("x.npy.labels.csv").write_text("mine")
    for command in ("diagonal", "a.mtx", "-o", "v.csv"), ("invert", "named.csv", "-o", "x.npy"):
        code, _, err = cli(*command)
        assert code == 2 and "pass --overwrite" in err
        assert cli(*command, "--overwrite")[0] == 0


def test_a_file_over_the_limit(cli):
    scipy.io.mmwrite("a.mtx", A)
    code, _, err = cli("diagonal", "a.mtx", "--max-bytes", "100")
    assert code == 2 and "raise --max-bytes" in err
    assert cli("diagonal", "a.mtx", "--max-bytes", "100000")[0] == 0


def test_a_file_in_another_encoding():
    Path("a.csv").write_text(",Žofie,Łucja\nŽofie,2,1\nŁucja,1,2\n", "cp1250")
    with advising("pass the file's own encoding"):
        dmincos.read_matrix("a.csv", encoding="utf-8")
    assert dmincos.read_matrix("a.csv", encoding="cp1250").tolist() == [[2, 1], [1, 2]]


FIT = dmincos.factorize(A)
WIDER = A + 0.01 * sp.eye_array(36, k=9) + 0.01 * sp.eye_array(36, k=-9)
SKEW = A + 1e-3 * sp.eye_array(36, k=1)
NAMED = pd.DataFrame(A.toarray(), *[[f"u{k}" for k in range(36)]] * 2)
Y = np.cos(np.arange(36))
# The advice, the call that gets it, and the call that follows it.
OPTIONS = {
    "Use traces='exact'": (
        lambda: dmincos.inverse(A, x0=Z, traces="sampled"),
        lambda: dmincos.inverse(A, x0=Z, traces="exact"),
    ),
    "use inverse": (lambda: dmincos.inverse_diagonal(A, traces="exact"), lambda: dmincos.inverse(A, traces="exact")),
    r"pass \(A \+ A.T\) / 2": (lambda: dmincos.inverse(SKEW), lambda: dmincos.inverse((SKEW + SKEW.T) / 2)),
    "use gram_inverse": (lambda: dmincos.inverse(SKEW), lambda: dmincos.gram_inverse(SKEW)),
    "end it in .zarr": (lambda: dmincos.inverse(A, out="x.npy"), lambda: dmincos.inverse(A, out="x.zarr")),
    r"use factorize\(B, gram=True\)": (
        lambda: dmincos.gram_inverse(FIT),
        lambda: dmincos.gram_inverse(dmincos.factorize(A, gram=True)),
    ),
    "Make like from a matrix that stores every entry": (
        lambda: dmincos.factorize(WIDER, like=FIT),
        lambda: dmincos.factorize(A, like=dmincos.factorize(WIDER)),
    ),
    "Use preconditioner": (
        lambda: dmincos.sparse_inverse(aslinearoperator(A)),
        lambda: dmincos.preconditioner(aslinearoperator(A)),
    ),
    "pass one, as a sparse matrix": (
        lambda: dmincos.inverse_entries(aslinearoperator(A)),
        lambda: dmincos.inverse_entries(aslinearoperator(A), A),
    ),
    "leave out the labels of one": (
        lambda: dmincos.solve(NAMED, pd.Series(Y, [f"v{k}" for k in range(36)])),
        lambda: dmincos.solve(NAMED, Y),
    ),
    "give positions": (lambda: dmincos.inverse_block(A, ["u1"]), lambda: dmincos.inverse_block(A, [1])),
    "pass their reciprocals as weights": (
        lambda: dmincos.lstsq(A[:, :9], Y, covariance=2 + Y),
        lambda: dmincos.lstsq(A[:, :9], Y, weights=1 / (2 + Y)),
    ),
    "pass the matrix": (
        lambda: dmincos.preconditioner(dmincos.factorize(A, constraints=np.ones(36))),
        lambda: dmincos.preconditioner(A),
    ),
}


@pytest.mark.parametrize("advice", OPTIONS)
def test_options_that_do_not_go_together(advice):
    refused, advised = OPTIONS[advice]
    with advising(advice):
        refused()
    assert getattr(advised(), "converged", True)


def test_the_memory_that_a_factor_asks_for_is_enough():
    large = gallery.poisson3d(22)
    with with_memory(3e6), advising(r"Find (.+?) of memory") as size:
        dmincos.factorize(large)
    with with_memory(parse_bytes(size[0])):
        assert np.isfinite(dmincos.factorize(large).logdet)


@pytest.mark.slow
def test_the_workers_that_a_factor_asks_for_are_enough():
    large = gallery.poisson3d(22)
    with with_memory(3e6), advising("use workers, which spill to disk"):
        dmincos.factorize(large)
    with Client(n_workers=1, memory_limit="1GB", **LOOPBACK):
        assert np.isfinite(dmincos.factorize(large).logdet)


@pytest.mark.slow
def test_what_does_not_fit_one_worker_goes_to_disk():
    large = sp.diags_array([-1.0, 4, -1], offsets=[-1, 0, 1], shape=(9000, 9000), format="csr")
    with Client(n_workers=1, memory_limit="600MB", **LOOPBACK):
        with advising("Use inverse with out="):
            dmincos.inverse_block(large, np.arange(9000))
        with advising("out="):
            dmincos.inverse(large)
        assert dmincos.inverse(large, out="x.zarr").converged


@pytest.mark.slow
def test_a_scheduler_without_workers():
    with Client(n_workers=0, **LOOPBACK) as client:
        with dask.config.set({"dmincos.timeout": 0.5}), advising("Start some with `dask worker", ClusterError):
            dmincos.inverse(A)
        client.cluster.scale(1)
        assert is_inverse(dmincos.inverse(A))


@pytest.mark.slow
def test_an_operator_that_cannot_reach_the_workers():
    with open(__file__) as unpicklable, Client(n_workers=1, **LOOPBACK):
        held = (line for line in unpicklable)
        operator = LinearOperator(A.shape, lambda x: (held, A @ x)[1], dtype=float)
        with advising("Build it from plain arrays and functions, or run on threads"):
            dmincos.inverse_diagonal(operator)
        assert dmincos.inverse_diagonal(aslinearoperator(A)).converged
        with dask.config.set(scheduler="threads"):
            assert dmincos.inverse_diagonal(operator).converged


@pytest.mark.slow
def test_a_result_whose_client_has_closed():
    with Client(n_workers=1, **LOOPBACK):
        lost, stored = (dmincos.inverse(da.from_array(A.toarray()), out=out) for out in (None, "x.zarr"))
        computed = lost.X.compute()
    with advising("Compute it while the client is open, or pass out=", ClusterError):
        lost.X.compute()
    assert is_inverse(stored) and np.allclose(computed, Z, atol=1e-5)
