"""A path means that local path, and nothing that dmincos did not write is ever deleted."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import zarr
from oracles import dense, residual
from zarr.storage import LocalStore

import dmincos
from dmincos import InputError, gallery
from dmincos.files import files_in
from dmincos.io.stores.workspace import stored_bytes

A = gallery.poisson2d(4)
ODD = ["#2", "?a=1", "%20", " b", "::c", ";d", "[1]", "*", "\\e", "{0}", "$HOME", "é中", "'\"", "|f", "&g", "\n", "@h:"]


def odd_name(rng):
    return "run" + "".join(rng.choice(ODD, 3))


@pytest.mark.parametrize("seed", range(len(ODD)))
def test_odd_characters_in_every_kind_of_path(seed, cli, monkeypatch):
    rng, home = np.random.default_rng(seed), Path.cwd()
    folder = home / ("run" + ODD[seed]) / odd_name(rng)
    folder.mkdir(parents=True)
    for bystander in (home / "run", folder / "run"):
        bystander.mkdir()
        (bystander / "notes.txt").write_text("keep")
    monkeypatch.chdir(folder)
    name = odd_name(rng)
    np.save(name + "A.npy", dense(A))
    flags = "-o", name + ".zarr", "--checkpoint", name + "state", "--overwrite"
    for _ in range(2):
        assert cli("invert", name + "A.npy", *flags)[0] == 0
    assert residual(A, dmincos.read_matrix(folder / (name + ".zarr"))) < 1e-6
    assert json.loads(cli("info", name + "state", "--json")[1])["state"] == "checkpoint"
    assert cli("invert", name + ".zarr", "-o", name + ".npy", "--x0", name + "A.npy")[0] == 0
    assert cli("diagonal", name + ".npy", "-o", name + ".csv")[0] == 0
    np.testing.assert_allclose(np.load(name + ".npy"), dense(A), atol=1e-4)
    made = {name + end for end in ("A.npy", ".zarr", "state", ".npy", ".csv")}
    assert {path.name for path in folder.iterdir()} == made | {"run"}
    assert [list(files_in(place / "run")) for place in (home, folder)] == [["notes.txt"]] * 2


def test_names_that_look_like_something_else(cli):
    for folder in ("~", "~nobody-at-all", "s3:"):
        Path(folder).mkdir()
        dmincos.inverse(A, out=f"{folder}//x.zarr")
        assert Path(folder, "x.zarr", "zarr.json").exists() and dmincos.read_matrix(f"{folder}/x.zarr").shape == A.shape
    Path("gallery:poisson2d:9").write_text("4\n")
    assert json.loads(cli("invert", "gallery:poisson2d:9", "--json")[1])["n"] == 1
    with pytest.raises(InputError, match="local or shared"):
        dmincos.inverse(A, out="gs://bucket/x.zarr")


def test_overwrite_spares_what_dmincos_did_not_write(cli):
    zarr.create_array(LocalStore("mine.zarr"), data=dense(A))
    with pytest.raises(InputError, match="not a result of dmincos"):
        dmincos.inverse(A, out="mine.zarr", overwrite=True)
    dmincos.inverse(A, out="x.zarr")
    Path("x.zarr/c/notes.txt").write_text("keep")
    with pytest.raises(InputError, match="holds c/notes.txt"):
        dmincos.inverse(A, out="x.zarr", overwrite=True)
    Path("thesis.pdf").write_text("keep")
    assert cli("invert", "gallery:poisson2d:3", "--plot", "thesis.pdf")[0] == 2
    for name in ("p.pdf", "p.png", "p.svg") * 2:
        assert cli("invert", "gallery:poisson2d:3", "--plot", name)[0] == 0


@pytest.mark.parametrize(("option", "folder"), [("out", "x.partial"), ("checkpoint", "x")])
def test_a_workspace_keeps_the_files_that_others_put_in_it(option, folder):
    names = ["notes.txt", "state-mine/a", "sweep-mine/a", "whole/a"]

    def intrude(_):
        for name in names:
            Path(folder, name).parent.mkdir(exist_ok=True)
            Path(folder, name).write_text("keep")

    dmincos.inverse(A, callback=intrude, **{option: "x"})
    dmincos.inverse(2 * A, overwrite=True, **{option: "x"})
    assert all(Path(folder, name).read_text() == "keep" for name in names)


@pytest.mark.parametrize(("option", "name"), [("out", "x.partial/progress.json"), ("checkpoint", "x/checkpoint.json")])
def test_another_programs_manifest_is_not_ours(option, name):
    Path(name).parent.mkdir()
    Path(name).write_text('{"epoch": 3}')
    with pytest.raises(InputError, match="not written by dmincos"):
        dmincos.inverse(A, overwrite=True, **{option: "x"})
    assert list(files_in(Path())) == [name]


def test_a_folder_that_appears_during_the_run_is_not_replaced():
    def intrude(_):
        Path("x.zarr").mkdir(exist_ok=True)
        Path("x.zarr/notes.txt").write_text("keep")

    with pytest.raises(InputError, match="will not be replaced"):
        dmincos.inverse(A, out="x.zarr", callback=intrude)
    assert Path("x.zarr/notes.txt").exists()


def tall_store():
    B = np.vstack([gallery.normal(8, 3), np.zeros((8, 3))])
    zarr.create_array("B.zarr", data=B, chunks=(4, 3))
    assert not Path("B.zarr/c/3").exists()
    return B


@pytest.mark.parametrize("wrap", [lambda array: array, da.from_zarr, da.from_array])
def test_a_store_is_found_from_another_folder_and_missed_when_gone(wrap):
    import dask

    B, home = tall_store(), Path.cwd()
    Path("elsewhere").mkdir()

    def elsewhere(*arguments, **settings):
        os.chdir(home / "elsewhere")
        try:
            return dask.get(*arguments, **settings)
        finally:
            os.chdir(home)

    source = wrap(zarr.open_array(LocalStore("B.zarr")))
    with dask.config.set(scheduler=elsewhere):
        np.testing.assert_allclose(dmincos.lstsq(source, B @ [1, 2, 3]).x, [1, 2, 3])
    shutil.rmtree("B.zarr")
    with pytest.raises(InputError, match="has gone"):
        dmincos.lstsq(source, np.ones(16), damp=1e-3)


def test_a_chunk_that_vanishes_is_an_error():
    tall_store()
    source, result = dmincos.read_matrix("B.zarr"), dmincos.inverse(A, out="x.zarr")
    Path("B.zarr/c/1/0").unlink()
    Path("x.zarr/c/0/0").unlink()
    for array in (source, result.X, dmincos.read_matrix("x.zarr")):
        with pytest.raises(InputError, match="chunk c/./0 has gone"):
            array.compute()


@pytest.mark.parametrize("damage", [Path.unlink, lambda path: path.write_bytes(b"short")])
def test_a_damaged_checkpoint_is_rebuilt_from_its_steps(damage, caplog):
    matrix, options, seen = gallery.poisson2d(13), {"method": "random", "chunks": 60}, []
    dmincos.inverse(matrix, checkpoint="state", maxiter=20, check=False, **options)
    damage(next(Path("state").glob("state-*/0/c/0/1")))
    resumed = dmincos.inverse(matrix, checkpoint="state", callback=seen.append, **options)
    assert "missing or short" in caplog.text and seen[0].iteration == 21
    np.testing.assert_array_equal(resumed.X.compute(), dmincos.inverse(matrix, **options).X.compute())


def test_predicted_disk_space_counts_padded_chunks():
    dmincos.inverse(gallery.wathen(27), out="x.zarr", chunks=700, rtol=0.5)
    used = sum(Path("x.zarr", name).stat().st_size for name in files_in(Path("x.zarr")) if name != "zarr.json")
    assert used == stored_bytes(2296, (2296, 700)) > 1.4 * 8 * 2296**2


def test_dasks_query_planning_setting():
    script = """
import dask.array as da, dmincos, numpy as np
A = dmincos.gallery.lehmer(9)
for matrix in (A, da.from_array(A, 4)):
    for options in ({}, {"traces": "exact"}, {"symmetric": True, "out": "x.zarr", "overwrite": True}):
        assert np.allclose(dmincos.inverse(matrix, **options).X.compute() @ A, np.eye(9), atol=1e-5)
    assert np.allclose(dmincos.lstsq(matrix, A[0], weights=np.ones(9)).x, np.eye(9)[0])
"""
    subprocess.run([sys.executable, "-c", script], env=os.environ | {"DASK_ARRAY__QUERY_PLANNING": "True"}, check=True)


@pytest.mark.parametrize("command", [[], ["invert"], ["lstsq"]])
def test_switches_show_no_type(cli, command):
    assert "bool" not in cli(*command, "--help")[1].lower()
