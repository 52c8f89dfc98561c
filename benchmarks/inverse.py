"""The whole inverse: dmincos against direct solvers, each on all cores and in its own process.

    python benchmarks/inverse.py [MATRIX ...] [--repeats 5] [--plot docs/images/inverse.png]

Times run from the matrix in memory to the inverse in memory. Every contender first inverts a small matrix,
so that no import, library load or read of the kernel cache is timed.
"""

from __future__ import annotations

import argparse
import itertools
import multiprocessing
import os
import sys
import time
from collections.abc import Callable
from typing import Any

import harness
import matrices
import numpy as np
import plain
import psutil
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

CORES = len(os.sched_getaffinity(0))
PATIENCE = 25
MATRICES = ("wathen:50", "poisson3d:25", "shuffled:25", "trilinear:25", "poisson2d:63", "dense:4000")


def timed(matrix: Any, invert: Callable[[], Any]) -> tuple[Any, harness.Report]:
    harness.warm_pages(10 * matrix.shape[0] ** 2)
    started = time.perf_counter()
    result = invert()
    return result, {"seconds": time.perf_counter() - started, "peak": harness.peak_bytes()}


def whole(matrix: Any, invert: Callable[[], np.ndarray]) -> harness.Report:
    x, figures = timed(matrix, invert)
    return figures | {"residual": harness.squared_residual(matrix, x) ** 0.5}


def run_dmincos(matrix: Any) -> harness.Report:
    import dmincos

    result, figures = timed(matrix, lambda: dmincos.inverse(matrix))
    firsts = np.cumsum([0, *result.X.chunks[1]])
    total = sum(
        harness.squared_residual(matrix, block.compute(), first)
        for block, first in zip(result.X.blocks.ravel(), firsts)
    )
    return figures | {"residual": total**0.5, "note": f"{result.iterations} steps"}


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
    pipe.send(harness.squared_residual(sp.csr_array(matrix), x, columns[0]))


def by_columns(matrix: Any, factorizations: dict[str, Callable[[], Any]]) -> harness.Report:
    """Factor once, then solve blocks of identity columns in one forked process per core.

    The factorisation and block width are the fastest in an untimed trial. Each process keeps its own share,
    so nothing is charged for moving the result.
    """
    n, trials = matrix.shape[0], {}
    with threadpool_limits(1):
        for name, factorize in factorizations.items():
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


def run_cholmod(matrix: Any) -> harness.Report:
    from sksparse.cholmod import cholesky

    csc = sp.csc_matrix(matrix)
    choices = itertools.product(("simplicial", "supernodal"), ("amd", "nesdis"))
    return by_columns(csc, {f"{m}, {o}": lambda m=m, o=o: cholesky(csc, mode=m, ordering_method=o) for m, o in choices})


def run_splu(matrix: Any) -> harness.Report:
    from scipy.sparse.linalg import splu

    csc, symmetric = sp.csc_array(matrix), {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    return by_columns(csc, {"symmetric mode": lambda: splu(csc, "MMD_AT_PLUS_A", **symmetric).solve})


def _dense(matrix: Any) -> np.ndarray:
    return matrix.toarray(order="F") if sp.issparse(matrix) else np.array(matrix, order="F")


def run_lapack(matrix: Any) -> harness.Report:
    from scipy.linalg.lapack import dpotrf, dpotri

    dense = _dense(matrix)
    upper, figures = timed(matrix, lambda: dpotri(dpotrf(dense, overwrite_a=True)[0], overwrite_c=True)[0])
    return figures | {"residual": harness.squared_residual(matrix, upper + np.triu(upper, 1).T) ** 0.5}


def run_dask(matrix: Any) -> harness.Report:
    import dask.array as da

    n = matrix.shape[0]
    size = -(-n // 4)  # its chunks must be equal, so pad with the identity
    padded = np.eye(4 * size)
    padded[:n, :n] = _dense(matrix)
    blocks = da.from_array(padded, size, name=False)
    with threadpool_limits(1):
        return whole(matrix, lambda: da.linalg.inv(blocks).compute()[:n, :n])


def run_paper(matrix: Any) -> harness.Report:
    """Random MinCos, the paper's choice for large problems. It would take hours, so it is stopped early."""
    n = matrix.shape[0]
    if 80 * n * n > 0.7 * psutil.virtual_memory().available:
        return {"failure": f"not run: needs {80e-9 * n * n:.0f} GB"}
    started = time.perf_counter()
    for step, (_, residual) in enumerate(plain.iterates(matrix.__matmul__, n, relaxed=True)):  # noqa: B007
        seconds = time.perf_counter() - started
        if residual <= 1e-6 or seconds > PATIENCE:
            break
    if residual > 1e-6:
        return {"failure": f"stopped at {seconds:.0f} s: step {step}, residual {residual:.2g}"}
    return {"seconds": seconds, "residual": residual}


CONTENDERS = {
    "dmincos": run_dmincos,
    "CHOLMOD": run_cholmod,
    "LAPACK": run_lapack,
    "splu": run_splu,
    "dask inv": run_dask,
    "paper in NumPy": run_paper,
}


def child(contender: str, name: str) -> None:
    for small in ("wathen:27", "poisson2d:15") if contender == "dmincos" else ("poisson2d:8",):
        CONTENDERS[contender](matrices.load(small))
    harness.report(**CONTENDERS[contender](matrices.load(name)))


def plot(results: dict[str, dict[str, harness.Report]], path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 4.2), layout="constrained")
    axes = figure.subplots()
    shown = [c for c in CONTENDERS if any("seconds" in runs.get(c, {}) for runs in results.values())]
    for k, contender in enumerate(shown):
        seconds = [runs.get(contender, {}).get("seconds", np.nan) for runs in results.values()]
        bars = axes.bar(np.arange(len(results)) + (k - (len(shown) - 1) / 2) * 0.17, seconds, 0.16, label=contender)
        axes.bar_label(bars, ["" if np.isnan(s) else f"{s:.2g}" if s < 99 else f"{s:.0f}" for s in seconds], fontsize=7)
    axes.set_xticks(range(len(results)), [os.path.basename(name) for name in results])
    axes.set(yscale="log", ylabel="seconds (lower is better)", title=f"The whole inverse on {CORES} cores")
    figure.legend(loc="outside lower center", ncols=len(shown), frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("matrices", nargs="*", default=MATRICES)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--limit", type=float, default=120, help="seconds allowed to one process")
    parser.add_argument("--only", nargs="+", default=list(CONTENDERS), choices=list(CONTENDERS))
    parser.add_argument("--plot")
    arguments = parser.parse_args()
    results = {}
    for name in arguments.matrices:
        is_dense = name.startswith("dense")
        contenders = [each for each in arguments.only if not (is_dense and each in ("CHOLMOD", "splu"))]
        runs = harness.interleaved(__file__, contenders, name, repeats=arguments.repeats, limit=arguments.limit)
        results[name], ours = runs, runs.get("dmincos", {}).get("seconds", np.nan)
        rows = [
            [contender, run["failure"], "", "", "", ""]
            if "failure" in run
            else [
                contender,
                run["seconds"],
                run["seconds"] / ours,
                run["peak"] / 1e9,
                run["residual"],
                run.get("note", ""),
            ]
            for contender, run in runs.items()
        ]
        harness.print_table([name, "seconds", "÷ dmincos", "peak GB", "residual", ""], rows)
    if arguments.plot:
        plot(results, arguments.plot)


if __name__ == "__main__":
    child(*sys.argv[2:]) if sys.argv[1:2] == ["--child"] else main()
