"""One and two single-threaded workers on loopback: efficiency, traffic, overhead, and a cost model.

python benchmarks/scaling.py
"""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import harness
import numpy as np
import psutil
from dask.task_spec import DataNode
from distributed import Client

import dmincos
from dmincos import gallery
from dmincos.cli.clusters import local_cluster
from dmincos.graphs import add_blocks, column_spans
from dmincos.routes.estimate import estimate
from dmincos.runners.base import current_runner
from dmincos.schedules.chunking import sweep_width
from dmincos.schedules.sweep import sweep_graph


@contextmanager
def workers(count: int) -> Iterator[Client]:
    with local_cluster(count, threads_per_worker=1) as cluster, Client(cluster) as client:
        for method in ("conjugate", "random"):  # load the kernels
            dmincos.inverse(gallery.wathen(30), method=method, rtol=30 if method == "random" else 1e-6)
        yield client


def sampled(k: int) -> tuple[float, float]:
    """Seconds, and steps × nonzeros × n."""
    matrix = gallery.poisson3d(k)
    harness.warm_pages(10 * k**6)
    result = dmincos.inverse(matrix)
    return result.seconds, result.iterations * matrix.nnz * k**3


def exact(matrix: Any, steps: int = 30, **options: Any) -> tuple[np.ndarray, np.ndarray]:
    """Each step's seconds, and the bytes that crossed loopback during it."""
    marks = []

    def mark(_: Any) -> None:
        marks.append((time.perf_counter(), psutil.net_io_counters(pernic=True)["lo"].bytes_sent))

    harness.warm_pages(24 * matrix.shape[0] ** 2)
    dmincos.inverse(matrix, method="mincos", maxiter=steps, check=False, callback=mark, **options)
    seconds, sent = np.diff(marks, axis=0).T
    return seconds, sent


def nothing(*_: Any) -> np.ndarray:
    return np.zeros(2)


def large_graph(client: Client) -> tuple[int, float]:
    """The sweep's graph for n = 10⁶ on 1,000 cores, run with empty tasks: its tasks and seconds."""
    spans, runner = column_spans(10**6, sweep_width(10**6, 1000, 64e9)), current_runner()
    inputs = {name: DataNode(name, None) for name in ("matrix", "program", "writer")}
    before, started = client.cluster.scheduler.n_tasks, time.perf_counter()
    tasks = sweep_graph(nothing, spans, *inputs)
    runner.reduce(runner.submit(inputs | tasks, list(tasks), on_done=lambda: None), add_blocks)
    return client.cluster.scheduler.n_tasks - before, time.perf_counter() - started


def main() -> None:
    sweep_runs, step_runs = defaultdict(list), defaultdict(list)
    for count in (1, 2) * 3:  # in turns, since the machine's speed drifts
        with workers(count):
            for k in (22, 25, 28):
                sweep_runs[count, k].append(sampled(k))
            for k in (42, 50):
                step_runs[count, k].extend(exact(gallery.wathen(k), 20)[0])
    sweeps = {key: np.median(runs, axis=0) for key, runs in sweep_runs.items()}
    steps = {key: np.median(runs) for key, runs in step_runs.items()}
    rate = {key: work / seconds for key, (seconds, work) in sweeps.items()}
    step_rate = {key: gallery.wathen(key[1]).shape[0] ** 2 / seconds for key, seconds in steps.items()}
    harness.print_table(
        ["scaling", "1 worker, s", "2 workers, s", "efficiency"],
        [
            ["strong, sampled: Poisson3D 25³", sweeps[1, 25][0], sweeps[2, 25][0], rate[2, 25] / rate[1, 25] / 2],
            ["weak, sampled: 22³, then 25³", sweeps[1, 22][0], sweeps[2, 25][0], rate[2, 25] / rate[1, 22] / 2],
            ["strong, exact step: Wathen(50)", steps[1, 50], steps[2, 50], step_rate[2, 50] / step_rate[1, 50] / 2],
            [
                "weak, exact step: Wathen(42), then (50)",
                steps[1, 42],
                steps[2, 50],
                step_rate[2, 50] / step_rate[1, 42] / 2,
            ],
        ],
    )

    with workers(2) as client:
        rows = []
        for k in (8, 20, 35, 50):
            matrix = gallery.wathen(k)
            seconds, sent = exact(matrix, 60, chunks=-(-matrix.shape[0] // 8))
            rows.append([matrix.shape[0], 1e3 * np.median(seconds), sent.mean() / 1e3])
        harness.print_table(["n, in 8 blocks", "ms per exact step", "kB per step"], rows)
        seconds = exact(gallery.lehmer(60), 2001, chunks=30)[0].reshape(4, -1)
        harness.print_table(
            ["steps", "1-500", "501-1000", "1001-1500", "1501-2000"], [["mean ms", *1e3 * seconds.mean(1)]]
        )
        tasks, graph_seconds = large_graph(client)

    shares = [work / count for (count, _), (_, work) in sweeps.items()]
    times = np.array([seconds for seconds, _ in sweeps.values()])
    slope, fixed = np.polyfit(shares, times, 1, w=1 / times)
    misfit = abs(np.polyval([slope, fixed], shares) / times - 1).max()
    print(f"seconds = {fixed:.2f} + {slope:.2e} · steps · nonzeros · n / cores, within {misfit:.0%} of each run")
    million = estimate(gallery.poisson3d(100), False)
    timed = million["seconds"] * million["threads"] / 1000
    fitted = slope * million["steps"] * million["nonzeros"] * 10**6 / 1000
    print(f"Poisson3D 100³: {million['steps']} steps; {tasks} tasks, which take {graph_seconds:.0f} s when empty")
    print(f"Projected to 1,000 cores: {fitted:.0f} s by the model, {timed:.0f} s by timed panels")


if __name__ == "__main__":
    main()
