"""What dask's users do with a library, on both routes."""

import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from dask.diagnostics import Profiler
from distributed import Client, get_task_stream
from oracles import dense, matern, residual
from scipy.sparse.linalg import LinearOperator

import dmincos
from dmincos import ClusterError, InputError, gallery
from dmincos.cli.clusters import local_cluster

A = gallery.poisson2d(24)
POINTS = np.random.default_rng(0).random((600, 2))
KERNEL = matern(POINTS, POINTS, 1e-3)


@pytest.fixture(scope="module")
def cluster():
    with local_cluster(2, threads_per_worker=1) as cluster:
        yield cluster


def test_calls_inside_every_worker_thread(cluster):
    def trace(matrix, factor, as_dask):
        matrix = da.from_array(matrix, 30) if as_dask else matrix
        return np.trace(dmincos.inverse(matrix, factor=factor).X.compute())

    small = dense(gallery.poisson2d(8))
    with Client(cluster) as client:
        for as_dask in False, True:
            futures = client.map(trace, [small * k for k in (1, 2, 4, 8)], [True, False] * 2, as_dask=as_dask)
            found = [future.result(timeout=100) for future in futures]
            np.testing.assert_allclose(found, np.trace(np.linalg.inv(small)) / np.array([1, 2, 4, 8]), rtol=1e-6)


def test_a_client_that_is_not_the_default_sees_all_the_work(cluster):
    with Client(cluster, set_as_default=False) as client, dask.config.set(scheduler=client), Profiler() as local:
        with get_task_stream(client) as stream:
            for matrix, options in (
                (A, {}),
                (A, {"factor": False}),
                (da.from_array(KERNEL, 250), {}),
                (A, {"traces": "exact"}),
            ):
                assert residual(dense(matrix) if options else matrix, dmincos.inverse(matrix, **options).X) < 1e-6
            np.testing.assert_allclose(A @ dmincos.solve(A, da.ones((576, 40))).x.compute(), 1)
            np.testing.assert_allclose(
                dmincos.inverse_entries(dmincos.factorize(A)).X.diagonal(), dmincos.inverse_diagonal(A).diagonal
            )
        seen = {dask.utils.key_split(task["key"]) for task in stream.data}
    assert {"factor", "sweep", "cholesky", "step", "selected_entries"} <= seen and not local.results


@pytest.mark.parametrize("factor", [True, False])
def test_dasks_profiler_sees_the_blocks(factor):
    with Profiler() as profiler:
        dmincos.inverse(A, factor=factor, chunks=100, progress=True)
    names = [dask.utils.key_split(task.key) for task in profiler.results]
    assert names.count("sweep") == 6 and ("factor" in names) == factor


def test_advice_instead_of_dasks_errors(cluster):
    lock = threading.Lock()
    with Client(cluster):
        with pytest.raises(InputError, match="cannot be pickled.*threads"):
            dmincos.inverse(LinearOperator(A.shape, lambda v: lock and A @ v, dtype=float))
        results = [dmincos.inverse(matrix).X for matrix in (A, da.from_array(KERNEL, 300))]
        results.append(results[0][:3] + 1)
    for array in results:
        assert "dask.array" in repr(array)
        with pytest.raises(ClusterError, match="client has closed.*out="):
            array.compute()


def test_the_factor_never_visits_the_driver_and_outlives_its_workers(gathered_sizes):
    with local_cluster(2, threads_per_worker=1) as cluster, Client(cluster) as client:
        sizes, big = gathered_sizes(client), gallery.poisson2d(40)

        def kill(_):
            for pid in client.run(os.getpid).values():
                os.kill(pid, signal.SIGKILL)

        result = dmincos.inverse(big, callback=kill, out="x.zarr")
        assert max(sizes) < 1000 and result.factored and residual(big, result.X) < 1e-6
        assert residual(KERNEL, dmincos.inverse(da.from_array(KERNEL, 200), chunks=150, callback=kill).X) < 1e-6


def test_a_cluster_that_adapts_from_no_workers():
    with local_cluster(1, threads_per_worker=1) as cluster, Client(cluster) as client:
        cluster.scale(0)
        cluster.sync(cluster._correct_state)
        cluster.adapt(minimum=0, maximum=1, interval="100ms")
        assert not client.nthreads() and residual(A, dmincos.inverse(A).X) < 1e-6


def test_one_pool_of_processes_serves_a_call(monkeypatch):
    pools, start = [], ProcessPoolExecutor.__init__
    monkeypatch.setattr(ProcessPoolExecutor, "__init__", lambda *given, **more: pools.append(start(*given, **more)))
    small = gallery.poisson3d(5)
    with dask.config.set(scheduler="processes"):
        results = [dmincos.inverse(small, **options) for options in ({"method": "random"}, {})]
    assert len(pools) == 2 and all(residual(small, result.X) < 1e-6 for result in results)


def test_lazy_tables_and_arrays_stay_lazy(monkeypatch):
    pd, xarray, dd = map(pytest.importorskip, ("pandas", "xarray", "dask.dataframe"))
    frame = pd.DataFrame({"one": 1, "x": np.arange(90.0), "odd": np.arange(90) % 2 == 1})
    lazy, y = dd.from_pandas(frame, 4), 2 * frame.x + frame.odd
    for kind in dd.DataFrame, dd.Series, xarray.DataArray:
        monkeypatch.setattr(kind, "__array__", lambda *_, **__: pytest.fail("loaded whole"))
    fit = dmincos.lstsq(lazy, dd.from_pandas(y, 3))
    assert fit.names == ["one", "x", "odd"]
    for each in fit, dmincos.lstsq(lazy.astype(float).values, y.to_numpy()):
        np.testing.assert_allclose(each.x, [0, 2, 1], atol=1e-11)
    assert residual(KERNEL, dmincos.inverse(xarray.DataArray(da.from_array(KERNEL, 200))).X) < 1e-6


def run_under_mock_slurm(sbatch, arguments, **settings):
    Path("bin").mkdir()
    squeue = 'kill -0 "${3}" 2>/dev/null && [ "$(ps -o state= -p "${3}")" != Z ] && echo running; true'
    for name, body in {"sbatch": sbatch, "scancel": 'echo "$@" >>cancelled', "squeue": squeue}.items():
        Path("bin", name).write_text(f"#!/bin/sh\n{body}\n")
        Path("bin", name).chmod(0o755)
    lines = {
        "system": '"slurm"',
        "jobs": 1,
        "cores": 1,
        "memory": '"1GB"',
        "walltime": '"00:10:00"',
        "interface": '"lo"',
    }
    Path("jobs.toml").write_text("".join(f"{name} = {value}\n" for name, value in (lines | settings).items()))
    environment = {
        "PATH": f"{Path('bin').resolve()}:{os.environ['PATH']}",
        "DASK_DISTRIBUTED__DEPLOY__LOST_WORKER_TIMEOUT": "1s",
    }
    command = [sys.executable, "-m", "dmincos", *arguments.split(), "--cluster", "jobs.toml"]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, text=True, timeout=120)


@pytest.mark.slow
def test_a_replacement_job_that_is_refused_ends_the_run():
    sbatch = """test -e job.sh && { echo 'sbatch: error: quota exceeded' >&2; exit 1; }
sed 's/--lifetime [0-9]*s --lifetime-stagger [0-9]*s/--lifetime 4s/' "$1" >job.sh
bash job.sh >/dev/null 2>&1 & echo "Submitted batch job $!" """
    done = run_under_mock_slurm(sbatch, "invert gallery:lehmer:60 --method mincos --rtol 1e-12")
    assert done.returncode == 2 and "no worker is left" in done.stderr and "quota exceeded" in done.stderr
    assert "Traceback" not in done.stderr and "0" not in Path("cancelled").read_text().split()


@pytest.mark.slow
def test_memory_is_judged_by_all_the_jobs():
    sbatch = 'test -e job.sh || { cp "$1" job.sh; bash job.sh >/dev/null 2>&1 & }; echo "Submitted batch job $PPID"'
    done = run_under_mock_slurm(sbatch, "invert gallery:poisson2d:400", jobs=3)
    assert done.returncode == 2 and "the workers have 3 GB" in done.stderr


def test_refinement_on_a_cluster(cluster):
    from every_call import BOUNDED
    from test_bounds import check_every_call, design, problem

    with Client(cluster):
        for family in "kernel", "ring":
            check_every_call(*problem(family, 13), False, False)
        A, Z = problem("kernel", 11)
        padded = da.from_array(scipy.linalg.block_diag(*[A] * 7), 100)
        result, error = BOUNDED["whole"](padded, False, chunks=100, factor=True)
        assert error(scipy.linalg.block_diag(*[Z] * 7)) <= result.error_bound
        for B in design("powers", 20), sp.vstack([design("smoother", 20)] * 8):
            np.testing.assert_allclose(dmincos.lstsq(B, B @ np.ones(B.shape[1])).x, 1, atol=1e-4)
            assert dmincos.solve(dmincos.factorize(B, gram=True), da.ones(B.shape[1])).x.compute().all()
