"""Two single-threaded workers on loopback against two independent one-worker runs, and an exact step's fixed cost.

    python benchmarks/scaling.py [FOLDER]    # FOLDER holds another version of dmincos, to compare exact steps with

Two independent runs share the machine's caches and memory as two workers do, but nothing of ours. So efficiency,
their time over twice the two workers', shows our overhead alone.
"""

from __future__ import annotations

import os
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import harness
import numpy as np
from distributed import Client

import dmincos
from dmincos import gallery
from dmincos.cli.clusters import local_cluster


@contextmanager
def workers(count: int) -> Iterator[Client]:
    with local_cluster(count, threads_per_worker=1) as cluster, Client(cluster) as client:
        yield client


def step_seconds(matrix: Any, steps: int, **options: Any) -> float:
    marks = list[float]()
    dmincos.inverse(
        matrix,
        method="mincos",
        maxiter=steps,
        check=False,
        callback=lambda _: marks.append(time.perf_counter()),
        **options,
    )
    return float(np.median(np.diff(marks)))


WORK = {
    "factor sweep, Poisson3D 30³": lambda: dmincos.inverse(gallery.poisson3d(30), factor=True).seconds,
    "steps' sweep, Poisson3D 28³": lambda: dmincos.inverse(gallery.poisson3d(28), factor=False).seconds,
    "exact step, Wathen(50)": lambda: step_seconds(gallery.wathen(50), 15),
}


def meet(folder: str, name: str, parties: int) -> None:
    Path(folder, f"{name}-{os.getpid()}").touch()
    while len(list(Path(folder).glob(f"{name}-*"))) < parties:
        time.sleep(0.005)


def timed_work(count: int, folder: str) -> None:
    seconds = {}
    with workers(count):
        for options in {"factor": True}, {"factor": False}, {"method": "random", "rtol": 30}:  # load the kernels
            dmincos.inverse(gallery.wathen(35), **options)
        for k, (name, work) in enumerate(WORK.items()):
            harness.warm_pages(6e9)
            meet(folder, str(k), 2 // count)
            seconds[name] = work()
    harness.report(**seconds)


def fixed_cost() -> None:
    with workers(2):
        matrix = gallery.wathen(8)
        harness.report(seconds=step_seconds(matrix, 150, chunks=-(-matrix.shape[0] // 8)))


def side_by_side(count: int) -> list[harness.Report]:
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(2) as pool:
        return list(pool.map(lambda _: harness.in_child(__file__, count, folder), range(2 // count)))


def main(other: str | None = None) -> None:
    runs = {1: list[harness.Report](), 2: list[harness.Report]()}
    for count in (1, 2) * 2:  # in turns, since the machine's speed drifts
        runs[count] += side_by_side(count)
    times = {name: [float(np.median([run[name] for run in runs[count]])) for count in (1, 2)] for name in WORK}
    header = ["", "each of two independent runs, s", "two workers, s", "efficiency"]
    harness.print_table(header, ([name, one, two, one / two / 2] for name, (one, two) in times.items()))

    costs = {"this version": list[float]()} | ({other: []} if other else {})
    for name in list(costs) * 3:
        os.environ["PYTHONPATH"] = "" if name == "this version" else name
        costs[name].append(1e3 * harness.in_child(__file__, "fixed")["seconds"])
    harness.print_table(
        ["n = 225, in 8 blocks", "ms per exact step"], ([name, float(np.median(each))] for name, each in costs.items())
    )


if __name__ == "__main__":
    if sys.argv[1:2] != ["--child"]:
        main(*sys.argv[1:])
    else:
        fixed_cost() if sys.argv[2] == "fixed" else timed_work(int(sys.argv[2]), sys.argv[3])
