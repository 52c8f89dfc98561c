"""A dense dask matrix larger than any worker's memory limit, inverted on a local cluster.

python benchmarks/tiled.py
"""

from __future__ import annotations

import dask.array as da
import harness
import numpy as np
from distributed import Client

import dmincos
from dmincos.cli.clusters import local_cluster

N, LIMIT, WORKERS = 7500, 420e6, 2


def entries(i: np.ndarray, j: np.ndarray) -> np.ndarray:
    """A covariance with no zero entry: noise, plus a Cauchy kernel."""
    return (i == j) + 0.005 / (1 + (i - j) ** 2)


def main() -> None:
    matrix = da.fromfunction(entries, shape=(N, N), chunks=750, dtype=float)
    with local_cluster(WORKERS, threads_per_worker=1, memory_limit=LIMIT) as cluster, Client(cluster) as client:
        first = set(client.nthreads())
        result = dmincos.inverse(matrix, maxiter=10)
        columns = result.X[:, 4000:4064].compute()
        restarts, peak = len(first - set(client.nthreads())), max(client.run(harness.peak_bytes).values())
    driver = harness.peak_bytes()
    sampled = harness.squared_residual(np.fromfunction(entries, (N, N)), columns, 4000) * N / 64
    harness.print_table(
        [
            "A, MB",
            "worker limit",
            "worker peak",
            "driver peak",
            "workers lost",
            "steps",
            "seconds",
            "residual",
            "from 64 columns",
        ],
        [
            [
                matrix.nbytes / 1e6,
                LIMIT / 1e6,
                peak / 1e6,
                driver / 1e6,
                restarts,
                result.iterations,
                result.seconds,
                result.residual,
                sampled**0.5,
            ]
        ],
    )


if __name__ == "__main__":
    main()
