"""An ill-conditioned dense dask matrix larger than either worker's memory limit, with and without a worker killed.

python benchmarks/tiled.py
"""

from __future__ import annotations

import os
import signal
import sys
import threading
from functools import partial
from types import SimpleNamespace

import dask.array as da
import harness
import matrices
import numpy as np
from distributed import Client

import dmincos
from dmincos.cli.clusters import local_cluster
from dmincos.factors.distributed.cut import Cut
from dmincos.graphs import Graph
from dmincos.operators import products, tiles
from dmincos.solvers.distributed_cholesky import squaring
from dmincos.solvers.distributed_cholesky.agenda import Agenda
from dmincos.solvers.distributed_cholesky.factoring import Factoring
from dmincos.solvers.distributed_cholesky.placing import Placing
from dmincos.steps import column_spans

N, LIMIT = 7500, 420e6


def on_cluster(kill_after: float) -> None:
    matrix = da.fromfunction(partial(matrices.matern_block, n=N), shape=(N, N), chunks=750, dtype=float)
    with local_cluster(2, threads_per_worker=1, memory_limit=LIMIT) as cluster, Client(cluster) as client:
        first = client.run(os.getpid)
        if kill_after:
            threading.Timer(kill_after, os.kill, (min(first.values()), signal.SIGKILL)).start()
        result = dmincos.inverse(matrix)
        driver, columns = harness.peak_bytes(), result.X[:, 4000:4064].compute()
        lost, peak = len(first.keys() - client.nthreads().keys()), max(client.run(harness.peak_bytes).values())
        tasks = cluster.scheduler.n_tasks
    sampled = (harness.squared_residual(matrices.matern(N), columns, 4000) * N / 64) ** 0.5
    harness.report(row=[result.seconds, lost, peak / 1e6, driver / 1e6, tasks, result.residual, sampled])


def task_count(n: int, worker_memory: float) -> int:
    """Of the factor, its inverse, X, and A·X with its sums. The graphs are built, but not run."""
    spans = column_spans(n, tiles.tile_size(n, worker_memory))
    count, sizes = len(spans), tuple(span.stop - span.start for span in spans)
    cut, agenda = Cut.dense(sizes, lower := np.tri(count, dtype=bool)), Agenda()
    made = Factoring(agenda, cut, SimpleNamespace(tiles_of=lambda _: {}), Placing(cut, []), np.empty(0)).made
    products.add_product(one_tile := Graph(), ("x", 0, 0), [(None, None)] * count)
    graphs = (
        agenda.graph,
        squaring.triangular_inverse_graph("t", made, lower, lower),
        squaring.square_graph("x", "t", lower, sizes),
    )
    return sum(map(len, graphs)) + (len(one_tile) + 12) * count**2  # a tile is also read, checked and summed


def main() -> None:
    in_memory = harness.in_child(__file__, "memory")["seconds"]
    calm = harness.in_child(__file__, 0)["row"]
    disturbed = harness.in_child(__file__, calm[0] / 2)["row"]
    print(f"A takes {8e-6 * N * N:.0f} MB, and each worker may use {LIMIT / 1e6:.0f}. In memory: {in_memory:.1f} s\n")
    header = "run,seconds,workers lost,worker peak MB,driver peak MB,tasks,residual,from 64 columns".split(",")
    harness.print_table(header, [["undisturbed", *calm], ["killed halfway", *disturbed]])
    print(f"n = 200,000 on workers of 16 GB: about {task_count(200_000, 16e9):,} tasks")


if __name__ == "__main__":
    if sys.argv[1:] == ["--child", "memory"]:
        harness.report(seconds=dmincos.inverse(matrices.matern(N)).seconds)
    else:
        on_cluster(float(sys.argv[2])) if sys.argv[1:2] == ["--child"] else main()
