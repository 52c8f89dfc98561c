"""The whole inverse of sparse matrices: dmincos against CHOLMOD, each on all cores and in its own process.

    DMINCOS_DATA=FOLDER python benchmarks/inverse.py [MATRIX ...] [--plot docs/images/inverse.png]

Times run from the matrix in memory to the inverse in memory, ordering and factoring included. Every contender
first inverts a small matrix, so that no import, library load or read of the kernel cache is timed. It then runs up to
five times, or for 2.5 s, and the median counts. "writing" only
fills fresh memory of the result's size. Each inverse is checked by SciPy on a sample of its columns.
"""

from __future__ import annotations

import argparse
import itertools
import multiprocessing
import os
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import harness
import matrices
import numpy as np
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

CORES = len(os.sched_getaffinity(0))
OTHERS = "bcsstk18 s3rmt3m3 wathen:50 poisson3d:25 shuffled:25 trilinear:25 poisson2d:63 graph:15000"
OURS, SAMPLE = ("auto", "factor"), 64
BEST: dict[tuple[str, int], float] = {}  # the trial of CHOLMOD's settings, which a process makes once


def timed(matrix: Any, invert: Callable[[], Any]) -> tuple[Any, harness.Report]:
    harness.warm_once(10 * matrix.shape[1] ** 2)
    started = time.perf_counter()
    result = invert()
    return result, {"seconds": time.perf_counter() - started, "peak": harness.peak_bytes()}


def run_dmincos(matrix: Any, rtol: float | None, factor: Any = "auto") -> harness.Report:
    import dmincos

    n = matrix.shape[1]
    call = dmincos.inverse if matrix.shape[0] == n else dmincos.gram_inverse
    result, figures = timed(matrix, lambda: call(matrix, rtol=rtol, factor=factor))
    square = harness.squared_residual(matrices.squared(matrix), result.X[:, n // 2 :][:, :SAMPLE].compute(), n // 2)
    assert square**0.5 <= 2 * (rtol or 1e-6)
    return figures | {"residual": result.residual, "note": "factor" if result.factored else "steps"}


def run_writing(matrix: Any, rtol: float | None) -> harness.Report:
    n = matrix.shape[1]
    with ThreadPoolExecutor(CORES) as pool:
        return timed(matrix, lambda: list(pool.map(lambda _: np.ones((n // 16, n)), range(16))))[1]


def _solve_share(matrix: Any, solve: Any, width: int, columns: np.ndarray, pipe: Any) -> None:
    n = matrix.shape[0]
    x, rhs = np.empty((n, len(columns)), order="F"), np.zeros((n, width), order="F")
    for start in range(0, len(columns), width):
        ones = columns[start : start + width], np.arange(len(columns[start : start + width]))
        rhs[ones] = 1
        x[:, start : start + width] = solve(rhs)[:, : len(ones[0])]
        rhs[ones] = 0
    pipe.send(harness.peak_bytes())
    pipe.recv()
    pipe.send(harness.squared_residual(sp.csr_array(matrix), x[:, :SAMPLE], columns[0]))


def by_columns(matrix: Any, factorizations: dict[str, Callable[[], Any]]) -> harness.Report:
    """Factor once, then solve blocks of identity columns in one forked process per core.

    The factorisation and block width are the fastest in an untimed trial. Each process keeps its own share,
    so nothing is charged for moving the result.
    """
    n, trials = matrix.shape[0], BEST
    with threadpool_limits(1):
        for name, factorize in () if trials else factorizations.items():
            started = time.perf_counter()
            solve = factorize()
            factoring = time.perf_counter() - started
            for width in (16, 32, 64, 128, 256):
                rhs, times = np.eye(n, width, -n // 2, order="F"), []
                while len(times) < 3 and sum(times) < 0.5:
                    started = time.perf_counter()
                    solve(rhs)
                    times.append(time.perf_counter() - started)
                trials[name, width] = factoring + min(times) * n / width / CORES
    name, width = min(trials, key=trials.__getitem__)
    fork = multiprocessing.get_context("fork")
    pipes = [fork.Pipe() for _ in range(CORES)]

    def invert() -> list[int]:
        solve = factorizations[name]()
        with threadpool_limits(1):
            for columns, (_, theirs) in zip(np.array_split(np.arange(n), CORES), pipes):
                fork.Process(target=_solve_share, args=(matrix, solve, width, columns, theirs)).start()
                theirs.close()
            return [ours.recv() for ours, _ in pipes]

    peaks, figures = timed(matrix, invert)
    for ours, _ in pipes:
        ours.send("check")
    residual = sum(ours.recv() for ours, _ in pipes) ** 0.5
    return figures | {"peak": sum(peaks), "residual": residual, "note": f"{name}, {width} columns"}


def run_cholmod(matrix: Any, rtol: float | None) -> harness.Report:
    """For a design, BᵀB is formed outside the time."""
    from sksparse.cholmod import cholesky

    csc = sp.csc_matrix(matrices.squared(matrix))
    choices = itertools.product(("simplicial", "supernodal"), ("amd", "nesdis"))
    if not BEST and csc.shape[0] > 1000 and cholesky(csc).L().nnz > 500 * csc.shape[0]:
        choices = itertools.product(("supernodal",), ("amd", "nesdis"))  # the other would take minutes
    return by_columns(csc, {f"{m}, {o}": lambda m=m, o=o: cholesky(csc, mode=m, ordering_method=o) for m, o in choices})


CONTENDERS = {
    "auto": run_dmincos,
    "factor": partial(run_dmincos, factor=True),
    "steps": partial(run_dmincos, factor=False),
    "CHOLMOD": run_cholmod,
    "writing": run_writing,
}


def load_kernels() -> None:
    import dmincos

    for small, factor in itertools.product(("wathen:27", "poisson2d:15"), (True, False)):
        dmincos.inverse(matrices.load(small), factor=factor)


def child(contender: str, name: str) -> None:
    if contender in ("auto", "factor", "steps"):
        load_kernels()
    else:
        CONTENDERS[contender](matrices.load("poisson2d:8"), None)
    matrix, runs = matrices.load(name), list[harness.Report]()
    BEST.clear()
    while len(runs) < 5 and sum(run["seconds"] for run in runs) < 2.5:
        runs.append(CONTENDERS[contender](matrix, matrices.RTOL.get(name)))
    harness.report(**sorted(runs, key=lambda run: run["seconds"])[(len(runs) - 1) // 2])


def plot(seconds: dict[str, dict[str, float]], path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 4.2), layout="constrained")
    axes = figure.subplots()
    labels = {"CHOLMOD": "CHOLMOD", "auto": "dmincos", "writing": "only writing the result to memory"}
    for k, (contender, label) in enumerate(labels.items()):
        heights = [times[contender] for times in seconds.values()]
        axes.bar(np.arange(len(seconds)) + (k - 1) * 0.28, heights, 0.26, label=label, color=("C1", "C0", "0.7")[k])
    axes.set_xticks(range(len(seconds)), list(seconds), rotation=40, ha="right")
    axes.set(yscale="log", ylabel="seconds (lower is better)", title=f"The whole inverse on {CORES} cores")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("matrices", nargs="*", default=[*matrices.public("field"), *OTHERS.split()])
    parser.add_argument("--repeats", type=int, default=3, help="processes for each of our solvers, in turns")
    parser.add_argument("--only", nargs="+", default=list(CONTENDERS), choices=list(CONTENDERS))
    parser.add_argument("--plot")
    arguments = parser.parse_args()
    seconds = {}

    def row(name: str) -> list[Any]:
        ours, peers = ([each for each in some if each in arguments.only] for some in (OURS, ("CHOLMOD", "writing")))
        runs = harness.interleaved(__file__, peers, name, repeats=1, limit=150)
        runs |= harness.interleaved(__file__, ours, name, repeats=arguments.repeats, limit=150)
        if "steps" in arguments.only:  # stopped once they have clearly lost
            limit = 8 + 2 * runs.get("auto", {}).get("seconds", 60)
            repeats = arguments.repeats if runs.get("auto", {}).get("note") == "steps" else 1
            runs |= harness.interleaved(__file__, ["steps"], name, repeats=repeats, limit=limit)
        times = seconds[name] = {each: runs.get(each, {}).get("seconds", np.inf) for each in CONTENDERS}
        auto, ours_best = runs.get("auto", {}), min(times["factor"], times["steps"])
        ratios = times["CHOLMOD"] / times["auto"], times["auto"] / times["writing"], times["auto"] / ours_best
        shown = [
            times[each] if np.isfinite(times[each]) else "stopped" for each in ("auto", "factor", "steps", "CHOLMOD")
        ]
        return [name, matrices.load(name).shape[1], auto.get("note"), auto.get("residual"), *shown, *ratios]

    header = "matrix,n,solver,residual,auto,factor,steps,CHOLMOD,CHOLMOD ÷ auto,auto ÷ writing,auto ÷ better solver"
    harness.print_table(header.split(","), map(row, arguments.matrices))
    gains = [times["CHOLMOD"] / times["auto"] for name, times in seconds.items() if not name.startswith("graph")]
    print(
        f"Without the random graph: {np.exp(np.log(gains).mean()):.2f} in the geometric mean, {min(gains):.2f} at least"
    )
    if arguments.plot:
        plot(seconds, arguments.plot)


if __name__ == "__main__":
    child(*sys.argv[2:]) if sys.argv[1:2] == ["--child"] else main()
