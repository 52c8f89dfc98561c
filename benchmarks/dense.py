"""Dense Matérn kernels: in memory against LAPACK, and as dask arrays against dask's own `inv`.

python benchmarks/dense.py [N ...]

LAPACK's time is that of `potrf`, `potri` and the one product that a certificate needs. Small matrices are set against
NumPy's `inv` with that product, at the better of one thread and two.
"""

from __future__ import annotations

import sys
import time
from collections.abc import Callable
from typing import Any

import dask.array as da
import harness
import matrices
import numpy as np
from scipy.linalg.blas import dgemm
from scipy.linalg.lapack import dpotrf, dpotri
from threadpoolctl import threadpool_limits

import dmincos

SMALL, LAPACK_CRASHES = 500, 15_000


def lapack(matrix: np.ndarray) -> None:
    dgemm(1.0, matrix.T, dpotri(dpotrf(matrix.T)[0], overwrite_c=True)[0])


def dask_inv(matrix: np.ndarray, blocks: int, threads: int | None) -> None:
    with threadpool_limits(threads):
        da.linalg.inv(da.from_array(matrix, len(matrix) // blocks, name=False)).persist()


CONTENDERS: dict[str, Callable[[np.ndarray], Any]] = {
    "dmincos": dmincos.inverse,
    "LAPACK": lapack,
    "tiled": lambda matrix: dmincos.inverse(da.from_array(matrix, len(matrix) // 4, name=False)),
    **{
        f"dask inv, {blocks}": lambda matrix, blocks=blocks: dask_inv(matrix, blocks, None if blocks == 1 else 1)
        for blocks in (1, 4, 8)
    },
}


def run(contender: str, size: str) -> harness.Report:
    CONTENDERS[contender](matrices.matern(1200))
    before, matrix = harness.peak_bytes(), matrices.matern(int(size))
    harness.warm_pages(3 * matrix.nbytes)
    started = time.perf_counter()
    CONTENDERS[contender](matrix)
    return {"seconds": time.perf_counter() - started, "arrays": (harness.peak_bytes() - before) / matrix.nbytes}


def small_row(n: int) -> list[Any]:
    """In turns, since the machine's speed drifts."""
    matrix, rounds = matrices.matern(n), []
    for _ in range(9):
        theirs = []
        for threads in (2, 1):
            with threadpool_limits(threads):
                theirs.append(harness.usual_seconds(lambda: matrix @ np.linalg.inv(matrix), 0.2))
        ours = harness.usual_seconds(lambda: dmincos.inverse(matrix), 0.2)
        rounds.append([1e3 * ours, 1e3 * min(theirs), ours / min(theirs)])
    return [n, *np.median(rounds, axis=0).tolist()]


def row(n: int) -> list[Any]:
    names = ["dmincos"] if n > LAPACK_CRASHES else ["dmincos", "LAPACK"] if n > 6000 else list(CONTENDERS)
    runs = harness.interleaved(__file__, names, n, repeats=7 if n <= 2000 else 3 if n <= 4000 else 1, limit=600)
    ours, theirs, tiled, *others = (runs.get(name, {}).get("seconds", np.nan) for name in CONTENDERS)
    return [n, ours, theirs, ours / theirs, runs["dmincos"].get("arrays"), tiled, min(others), min(others) / tiled]


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        harness.report(**run(*sys.argv[2:]))
    else:
        header = "n,dmincos,LAPACK,ratio,peak in n × n arrays,tiled,dask inv at its best,ratio".split(",")
        sizes = list(map(int, sys.argv[1:] or (100, 2000, 4000, 8000, 16_000)))
        harness.print_table(["n", "dmincos, ms", "NumPy, ms", "ratio"], (small_row(n) for n in sizes if n <= SMALL))
        harness.print_table(header, (row(n) for n in sizes if n > SMALL))
