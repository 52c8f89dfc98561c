"""The distributed factor, on real clusters with memory limits, against closed forms with the unknowns shuffled.

    python benchmarks/pieces.py [large] [small] [process] [scaling] [dense] [killed] [model]

All of it takes about an hour.
"""

from __future__ import annotations

import contextlib
import json
import os
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial, reduce
from typing import Any

import dask.array as da
import harness
import numpy as np
import scipy.sparse as sp
from distributed import Client
from scaling import meet
from scipy.optimize import nnls

import dmincos
from dmincos.cli.clusters import local_cluster
from dmincos.solvers import ranking

HEADER = "matrix", "workers", "seconds", "bound", "error", "workers lost", "worker peak GB", "driver peak GB", "tasks"
# The machine drifts by more than these ratios' margins, so the two sides of a ratio take turns.
ROUNDS = 3


def line(k: int) -> sp.csr_array:
    return sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(k, k), format="csr")


def laplacian(sides: list[int]) -> tuple[sp.csr_array, np.ndarray, list[np.ndarray]]:
    """With its eigenvalues on the grid, and the squares of each axis's eigenvectors."""
    angles = [np.arange(1, k + 1) * np.pi / (k + 1) for k in sides]
    squares = [2 / (len(a) + 1) * np.sin(np.outer(np.arange(1, len(a) + 1), a)) ** 2 for a in angles]
    values = reduce(np.add.outer, (4 * np.sin(a / 2) ** 2 for a in angles))
    return sp.csr_array(reduce(lambda slow, fast: sp.kronsum(fast, slow), map(line, sides))), values, squares


def diagonal_of(weights: np.ndarray, squares: list[np.ndarray]) -> np.ndarray:
    for each in squares:
        weights = np.tensordot(weights, each, (0, 1))
    return weights.ravel()


def problem(name: str) -> tuple[sp.csr_array, np.ndarray]:
    """``grid:72x72x72``, or ``space-time:60x60x50`` (Matérn by AR(1)); and the diagonal of its inverse."""
    kind, sides = name.split(":")[0], [int(side) for side in name.split(":")[1].split("x")]
    if kind == "grid":
        matrix, values, squares = laplacian(sides)
        exact = diagonal_of(1 / values, squares)
    else:
        space, values, squares = laplacian(sides[:2])
        space = space + 0.25 * sp.eye_array(space.shape[0])
        steps = sp.diags_array(
            [-0.5, np.r_[1, [1.25] * (sides[2] - 2), 1], -0.5], offsets=[-1, 0, 1], shape=(sides[2],) * 2
        )
        matrix = sp.kron(steps, space @ space, format="csr")
        exact = np.tile(diagonal_of((values + 0.25) ** -2, squares) / 0.75, sides[2])
    order = np.random.default_rng(0).permutation(len(exact))
    return matrix[order][:, order], exact[order]


def dense_rate() -> float:
    """Operations a second, of both cores, at their best."""
    square, seconds = np.ones((4000, 4000)), []
    for _ in range(4):
        started = time.perf_counter()
        square @ square.copy()
        seconds.append(time.perf_counter() - started)
    return 2 * 4000**3 / min(seconds)


def load_kernels() -> None:
    dmincos.inverse_diagonal(dmincos.gallery.poisson3d(12))


@contextlib.contextmanager
def cluster(workers: int, limit: float) -> Iterator[Any]:
    if not workers:
        yield None
        return
    with local_cluster(workers, threads_per_worker=1, memory_limit=int(limit)) as started, Client(started) as client:
        yield client


def kill_during(client: Any, stage: str, victim: int) -> None:
    """Once a third of that stage's tasks are done."""
    while True:
        time.sleep(0.2)
        for group in list(client.cluster.scheduler.task_groups.values()):
            if (
                group.name.startswith(stage)
                and 0 < group.states["waiting"] + group.states["processing"] < 2 * len(group) / 3
            ):
                return os.kill(victim, signal.SIGKILL)


def run(name: str, workers: int, limit: float, stage: str = "", folder: str = "", parties: int = 0) -> None:
    (matrix, exact), rankings, rank = problem(name), [], ranking.rank
    ranking.rank = lambda *given: rankings.append((rank(*given), time.perf_counter())) or rankings[-1][0]
    load_kernels()
    with cluster(workers, limit) as client:
        first = client.run(os.getpid) if client else {}
        if stage:
            threading.Thread(target=kill_during, args=(client, stage, min(first.values())), daemon=True).start()
        if folder:
            meet(folder, "start", parties)
        started, result = time.perf_counter(), dmincos.inverse_diagonal(matrix)
        lost = len(first.keys() - client.nthreads().keys()) if client else 0
        peak = max(client.run(harness.peak_bytes).values()) if client else 0
        tasks = client.cluster.scheduler.n_tasks if client else 0
    ((choice, *_), chosen_at), error = rankings[-1], float(abs(result.diagonal / exact - 1).max())
    assert result.factored and error <= result.error_bound
    driver = harness.peak_bytes()
    held = f"{workers} × {limit / 1e9:g} GB" if workers else "one process"
    harness.report(
        row=[name, held, result.seconds, result.error_bound, error, lost, peak / 1e9, driver / 1e9, tasks],
        seconds=result.seconds, ordering=chosen_at - started, flops=3 * choice.figures["factor_operations"],
        factor=8 * choice.figures["factor_nonzeros"], estimated=choice.seconds + chosen_at - started, n=len(exact),
    )  # fmt: skip


def child(*arguments: Any) -> harness.Report:
    return harness.in_child(__file__, json.dumps(arguments))


def rate() -> float:
    return child("rate")["rate"]


def large() -> None:
    before, found = rate(), child("grid:100x100x100", 2, 2e9)
    harness.print_table(HEADER, [found["row"]])
    best = max(before, rate())
    print(f"{found['flops']:.3g} operations take {found['flops'] / best:.0f} s at {best / 1e9:.0f} GFLOP/s.")
    ratio = found["seconds"] * best / found["flops"]
    print(f"The run takes {ratio:.2f} times that. The ordering takes {found['ordering']:.0f} s.\n")


def median_and_each(ratios: list[float]) -> str:
    return f"{np.median(ratios):.2f} ({', '.join(f'{ratio:.2f}' for ratio in ratios)})"


def small() -> None:
    for name in "grid:72x72x72", "space-time:60x60x50":
        rounds = [[child(name, workers, 1.2e9) for workers in (0, 2)] for _ in range(ROUNDS)]
        harness.print_table(HEADER, (each["row"] for pair in rounds for each in pair))
        ratios = [spread["seconds"] / alone["seconds"] for alone, spread in rounds]
        print(f"Workers take {median_and_each(ratios)} times as long as one process.\n")


def process() -> None:
    def row(name: str) -> list[Any]:
        found = child(name, 0, 0)
        factor, peak = found["factor"] / 1e9, found["peak"] / 1e9
        return [name, found["seconds"], factor, peak, 1.7 * factor + 0.6]

    names = (
        "grid:1000x1000",
        "grid:40x40x40",
        "grid:50x50x50",
        "grid:72x72x72",
        "space-time:60x60x50",
        "grid:100x100x100",
    )
    harness.print_table(["in one process", "seconds", "factor GB", "peak GB", "1.7 × factor + 0.6"], map(row, names))


def side_by_side(name: str, workers: int) -> list[harness.Report]:
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(2) as pool:
        return list(pool.map(lambda _: child(name, workers, 4e9, "", folder, 2 // workers), range(2 // workers)))


def scaling() -> None:
    """The weak pair has about twice the operations on two workers. Their exact ratio is allowed for."""
    cases = ("grid:72x72x72", 1), ("grid:72x72x72", 2), ("grid:81x81x81", 2)
    rounds = [[side_by_side(*case) for case in cases] for _ in range(ROUNDS)]
    seconds = np.array([[np.mean([run["seconds"] for run in runs]) for runs in each] for each in rounds])
    flops = [runs[0]["flops"] for runs in rounds[0]]
    cost = seconds * [workers for _, workers in cases] / flops
    efficiencies = map(median_and_each, (cost[:, :1] / cost).T.tolist())
    rows = ([*case, *figures] for case, *figures in zip(cases, flops, np.median(seconds, axis=0), efficiencies))
    harness.print_table(["matrix", "workers", "operations", "seconds", "efficiency"], rows)


def autoregressive(i: np.ndarray, j: np.ndarray, n: int) -> np.ndarray:
    """0.999^|s − t| at shuffled times, whose inverse is tridiagonal."""
    times = np.random.default_rng(0).permutation(n)
    return 0.999 ** abs(times[i[:, :1].astype(int)] - times[j[:1].astype(int)])


def run_dense(n: int = 9000, limit: float = 6e8, rho: float = 0.999) -> None:
    matrix = da.fromfunction(partial(autoregressive, n=n), shape=(n, n), chunks=750, dtype=float)
    times, v = np.random.default_rng(0).permutation(n), np.random.default_rng(1).standard_normal((n, 8))
    inverse = sp.diags_array([-rho, np.r_[1, [1 + rho**2] * (n - 2), 1], -rho], offsets=[-1, 0, 1], shape=(n, n))
    inverse = inverse.tocsr()[times][:, times] / (1 - rho**2)
    with cluster(2, limit) as client:
        first, factor = client.nthreads().keys(), dmincos.factorize(matrix)
        diagonal, solved = dmincos.inverse_diagonal(factor), dmincos.solve(factor, v)
        lost, peak = len(first - client.nthreads().keys()), max(client.run(harness.peak_bytes).values())
    errors = {
        "log-determinant": (factor, abs(factor.logdet - (n - 1) * np.log(1 - rho**2))),
        "diagonal": (diagonal, abs(diagonal.diagonal / inverse.diagonal() - 1).max()),
        "8 solves": (
            solved,
            (np.linalg.norm(solved.x - inverse @ v, axis=0) / np.linalg.norm(inverse @ v, axis=0)).max(),
        ),
    }
    rest = lost, peak / 1e9, harness.peak_bytes() / 1e9
    harness.report(
        rows=[[name, each.seconds, each.error_bound, error, *rest] for name, (each, error) in errors.items()]
    )


def dense() -> None:
    harness.print_table(["650 MB on 2 × 0.6 GB", *HEADER[2:-1]], child("dense")["rows"])


def killed() -> None:
    stages = {"undisturbed": "", "killed while factoring": "cholesky", "killed while selecting": "inverse"}
    rows = ([label, *child("grid:72x72x72", 2, 1.2e9, stage)["row"][1:]] for label, stage in stages.items())
    harness.print_table(["Poisson3D 72³", *HEADER[1:]], rows)


def model() -> None:
    """Fitted to runs that spill and runs that do not. The last and largest is left out of the fit, to check it."""
    small = "grid:54x54x54", "grid:64x64x64", "space-time:50x50x40"
    cases = [(name, workers, 1.2e9) for name in small for workers in (1, 2)]
    cases += [("grid:72x72x72", 2, 1.2e9), ("grid:81x81x81", 2, 1.2e9), ("grid:100x100x100", 2, 2e9)]
    runs = [child(*case) for case in cases]
    terms = np.array(
        [
            [run["n"], run["flops"] / workers, max(run["factor"] / workers - limit / 2, 0)]
            for (_, workers, limit), run in zip(cases, runs)
        ]
    )
    scaled = (terms / np.array([[run["seconds"]] for run in runs]))[:-1]
    rates = nnls(scaled / scaled.max(axis=0), np.ones(len(scaled)))[0] / scaled.max(axis=0)
    rows = ([*run["row"][:3], float(each @ rates), run["estimated"]] for run, each in zip(runs, terms))
    harness.print_table([*HEADER[:3], "fitted", "estimated"], rows)
    print("{:.2g} · n + {:.2g} · operations / cores + {:.2g} · bytes spilled by a worker".format(*rates))


JOBS = {job.__name__: job for job in (large, small, process, scaling, dense, killed, model)}

if __name__ == "__main__":
    if sys.argv[1:2] != ["--child"]:
        for job in sys.argv[1:] or JOBS:
            JOBS[job]()
    elif (given := json.loads(sys.argv[2])) == ["rate"]:
        harness.report(rate=dense_rate())
    else:
        run_dense() if given == ["dense"] else run(*given)
