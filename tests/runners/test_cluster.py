"""Real worker processes on loopback, lost and replaced in the middle of a run."""

import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import psutil
import pytest
import zarr
from distributed import Client
from oracles import dense, residual
from scipy.sparse.linalg import LinearOperator

import dmincos
from dmincos import gallery
from dmincos.cli.clusters import local_cluster
from dmincos.io.stores.describing import describe_store

pytestmark = pytest.mark.slow

A = gallery.poisson2d(16)


@contextmanager
def cluster_of(workers):
    with local_cluster(workers, threads_per_worker=1) as cluster, Client(cluster) as client:
        yield client


@pytest.fixture
def client():
    with cluster_of(2) as client:
        yield client


def on_threads(call, *arguments, **options):
    with dask.config.set(scheduler="threads"):
        return call(*arguments, **options)


def assert_same(result, expected):
    assert result.iterations == expected.iterations
    np.testing.assert_allclose(result.X.compute(), expected.X.compute(scheduler="threads"), rtol=0, atol=1e-10)


def wait_until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_a_cluster_gives_what_threads_give(client):
    for options in [
        {},
        {"factor": False},
        {"method": "random", "traces": "sampled"},
        {"method": "random", "seed": 3, "maxiter": 30},
        {"method": "stea2", "maxiter": 12},
        {"traces": "exact", "x0": np.eye(256), "checkpoint_every": 20, "checkpoint": "state", "out": "x.zarr"},
        {"symmetrize": True, "maxiter": 12},
        {"symmetric": True},
    ]:
        local = {name: value for name, value in options.items() if name not in ("checkpoint", "out")}
        assert_same(dmincos.inverse(A, check=False, **options), on_threads(dmincos.inverse, A, check=False, **local))
    B = da.from_array(gallery.normal(300, 20), 100)
    assert_same(
        dmincos.gram_inverse(B, traces="exact", chunks=10),
        on_threads(dmincos.gram_inverse, B, traces="exact", chunks=10),
    )
    np.testing.assert_allclose(dmincos.lstsq(B, np.ones(300)).x, np.linalg.lstsq(B.compute(), np.ones(300))[0])
    np.testing.assert_allclose(dmincos.inverse_diagonal(A).diagonal, np.linalg.inv(dense(A)).diagonal(), rtol=1e-6)
    ours, theirs = dmincos.sparse_inverse(A, chunks=100), on_threads(dmincos.sparse_inverse, A, chunks=100)
    np.testing.assert_allclose(dense(ours.X), dense(theirs.X), atol=1e-12)


def test_everything_listens_on_loopback(client):
    processes = [psutil.Process(), *map(psutil.Process, client.run(os.getpid).values())]
    listening = [c.laddr.ip for process in processes for c in process.net_connections("inet") if c.status == "LISTEN"]
    assert set(listening) == {"127.0.0.1"}


def transfers(client):
    logs = client.run(lambda dask_worker: list(dask_worker.transfer_outgoing_log))
    return [entry for log in logs.values() for entry in log]


@pytest.mark.parametrize(
    "options", [{"factor": False}, {"method": "random", "maxiter": 60, "check": False}], ids=["sampled", "exact"]
)
def test_only_scalars_travel(client, options, gathered_sizes):
    big, gathered = gallery.poisson2d(40), gathered_sizes(client)
    result = dmincos.inverse(big, chunks=200, **options)
    assert gathered and max(gathered) < 1000
    large = [key for entry in transfers(client) for key, size in entry["keys"].items() if size > 50_000]
    assert [key[0][:6] for key in large] == ["shared"], "A goes to the second worker once, and no block moves"
    assert residual(big, result.X) == pytest.approx(result.residual)


def test_sweep_blocks_wait_for_a_free_worker_however_many_runs_came_before(client):
    results = [dmincos.inverse(A, chunks=16) for _ in range(4)]
    queued = {entry.key for entry in client.cluster.scheduler.transition_log if entry.finish == "queued"}
    for result in results:
        assert queued & set(result.X.dask)


def kill(client, count):
    for pid in list(client.run(os.getpid).values())[:count]:
        os.kill(pid, signal.SIGKILL)  # its nanny starts a new worker


def add_worker(client):
    client.cluster.scale(3)
    client.wait_for_workers(3)


DISTURBANCES = {
    "kill-one": lambda client: kill(client, 1),
    "replace-all": lambda client: kill(client, 2),
    "add": add_worker,
}


@pytest.mark.parametrize("disturb", DISTURBANCES)
def test_exact_traces_survive(client, disturb):
    started, homes = time.monotonic(), set()

    def callback(step):
        if step.iteration == 65:
            time.sleep(max(0, started + 5 - time.monotonic()))  # long enough for dask to drop spare replicas
            DISTURBANCES[disturb](client)
        if step.iteration == 110:
            homes.update(
                worker for worker, keys in client.has_what().items() if any("step" in str(key) for key in keys)
            )

    options = {"method": "random", "chunks": 48, "maxiter": 112, "check": False}
    result = dmincos.inverse(A, callback=callback, **options)
    expected = on_threads(dmincos.inverse, A, **options)
    assert_same(result, expected)
    assert len(homes) == 3 or disturb != "add"
    if disturb == "kill-one":
        kill(client, 2)
        assert_same(result, expected)


@pytest.mark.parametrize("checkpoint", [None, "state"])
def test_coupled_blocks_survive(client, checkpoint):
    options = {"method": "mincos", "chunks": 128, "maxiter": 16, "check": False}
    tiles = da.from_array(dense(A), 100)
    result = dmincos.inverse(
        tiles,
        checkpoint=checkpoint,
        checkpoint_every=6,
        callback=lambda step: step.iteration == 14 and kill(client, 1),
        **options,
    )
    assert_same(result, on_threads(dmincos.inverse, A, **options))


@pytest.mark.parametrize(("disturb", "out"), [("kill-one", None), ("replace-all", "x.zarr"), ("add", None)])
def test_a_sweep_survives(client, disturb, out, tmp_path):
    matrix, driver, gate = A, os.getpid(), tmp_path / "gate"

    def multiply(block):
        """Holds each worker inside its second block until the gate opens."""
        if os.getpid() != driver and not gate.exists():
            from distributed import get_worker

            if sum("sweep" in str(key) for key in get_worker().data):
                (gate.parent / f"waiting-{os.getpid()}").touch()
                while not gate.exists():
                    time.sleep(0.02)
        return matrix @ block

    def interfere():
        try:
            wait_until(lambda: len(list(tmp_path.glob("waiting-*"))) == 2)
            time.sleep(5 if disturb == "kill-one" else 0)
            DISTURBANCES[disturb](client)
            interfered.append(True)
        finally:
            gate.touch()

    interfered, thread = [], threading.Thread(target=interfere)
    thread.start()
    result = dmincos.inverse(LinearOperator(A.shape, multiply, matmat=multiply, dtype=float), chunks=16, out=out)
    thread.join()
    assert interfered
    assert_same(result, on_threads(dmincos.inverse, LinearOperator(A.shape, A.dot, matmat=A.dot, dtype=float)))


@pytest.mark.parametrize(
    ("call", "options"), [(dmincos.inverse, {"out": "x.zarr"}), (dmincos.inverse_diagonal, {})], ids=["out", "diagonal"]
)
def test_finished_blocks_outlive_all_their_workers(client, call, options, tmp_path):
    """Otherwise a run longer than its jobs' walltime would never end."""
    matrix, driver, log, gate = A, os.getpid(), tmp_path / "log", tmp_path / "gate"
    log.mkdir()

    def multiply(block):
        """Logs each worker's blocks, and holds any after the eighth until the gate opens."""
        if os.getpid() != driver:
            from distributed import get_worker

            (log / f"{get_worker().get_current_task()}-{os.getpid()}").touch()
            while len(list(log.iterdir())) > 8 and not gate.exists():
                time.sleep(0.02)
        return matrix @ block

    def interfere():
        try:
            wait_until(lambda: len(list(log.iterdir())) >= 9)
            time.sleep(2)
            kill(client, 2)
        finally:
            gate.touch()

    thread = threading.Thread(target=interfere)
    thread.start()
    result = call(LinearOperator(A.shape, multiply, matmat=multiply, dtype=float), chunks=16, **options)
    thread.join()
    assert 16 < len(list(log.iterdir())) <= 16 + 2, "only the blocks in flight are done twice"
    found = result.X.compute().diagonal() if options else result.diagonal
    np.testing.assert_allclose(found, np.linalg.inv(dense(A)).diagonal(), rtol=1e-5)


@pytest.mark.parametrize(
    ("steps", "options"),
    [pytest.param(1000, {}, marks=pytest.mark.slow), (300, {"checkpoint": "state"})],
    ids=["plain", "checkpointed"],
)
def test_the_scheduler_forgets_old_steps(client, steps, options):
    counts = []
    dmincos.inverse(
        gallery.lehmer(60), method="mincos", chunks=30, maxiter=steps, check=False,
        callback=lambda _: counts.append(len(client.cluster.scheduler.tasks)), **options,
    )  # fmt: skip
    assert len(counts) == steps and max(counts) < 250


def test_no_workers():
    with cluster_of(1) as client, dask.config.set({"dmincos.timeout": 0.5}):
        with pytest.raises(dmincos.ClusterError, match="no workers.*dask worker"):
            dmincos.inverse(A, method="mincos", callback=lambda step: client.cluster.scale(0))
        with pytest.raises(dmincos.ClusterError, match="no workers"):
            dmincos.inverse(A)


def test_an_output_path_that_workers_cannot_see(client):
    def hide_the_folder():
        import builtins

        real = builtins.open
        builtins.open = lambda path, *rest, **more: real(
            str(path).replace("x.zarr", "elsewhere") if isinstance(path, str) else path, *rest, **more
        )

    client.run(hide_the_folder, workers=list(client.nthreads())[:1])
    with pytest.raises(dmincos.ClusterError, match="1 worker.*cannot see"):
        dmincos.inverse(A, out="x.zarr")
    assert not list(Path().glob("x.zarr*"))


def test_the_graph_for_a_million_unknowns_is_small():
    from dmincos.solvers.chunking import sweep_width
    from dmincos.steps import column_spans

    assert len(column_spans(10**6, sweep_width(10**6, 1000, 64e9))) == 31_250


@pytest.mark.parametrize("stop", [signal.SIGKILL, pytest.param(signal.SIGINT, marks=pytest.mark.slow)])
@pytest.mark.parametrize("schedule", ["sampled", "exact"])
def test_the_same_command_resumes_after_the_driver_is_stopped(schedule, stop, cli):
    size = 63 if schedule == "sampled" else 30
    arguments = ["invert", f"gallery:poisson2d:{size}", "-o", "x.zarr", "-v"]
    arguments += (
        ["--chunks", "32", "--no-factor"] if schedule == "sampled" else ["--method", "random", "--checkpoint", "state"]
    )
    watched, field = ("x.zarr", "blocks_written") if schedule == "sampled" else ("state", "iterations")
    driver = subprocess.Popen([sys.executable, "-m", "dmincos", *arguments], stderr=subprocess.PIPE, text=True)
    try:
        wait_until(lambda: (describe_store(Path(watched)) or {}).get(field, 0) >= 3)
        driver.send_signal(stop)
        errors = driver.communicate(timeout=30)[1]
    finally:
        driver.kill()
    assert "Traceback" not in errors and driver.returncode == (130 if stop == signal.SIGINT else -9)
    assert not Path("x.zarr").exists()
    done = describe_store(Path(watched))[field]

    code, _, errors = cli(*arguments)
    assert code == 0 and (f"resuming: {done} of" if schedule == "sampled" else f"resuming from step {done} ") in errors
    expected = dmincos.inverse(
        gallery.poisson2d(size), **({"chunks": 32, "factor": False} if schedule == "sampled" else {"method": "random"})
    )
    np.testing.assert_array_equal(zarr.open("x.zarr")[:], expected.X.compute())


def test_ctrl_c_in_a_terminal_stops_local_workers_quietly():
    arguments = ["invert", "gallery:poisson2d:63", "-o", "x.zarr", "--chunks", "32", "--no-factor", "--workers", "2"]
    command = [sys.executable, "-m", "dmincos", *arguments]
    driver = subprocess.Popen(command, stderr=subprocess.PIPE, text=True, process_group=0)
    try:
        wait_until(lambda: (describe_store(Path("x.zarr")) or {}).get("blocks_written", 0) >= 3)
        os.killpg(driver.pid, signal.SIGINT)
        errors = driver.communicate(timeout=60)[1]  # ends only when every worker has closed the pipe
    finally:
        driver.kill()
    assert driver.returncode == 130 and "Traceback" not in errors and "resumes" in errors
