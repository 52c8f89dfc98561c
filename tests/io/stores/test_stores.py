import errno
import json
import re
import shutil
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
import zarr
from oracles import dense, residual

import dmincos
from dmincos import InputError, gallery
from dmincos.io.stores.describing import describe_store

A = gallery.poisson2d(13)


class Stop(Exception):
    pass


def stop_at(count):
    def callback(step):
        if step.iteration == count:
            raise Stop

    return callback


@pytest.fixture
def disk(monkeypatch):
    """Counts block writes, and is full once `room` of them are done."""

    class Disk:
        room, writes = np.inf, 0

    write = zarr.Array.__setitem__

    def counted(self, where, block):
        if Disk.writes >= Disk.room:
            raise OSError(errno.ENOSPC, "No space left on device")
        Disk.writes += 1
        write(self, where, block)

    monkeypatch.setattr(zarr.Array, "__setitem__", counted)
    with dask.config.set(scheduler="synchronous"):
        yield Disk


@pytest.mark.parametrize("options", [{}, {"traces": "exact"}, {"symmetrize": True}])
def test_out_is_a_plain_zarr_array_with_a_certificate(options):
    result = dmincos.inverse(A, out="x.zarr", chunks=50, **options)
    stored = zarr.open("x.zarr", mode="r")
    assert (
        residual(A, stored[:]) == pytest.approx(stored.attrs["dmincos"]["residual"]) == pytest.approx(result.residual)
    )
    np.testing.assert_array_equal(da.from_zarr("x.zarr").compute(), result.X.compute())
    assert stored.attrs["dmincos"]["format_version"] == 1
    assert [path.name for path in Path().iterdir()] == ["x.zarr"]


def test_tall_blocks_are_cut_into_aligned_chunks():
    big = gallery.wathen(28)
    dmincos.inverse(big, out="x.zarr", chunks=300, symmetric=True)
    assert residual(big, zarr.open("x.zarr", mode="r")[:]) < 1e-5


@pytest.mark.parametrize("factor", [False, True])
def test_a_full_disk_leaves_a_sweep_that_resumes(disk, factor):
    disk.room = 3
    with pytest.raises(InputError, match="No space left.*resumes"):
        dmincos.inverse(A, out="x.zarr", chunks=20, factor=factor)
    assert not Path("x.zarr").exists()
    assert describe_store(Path("x.zarr")) == {"state": "unfinished", "n": 169, "blocks_written": 3, "blocks": 9}
    with pytest.raises(InputError, match="unfinished"):
        dmincos.read_matrix("x.zarr")
    for other, options in ((2 * A, {}), (A, {"rtol": 1e-3}), (A, {"factor": not factor})):
        with pytest.raises(InputError, match="another matrix or with other options"):
            dmincos.inverse(other, out="x.zarr", **options)
    disk.room = np.inf
    resumed = dmincos.inverse(A, out="x.zarr")
    assert disk.writes == 9 and resumed.factored == factor
    undisturbed = dmincos.inverse(A, factor=factor, chunks=20)
    np.testing.assert_array_equal(resumed.X.compute(), undisturbed.X.compute())
    assert resumed.residual == pytest.approx(undisturbed.residual)


def test_a_block_that_did_not_reach_the_disk_is_redone(disk):
    disk.room = 3
    with pytest.raises(OSError):
        dmincos.inverse(A, out="x.zarr", chunks=20)
    next(Path().glob("x.zarr.partial/*/X/c/0/*")).write_bytes(b"")
    disk.room = np.inf
    assert residual(A, dmincos.inverse(A, out="x.zarr").X) < 1e-6 and disk.writes == 10


def test_a_result_is_replaced_only_on_request_and_only_by_a_complete_one(disk):
    old = dmincos.inverse(A, out="x.zarr", chunks=20).X.compute()
    with pytest.raises(InputError, match="--overwrite"):
        dmincos.inverse(2 * A, out="x.zarr")
    with pytest.raises(dmincos.ConvergenceError) as caught:
        dmincos.inverse(2 * A, out="x.zarr", overwrite=True, maxiter=3, factor=False)
    assert residual(2 * A, caught.value.result.X) == pytest.approx(caught.value.result.residual)
    disk.room = disk.writes + 2
    with pytest.raises(OSError, match="No space"):
        dmincos.inverse(2 * A, out="x.zarr", overwrite=True, chunks=20)
    np.testing.assert_array_equal(zarr.open("x.zarr")[:], old)
    disk.room = np.inf
    assert residual(2 * A, dmincos.inverse(2 * A, out="x.zarr", overwrite=True).X) < 1e-6


def test_an_unconverged_result_is_stored_as_such_when_asked_for():
    for name, matrix in (("slow.zarr", A), ("singular.zarr", np.ones((4, 4)))):
        result = dmincos.inverse(matrix, out=name, maxiter=3, check=False, factor=matrix is not A)
        assert not zarr.open(name).attrs["dmincos"]["converged"]
        assert residual(matrix, zarr.open(name)[:]) == pytest.approx(result.residual)


@pytest.mark.parametrize("option", ["out", "checkpoint"])
def test_other_peoples_folders_are_never_replaced(option):
    Path("mine").mkdir()
    Path("mine/notes.txt").write_text("keep")
    with pytest.raises(InputError, match="choose another path"):
        dmincos.inverse(A, overwrite=True, **{option: "mine"})
    assert [path.name for path in Path("mine").iterdir()] == ["notes.txt"]


def test_too_little_disk_is_refused_at_once(monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: type("Usage", (), {"free": 1000}))
    with pytest.raises(InputError, match="needs 228 kB more"):
        dmincos.inverse(A, out="x.zarr")
    assert not list(Path().iterdir())


def test_two_runs_cannot_share_a_path():
    def second_run(_):
        with pytest.raises(InputError, match="another run is writing"):
            dmincos.inverse(A, out="x.zarr")

    assert dmincos.inverse(A, out="x.zarr", callback=second_run).converged


@pytest.mark.parametrize("method", ["conjugate", "random", "abbmin", "stea1", "stea2"])
@pytest.mark.parametrize("tiled", [False, True])
def test_a_checkpoint_resumes_exactly(method, tiled):
    matrix = da.from_array(dense(A), 100) if tiled else A
    options = {"method": method, "traces": "exact", "chunks": 100, "maxiter": 20, "check": False}
    undisturbed = dmincos.inverse(matrix, **options)
    options |= {"checkpoint": "state", "checkpoint_every": 7}
    with pytest.raises(Stop):
        dmincos.inverse(matrix, callback=stop_at(17), **options)
    seen = []
    resumed = dmincos.inverse(matrix, callback=lambda step: seen.append(step.iteration), **options)
    assert seen == list(range(15, 21))
    np.testing.assert_allclose(resumed.history.merit, undisturbed.history.merit, rtol=1e-12)
    np.testing.assert_allclose(resumed.X.compute(), undisturbed.X.compute(), atol=1e-13)
    assert len(list(Path("state").glob("state-*"))) == 1


def test_a_checkpoint_goes_on_to_a_tighter_tolerance_but_not_to_another_problem():
    loose, seen = dmincos.inverse(A, rtol=1e-2, checkpoint="state"), []
    tight = dmincos.inverse(A, checkpoint="state", callback=seen.append)
    assert len(seen) == tight.iterations - loose.iterations and residual(A, tight.X) < 1e-6
    assert dmincos.inverse(A, checkpoint="state", callback=pytest.fail).residual == tight.residual
    for matrix, options in ((2 * A, {}), (A, {"seed": 1}), (A, {"method": "mincos"}), (A, {"x0": np.eye(169)})):
        with pytest.raises(InputError, match="another matrix"):
            dmincos.inverse(matrix, checkpoint="state", **options)
    assert residual(2 * A, dmincos.inverse(2 * A, checkpoint="state", overwrite=True).X) < 1e-6


def test_a_full_disk_leaves_the_previous_checkpoint(disk):
    options = {"method": "random", "checkpoint": "state", "checkpoint_every": 10, "chunks": 60}
    disk.room = 4
    with pytest.raises(InputError, match="No space"):
        dmincos.inverse(A, **options)
    assert describe_store(Path("state"))["iterations"] == 10
    disk.room = np.inf
    assert dmincos.inverse(A, **options).residual == dmincos.inverse(A, method="random", chunks=60).residual


def test_a_checkpoint_survives_a_change_in_the_method(caplog):
    with pytest.raises(Stop):
        dmincos.inverse(A, checkpoint="state", checkpoint_every=20, callback=stop_at(21))
    manifest = Path("state/checkpoint.json")
    record = json.loads(manifest.read_text())
    record["steps"][3][2] *= 2
    manifest.write_text(json.dumps(record))
    result = dmincos.inverse(A, checkpoint="state")
    assert "restarting" in caplog.text and result.history.residual[0] < 0.1 and residual(A, result.X) < 1e-6


def test_a_newer_format_is_refused():
    dmincos.inverse(A, checkpoint="state", out="x.zarr")
    for path in Path("state/checkpoint.json"), Path("x.zarr/zarr.json"):
        path.write_text(re.sub(r'"format_version": *1', '"format_version": 99', path.read_text()))
    for call in (lambda: dmincos.inverse(A, checkpoint="state"), lambda: dmincos.read_matrix("x.zarr")):
        with pytest.raises(InputError, match="format version 99"):
            call()


def test_stores_of_format_version_1_still_open_and_resume(disk):
    """The folder holds what that version wrote for this matrix, and must never be regenerated."""
    shutil.copytree(Path(__file__).parents[2] / "format_v1", ".", dirs_exist_ok=True)
    small, seen = gallery.poisson2d(2) + np.diag([0.0, 1, 2, 3]), []
    assert residual(small, dmincos.read_matrix("finished")) < 1e-6
    halfway = dmincos.inverse(small, out="halfway")
    assert (
        residual(small, halfway.X) < 1e-6 and disk.writes == 1 and not halfway.factored and halfway.error_bound < 1e-6
    )
    resumed = dmincos.inverse(small, method="random", checkpoint="checkpoint", callback=seen.append)
    assert residual(small, resumed.X) < 1e-6 and seen[0].iteration == 4


def test_stores_of_format_version_2_still_resume(disk):
    """The folder holds what that version wrote for this matrix, and must never be regenerated."""
    shutil.copytree(Path(__file__).parents[2] / "format_v2", ".", dirs_exist_ok=True)
    small = gallery.poisson2d(2) + np.diag([0.0, 1, 2, 3])
    for name, factored in ("factor", True), ("steps", False):
        disk.writes = 0
        result = dmincos.inverse(small, out=name)
        assert residual(small, result.X) < 1e-6 and disk.writes == 1
        assert result.factored == zarr.open(name).attrs["dmincos"]["factored"] == factored
