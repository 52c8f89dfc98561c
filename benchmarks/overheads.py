"""The exact schedule against plain NumPy, and the command's start-up.

python benchmarks/overheads.py FOLDER    # FOLDER holds well1850.mtx.gz
"""

from __future__ import annotations

import itertools
import statistics
import subprocess
import sys
import time
from pathlib import Path

import harness
import matrices
import numpy as np
import plain


def child(contender: str, name: str, steps: str) -> None:
    matrix, count = matrices.load(name), int(steps)
    gram, stamps = matrix.shape[0] > matrix.shape[1], []
    started = time.perf_counter()
    if contender == "dmincos":
        import dmincos

        call = dmincos.gram_inverse if gram else dmincos.inverse
        call(matrix, method="random", maxiter=count, check=False, callback=lambda _: stamps.append(time.perf_counter()))
    else:
        product = (matrix.T @ matrix).tocsr() if gram else matrix
        iterates = plain.iterates(product.__matmul__, matrix.shape[1], relaxed=True)
        stamps = [time.perf_counter() for _ in itertools.islice(iterates, count + 1)]
    harness.report(seconds=time.perf_counter() - started, step=float(np.median(np.diff(stamps))))


def start_up() -> None:
    commands = {
        "import dask.array, numba": [sys.executable, "-c", "import dask.array, numba"],
        "dmincos invert gallery:poisson2d:10": [sys.executable, "-m", "dmincos", "invert", "gallery:poisson2d:10"],
    }
    times: dict[str, list[float]] = {name: [] for name in commands}
    for _, name in itertools.product(range(9), commands):
        started = time.perf_counter()
        subprocess.run(commands[name], check=True, capture_output=True)
        times[name].append(time.perf_counter() - started)
    harness.print_table(["command", "seconds"], [[name, statistics.median(each)] for name, each in times.items()])


def main(folder: str) -> None:
    for name, steps in (("wathen:50", 12), (str(Path(folder, "well1850.mtx.gz")), 1000)):
        runs = harness.interleaved(__file__, ["dmincos", "plain NumPy"], name, steps, repeats=3, limit=600)
        rows = [[contender, run["seconds"], run["step"], run["peak"] / 1e9] for contender, run in runs.items()]
        harness.print_table([f"{Path(name).name}, {steps} steps", "seconds", "median step", "peak GB"], rows)
    start_up()


if __name__ == "__main__":
    child(*sys.argv[2:]) if sys.argv[1:2] == ["--child"] else main(*sys.argv[1:])
