"""Ordinary ways to run, stop and confine a process."""

import os
import signal
import subprocess
import sys
import time

import pytest

from dmincos import memory_limits

pytestmark = pytest.mark.slow

START = "import numpy as np, scipy.sparse as sp, dmincos\nfrom dmincos import gallery\nA = gallery.poisson2d(30)\n"


def output_of(program):
    return subprocess.check_output([sys.executable, "-W", "ignore", "-c", START + program], timeout=120, text=True)


def test_a_factorisation_uses_the_threads_of_the_call_in_hand_and_not_those_that_made_it():
    make = """
import dask, pickle
with dask.config.set(num_workers=16), open("f", "wb") as file:
    pickle.dump(dmincos.factorize(gallery.poisson3d(22)), file)
"""
    use = """
import dask, pickle, threading
with dask.config.set(num_workers=1), open("f", "rb") as file:
    f = pickle.load(file)
    dmincos.inverse_diagonal(f), dmincos.solve(f, np.ones(f.shape[0])), dmincos.factorize(f, like=f)
print(threading.active_count())
"""
    output_of(make)
    assert int(output_of(use)) <= 4


def test_lazy_input_whose_tasks_call_dmincos():
    program = """
import dask, dask.array as da
def inner(k):
    return np.asarray(dmincos.inverse(da.from_array(k * A.toarray(), 300), symmetric=True).X)
lazy = sum(da.from_delayed(dask.delayed(inner)(k), A.shape, float) for k in (2, 4, 8, 8))
print(dmincos.inverse_diagonal(lazy).diagonal.mean().round(6), dmincos.lstsq(lazy, lazy.sum(axis=1)).x.mean().round(6))
"""
    assert output_of(program) == "4.0 1.0\n"


@pytest.mark.parametrize(
    "setting",
    ["", "import distributed; c = distributed.Client(processes=False, dashboard_address='127.0.0.1:0')"],
)
def test_forked_pools_and_executors_after_a_call(setting):
    program = f"""
import multiprocessing, concurrent.futures
{setting}
def trace(scale):
    found = dmincos.inverse(scale * A, chunks=100, out=f"{{scale}}.zarr", overwrite=True)
    return float(scale * np.trace(np.asarray(found.X)))
first, fork = trace(1), multiprocessing.get_context("fork")
with fork.Pool(2) as pool, concurrent.futures.ProcessPoolExecutor(2, fork) as executor:
    print(np.allclose([*pool.map(trace, [2, 3]), *executor.map(trace, [4, 5])], first))
"""
    assert output_of(program) == "True\n"


def stopped(call, sent, after):
    """The exit code, and the seconds that the signal took."""
    warm = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler); "  # a background job ignores it
    warm += "dmincos.inverse_diagonal(A); dmincos.inverse(A, factor=False); "
    child = subprocess.Popen(
        [sys.executable, "-c", f"{START}{warm}{call}"], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    )
    try:
        child.stdout.readline()
        time.sleep(after)
        assert child.poll() is None
        started = time.monotonic()
        child.send_signal(sent)
        return child.wait(60), time.monotonic() - started
    finally:
        child.kill()
        child.stdout.close()


LONG_CALLS = {
    "sparse factor": "B = sp.random_array((22000, 22000), density=4e-4, rng=0); B = B + B.T + 30 * sp.eye_array(22000)"
    "; dmincos.factors.ordering._DISSECTION_GAIN = 0; print(flush=True); dmincos.factorize(B)",
    "dissection": "from dmincos.factors.ordering import Pattern, SparseAnalysis; B = Pattern.of(gallery.poisson3d(90))"
    "; SparseAnalysis.by_dissection(Pattern.of(gallery.poisson3d(12))); print(flush=True)"
    "; [SparseAnalysis.by_dissection(B) for _ in range(20)]",
    "steps": "B = gallery.poisson2d(300); print(flush=True); dmincos.inverse_diagonal(B, factor=False)",
}


@pytest.mark.parametrize("call", LONG_CALLS)
def test_ctrl_c_does_not_wait_for_the_work(call):
    """Each would go on for about a minute of one core. `benchmarks/interrupts.py` has the times."""
    code, seconds = stopped(LONG_CALLS[call], signal.SIGINT, after=4)
    assert code == -signal.SIGINT and seconds < 10


@pytest.mark.parametrize("limit", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_a_resource_limit_is_seen_before_the_work(limit):
    program = f"""
import psutil, resource
dmincos.inverse(np.eye(2))
used = psutil.Process().memory_info()
resource.setrlimit(resource.{limit}, (int(used.{"vms" if limit == "RLIMIT_AS" else "data"} + 5e8), -1))
try:
    dmincos.inverse(gallery.poisson2d(100))
except dmincos.InputError as error:
    print(error)
"""
    assert "takes 800 MB, and this machine has 49" in output_of(program).replace("has 500", "has 49")


JOB = "system.slice/slurmstepd.scope/job_7"
LAYOUTS = {
    "Slurm, version 2": (
        f"0::/{JOB}/step_0/user/task_0",
        "/ {} rw - cgroup2 cgroup2 rw",
        {
            f"{JOB}/memory.max": 900, f"{JOB}/memory.current": 700, f"{JOB}/memory.stat": "anon 300\ninactive_file 400",
            f"{JOB}/step_0/user/memory.max": 800, f"{JOB}/step_0/user/task_0/memory.max": "max",
        },
    ),
    "Slurm, version 1": (
        "5:cpu,memory:/slurm/uid_1/job_7/step_0\n0::/",
        "/ {} rw shared:9 - cgroup cgroup rw,cpu,memory",
        {
            "memory.limit_in_bytes": 2**63 - 4096, "slurm/uid_1/job_7/memory.limit_in_bytes": 700,
            "slurm/uid_1/job_7/memory.usage_in_bytes": 150, "slurm/uid_1/job_7/memory.stat": "total_active_file 50",
        },
    ),
    "a container that mounts its own group": (
        "4:memory:/docker/ab", "/docker/ab {} rw - cgroup cgroup rw,memory", {"memory.limit_in_bytes": 600},
    ),
    "throttled": ("0::/", "/ {} rw - cgroup2 cgroup2 rw", {"memory.max": "max", "memory.high": 600}),
}  # fmt: skip


@pytest.mark.parametrize("layout", LAYOUTS)
def test_control_groups(layout, tmp_path):
    membership, mount, files = LAYOUTS[layout]
    mount = "30 23 0:26 " + mount.format(str(tmp_path / "c groups").replace(" ", "\\040"))
    for name, text in (
        {f"c groups/{name}": text for name, text in files.items()} | {"cgroup": membership, "mountinfo": mount}
    ).items():
        os.makedirs((tmp_path / name).parent, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert memory_limits.available_memory(process=tmp_path) == 600
