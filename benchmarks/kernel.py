"""The sparse kernel on one core, against SciPy's A @ V and against what the core can do.

python benchmarks/kernel.py
"""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import harness
import matrices
import numba
import numpy as np
from threadpoolctl import threadpool_limits

from dmincos.kernels.memory import aligned
from dmincos.kernels.panels import lanes_of
from dmincos.kernels.simd import filled, lane_sum, load
from dmincos.kernels.stepping.sweeper import Sweeper
from dmincos.operators.local import SparseOperator
from dmincos.solvers.mincos.banded import SWEEP_WIDTH
from dmincos.solvers.mincos.scaling import scaled_system
from dmincos.steps import Round, Step

STEPS = 96


def best_seconds(action: Callable[[], Any], repeats: int = 7) -> float:
    times = []
    for _ in range(repeats + 1):
        started = time.perf_counter()
        action()
        times.append(time.perf_counter() - started)
    return min(times)


@numba.njit
def read_through(lanes: tuple[int, ...], panel: np.ndarray, passes: int) -> float:
    total = filled(panel, 0.0, lanes)
    for _ in range(passes):
        for i in range(len(panel)):
            total = total + load(panel, i, lanes)
    return lane_sum(total)


def main() -> None:
    megabyte = aligned((2**20 // 512, 64))
    megabyte[:] = 1
    bandwidth = 200 * megabyte.nbytes / best_seconds(partial(read_through, lanes_of(64), megabyte, 200))
    square = np.ones((1500, 1500))
    with threadpool_limits(1):
        peak = 2 * 1500**3 / best_seconds(lambda: square @ square)
    print(f"Reads from a 1 MB array: {bandwidth / 1e9:.0f} GB/s. Dense float64 product: {peak / 1e9:.0f} GFLOP/s.\n")

    rows = []
    for name in ("wathen:50", "poisson3d:25"):
        matrix = matrices.load(name)
        operator, n = scaled_system(SparseOperator(matrix), "jacobi"), matrix.shape[0]
        for dtype in (np.float64, np.float32):
            typed, size = matrix.astype(dtype), np.dtype(dtype).itemsize
            blocks = (np.ones((n, width), dtype) for width in (8, 16, 32, 64, 128))
            scipy = max(2 * matrix.nnz * v.shape[1] / best_seconds(partial(typed.__matmul__, v)) for v in blocks)
            wide = np.ones((n, 4096), dtype)
            scipy_wide = 2 * matrix.nnz * 4096 / best_seconds(partial(typed.__matmul__, wide), 2)
            # Every row is active, so that skipping rows plays no part.
            sweeper = Sweeper(operator.banded, (Round((Step(length=0.3),) * STEPS, single=size == 4),), SWEEP_WIDTH)
            sweeper.v[:] = 1
            per_step = best_seconds(partial(sweeper.run, (0, n))) / STEPS
            rate = 2 * matrix.nnz * SWEEP_WIDTH / per_step
            # At the least, a step reads X, X⁻, the right-hand side and A, and writes X⁺.
            traffic = (4 * n * SWEEP_WIDTH * size + matrix.nnz * (4 + size)) / per_step
            shares = f"{rate / peak * size / 8:.0%}", f"{traffic / bandwidth:.0%}"
            rows.append([name, dtype.__name__, rate / 1e9, rate / scipy_wide, rate / scipy, *shares])
    harness.print_table(
        [
            "matrix",
            "precision",
            "GFLOP/s",
            "÷ SciPy, 4096 columns",
            "÷ SciPy, best width",
            "of dense rate",
            "of cache bandwidth",
        ],
        rows,
    )


if __name__ == "__main__":
    main()
