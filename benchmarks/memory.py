"""Each call's peak memory on 2 threads and on 64, and how it ends under `ulimit -v`.

    python benchmarks/memory.py [threads] [limits]

dmincos runs no more blocks at once than there are cores. So that this does not flatter it here, it is told that the
machine has as many cores as threads.
"""

from __future__ import annotations

import functools
import resource
import sys
from collections import Counter
from collections.abc import Callable
from typing import Any

import dask
import harness
import numpy as np
import psutil
import scipy.sparse as sp

import dmincos
from dmincos import gallery
from dmincos.runners import local

RNG = np.random.default_rng(0)
MEGABYTES = 30, 100, 200, 300, 450, 600, 900, 1500  # of address space, beyond what is mapped when the call starts


def band(n: int) -> sp.csr_array:
    return sp.diags_array([-1.0, 3, -1], offsets=[-1, 0, 1], shape=(n, n), format="csr")


def rows_of(count: int, length: int, n: int) -> sp.csr_array:
    return sp.csr_array(
        (np.ones(count * length), (np.arange(count).repeat(length), RNG.integers(0, n, count * length))), (count, n)
    )


def neumann(matrix: Any) -> Any:
    return matrix - sp.diags_array(matrix.sum(axis=1))


def kernel(n: int) -> np.ndarray:
    return np.exp(-abs(np.subtract.outer(x := RNG.random(n), x))) + np.eye(n)


def groups(n: int) -> sp.csr_array:
    return sp.csr_array((np.ones(n), (np.arange(n), np.arange(n) // 8)))


cube, square = functools.partial(gallery.poisson3d, 40), functools.partial(gallery.poisson2d, 400)
# Each gives a call with its arguments; and the bytes of its answer.
CALLS: dict[str, tuple[Callable[[], tuple[Any, ...]], float]] = {
    "factorize, 3-D": (lambda: (dmincos.factorize, cube()), 0),
    "variances, 3-D": (lambda: (dmincos.inverse_diagonal, cube()), 0),
    "variances, 2-D": (lambda: (dmincos.inverse_diagonal, square()), 0),
    "variances, constrained": (
        lambda: (functools.partial(dmincos.inverse_diagonal, constraints="nullspace"), neumann(square())),
        0,
    ),
    "variances, dense": (lambda: (dmincos.inverse_diagonal, kernel(4000)), 0),
    "variances, iterative": (lambda: (functools.partial(dmincos.inverse_diagonal, factor=False), band(40_000)), 0),
    "entries, 2-D": (lambda: (dmincos.inverse_entries, square()), 0),
    "block of 600": (lambda: (dmincos.inverse_block, square(), np.arange(600) * 250), 0),
    "forms of short rows": (lambda: (dmincos.inverse_diagonal, square(), abs(square())), 0),
    "forms of long rows": (lambda: (dmincos.inverse_diagonal, square(), rows_of(2048, 500, 400**2)), 0),
    "12 solves, band": (lambda: (dmincos.solve, band(10**6), np.ones((10**6, 12))), 96e6),
    "12 solves, 3-D": (lambda: (dmincos.solve, cube(), np.ones((40**3, 12))), 6e6),
    "1024 solves, 3-D": (lambda: (dmincos.solve, cube(), np.ones((40**3, 1024))), 524e6),
    "1024 draws, 3-D": (lambda: (dmincos.sample, cube(), 1024), 524e6),
    "fit": (lambda: (dmincos.lstsq, sp.vstack([square(), sp.eye_array(400**2)]), np.ones(2 * 400**2)), 0),
    "fit, correlated": (
        lambda: (
            functools.partial(dmincos.lstsq, covariance=sp.kron(sp.eye_array(8000), band(4))),
            groups(32_000),
            np.ones(32_000),
        ),
        0,
    ),
    "whole inverse": (lambda: (dmincos.inverse, gallery.poisson2d(100)), 800e6),
    "whole inverse, dense": (lambda: (dmincos.inverse, kernel(4000)), 128e6),
    "preconditioner": (lambda: (dmincos.preconditioner, square()), 0),
    "sparse inverse": (lambda: (dmincos.sparse_inverse, square()), 0),
}


def run(name: str, threads: str, megabytes: str = "") -> None:
    call, *arguments = CALLS[name][0]()
    local.CPU_COUNT = int(threads)
    if megabytes:
        resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + int(megabytes) * 10**6,) * 2)
    try:
        with dask.config.set(num_workers=int(threads)):
            call(*arguments)
        harness.report(ending="finished")
    except dmincos.InputError:
        harness.report(ending="refused")


def threads() -> None:
    def row(name: str) -> list[Any]:
        harness.in_child(__file__, name, 2)  # compiles the kernels, if that is still to do
        few, many = (harness.in_child(__file__, name, count)["peak"] - CALLS[name][1] for count in (2, 64))
        return [name, few / 1e9, many / 1e9, many / few]

    harness.print_table(["peak GB, less the answer", "2 threads", "64 threads", "ratio"], map(row, CALLS))


def limits() -> None:
    def row(name: str) -> list[Any]:
        runs = [harness.in_child(__file__, name, 64, size, limit=120) for size in MEGABYTES]
        counts = Counter(run.get("ending") for run in runs)
        others = [f"{size}: {run['failure']}" for size, run in zip(MEGABYTES, runs) if "ending" not in run]
        return [name, counts["finished"], counts["refused"], "; ".join(others) or "none"]

    harness.print_table([f"under {len(MEGABYTES)} limits", "finished", "refused", "other endings"], map(row, CALLS))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        run(*sys.argv[2:])
    else:
        for job in threads, limits:
            if job.__name__ in sys.argv[1:] or not sys.argv[1:]:
                job()
