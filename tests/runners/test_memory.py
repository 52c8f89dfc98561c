"""Calls stay within the memory that is there: with many threads, under `ulimit`, and on clusters."""

import subprocess
import sys
import textwrap

import dask.array as da
import numpy as np
import pytest
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster

import dmincos
from dmincos.context import Context
from dmincos.options import Options

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's resource limits")]

START = """
import dask, dmincos, psutil, resource, numpy as np, scipy.sparse as sp
from dmincos import gallery
def band(n): return sp.diags_array([-1, 2.001, -1], offsets=[-1, 0, 1], shape=(n, n), format="csr")
def dummies(n): return sp.csr_array((np.ones(n), (np.arange(n), np.arange(n) // 8)))
def star(n): return sp.hstack([np.ones((n // 2, 1)), sp.eye_array(n // 2, n - 1)])
def limit(extra): resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + int(extra),) * 2)
def peak(): return next(int(line.split()[1]) for line in open("/proc/self/status") if "VmHWM" in line)
"""
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": None}


def output_of(program):
    return subprocess.check_output([sys.executable, "-c", START + textwrap.dedent(program)], timeout=200, text=True)


@pytest.mark.parametrize(
    "call",
    [
        "dmincos.solve(dmincos.factorize(band(100_000)), np.ones((100_000, 12)))",
        "dmincos.inverse_diagonal(gallery.poisson3d(30))",
        "dmincos.sample(gallery.poisson3d(30), 64)",
        "dmincos.inverse_diagonal(band(40_000) + sp.eye_array(40_000), factor=False)",
    ],
)
def test_sixty_four_threads_take_at_most_twice_the_memory_of_two(call):
    cores = "from dmincos.runners import local; local.CPU_COUNT = 64"
    program = f"{cores}\nwith dask.config.set(num_workers={{}}): {call}\nprint(peak())"
    _, many, few = (int(output_of(program.format(threads))) for threads in (64, 64, 2))  # the first may compile
    assert many < 2 * few


def test_narrow_panels_give_the_same_variances():
    program = """
        from dmincos.runners import local; local.CPU_COUNT = 64
        A = band(30_000) + sp.diags_array(np.random.default_rng(0).random(30_000))
        with dask.config.set(num_workers=64):
            found = dmincos.inverse_diagonal(A, factor=False)
        print(abs(found.diagonal / dmincos.inverse_diagonal(A).diagonal - 1).max() <= found.error_bound <= 1e-6)
    """
    assert output_of(program) == "True\n"


def test_a_worker_reads_a_binary_matrix_without_the_text_parsers():
    assert output_of("import sys, dmincos.io.layouts.packed; print('pyarrow' in sys.modules)") == "False\n"


def test_many_forms_are_made_in_batches():
    program = """
        C = sp.random_array((1200, 50_000), density=0.004, rng=0, format="csr")
        first = dmincos.inverse_diagonal(band(50_000), C[:50]).diagonal
        limit(1.2e9)
        with dask.config.set(num_workers=64):
            print(np.allclose(dmincos.inverse_diagonal(band(50_000), C).diagonal[:50], first, 1e-6))
    """
    assert output_of(program) == "True\n"


@pytest.mark.parametrize(
    "call",
    [
        "dmincos.solve(band(n), np.ones(n), constraints=star(n))",
        "dmincos.lstsq(dummies(n), np.ones(n), covariance=band(n))",
        "dmincos.sample(band(n), n)",
    ],
)
def test_what_cannot_fit_is_refused(call):
    program = f"""
        for n in 800, 40_000:
            try:
                print({call}.converged)
            except dmincos.InputError as error:
                print("memory" in str(error))
            if n == 800:
                limit(1e9)
    """
    assert output_of(program) == "True\nTrue\n"


@pytest.mark.parametrize("maximum", [np.inf, 40])
def test_an_adaptive_local_cluster_counts_no_more_than_its_host(maximum):
    x = np.random.default_rng(0).random((600, 1))
    A = np.exp(-abs(x - x.T)) + np.eye(600)
    with LocalCluster(n_workers=1, threads_per_worker=1, memory_limit="900MB", **LOOPBACK) as cluster, Client(cluster):
        cluster.adapt(minimum=1, maximum=maximum, interval="1h")
        runner = Context.current(Options()).runner
        assert max(runner.threads, runner.capacity().cores) <= CPU_COUNT
        found = dmincos.inverse_diagonal(da.from_array(A, 200)).diagonal
    np.testing.assert_allclose(found, np.linalg.inv(A).diagonal())


def test_the_drivers_memory_is_not_taken_for_a_workers():
    with Client(n_workers=1, threads_per_worker=1, memory_limit="1.5GB", **LOOPBACK) as client:
        program = f"""
            from distributed import Client
            from dmincos.context import Context
            from dmincos.options import Options
            with Client({client.scheduler.address!r}):
                resource.setrlimit(resource.RLIMIT_DATA, (psutil.Process().memory_info().data + 300_000_000, -1))
                print(Context.current(Options()).runner.worker_memory())
        """
        assert float(output_of(program)) == 1.5e9


@pytest.mark.skipif(CPU_COUNT < 2, reason="BLAS takes no more threads than there are cores")
def test_workers_without_a_nanny_keep_blas_serial_while_blocks_run(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    program = f"""
        import scipy.linalg, threadpoolctl
        from distributed import Client
        from dmincos.context import Context
        from dmincos.options import Options
        def threads(): return max(each["num_threads"] for each in threadpoolctl.threadpool_info())
        with Client(n_workers=1, threads_per_worker=2, processes=False, protocol="tcp://", **{LOOPBACK}) as client:
            with Context.current(Options()).runner.one_level_of_threads():
                print(client.submit(threads).result())
            print(threads())
    """
    assert output_of(program) == "1\n2\n"
