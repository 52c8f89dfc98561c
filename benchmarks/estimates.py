"""Variances, log-determinants and draws without a factor, against our own factor, SciPy's `cg` and imate.

    DMINCOS_DATA=FOLDER python benchmarks/estimates.py [factor] [large] [solves] [operators] [workers] [weak] [pictures]

`imate` and `pyamg` come from PyPI. All of it takes about 30 minutes. `pictures` writes to docs/images.
"""

from __future__ import annotations

import itertools
import math
import os
import signal
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import dask
import harness
import large_models
import matrices
import numpy as np
import scipy.sparse as sp
from pieces import cluster
from scipy.sparse.linalg import LinearOperator, cg

import dmincos
from dmincos.context import Context

IMAGES = Path(__file__).parents[1] / "docs" / "images"
PATIENCE = 60  # estimated seconds, beyond which a forced estimate on a weak case is not run
SEEDS = 0, 1, 2


def precision(name: str, *sizes: int) -> sp.csr_array:
    return matrices.squared(getattr(large_models, name)(*sizes)).sorted_indices()


def timed(call: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    started = time.perf_counter()
    return call(*arguments, **options), time.perf_counter() - started


def load_kernels() -> None:
    tall = large_models.matern(12)
    for worth in math.inf, 1e-3:
        with Context.overriding("monte_carlo", worth_storing_draws=worth):
            dmincos.inverse_diagonal(tall, gram=True, rtol=0.05)
    dmincos.inverse_diagonal(precision("voxels", 12))
    dmincos.inverse_diagonal(precision("voxels", 60), rtol=0.1)


def scipy_solve(matrix: Any, v: np.ndarray | None = None) -> np.ndarray:
    v = np.random.default_rng(0).standard_normal(matrix.shape[0]) if v is None else v
    return cg(matrix, v, rtol=1e-6, M=sp.diags_array(1 / matrix.diagonal()))[0]


def solve_seconds(matrix: Any) -> float:
    return min(timed(scipy_solve, matrix)[1] for _ in range(2))


def worst_of(matrix: Any, found: Any, count: int) -> float:
    """The largest error of some variances, against SciPy's solves. Half are those with the largest standard errors."""
    n, roughest = matrix.shape[0], np.argsort(found.standard_error / found.diagonal)[-count // 2 :]
    chosen = np.append(roughest, np.random.default_rng(0).choice(n, count // 2))
    error = max(abs(found.diagonal[i] / scipy_solve(matrix, np.eye(1, n, i)[0])[i] - 1) for i in chosen)
    assert error <= found.error_bound
    return error


def factor() -> None:
    matrix = precision("voxels", 100)
    found, seconds = timed(dmincos.inverse_diagonal, matrix, rtol=0.02)
    exact, theirs = timed(dmincos.inverse_diagonal, matrix, factor=True)
    errors = found.diagonal - exact.diagonal
    assert (worst := abs(errors / exact.diagonal).max()) <= found.error_bound
    header = "voxels 100³,seconds,the factor's,ratio,bound,worst error,median error,errors ÷ standard errors"
    figures = worst, np.median(abs(errors / exact.diagonal)), np.sqrt(np.mean((errors / found.standard_error) ** 2))
    harness.print_table(
        header.split(","), [["rtol=0.02", seconds, theirs, theirs / seconds, found.error_bound, *figures]]
    )


def measure_variances(path: str) -> None:
    load_kernels()
    matrix = sp.load_npz(path)
    harness.warm_pages(1000 * matrix.shape[0])
    found, seconds = timed(dmincos.inverse_diagonal, matrix, rtol=0.02)
    harness.report(
        seconds=seconds, bound=found.error_bound, used=harness.peak_bytes(), error=worst_of(matrix, found, 20)
    )


def against_imate(name: str, matrix: Any) -> list[Any]:
    """imate gets at least our time, at the better of two degrees. The reference is our estimate to within 20.

    One run's error is mostly luck, so each error is the root mean square over the SEEDS.
    """
    import imate

    reference = dmincos.logdet(matrix, atol=20, seed=max(SEEDS) + 1).logdet

    def error_and_seconds(runs: list[tuple[float, float]]) -> tuple[float, float]:
        values, times = np.transpose(runs)
        return np.sqrt(np.mean((values - reference) ** 2)), np.median(times)

    ours, theirs = [timed(dmincos.logdet, matrix, atol=200, seed=seed) for seed in SEEDS], []
    error, seconds = error_and_seconds([(found.logdet, taken) for found, taken in ours])
    for degree in 20, 40:
        run = partial(imate.logdet, sp.csr_matrix(matrix), method="slq", lanczos_degree=degree)
        count = 2 * math.ceil(seconds / timed(run, min_num_samples=2, max_num_samples=2)[1])
        run = partial(run, min_num_samples=count, max_num_samples=count)
        theirs.append(error_and_seconds([timed(run, seed=seed) for seed in SEEDS]))
    bounds = ours[0][0].error_bound, ours[0][0].standard_error
    return [name, seconds, seconds / solve_seconds(matrix), *bounds, error, *min(theirs)]


def large() -> None:
    runs = []
    with tempfile.TemporaryDirectory() as folder:
        for side in 100, 215:
            sp.save_npz(path := f"{folder}/a.npz", precision("voxels", side), compressed=False)
            runs.append((side, harness.in_child(__file__, path)))
        header = "voxels,seconds,÷ 100³'s,peak GB,bound,worst error of 20"
        first = runs[0][1]["seconds"]
        rows = (
            [f"{side}³", run["seconds"], run["seconds"] / first, run["used"] / 1e9, run["bound"], run["error"]]
            for side, run in runs
        )
        harness.print_table(header.split(","), rows)
        rows = (
            against_imate(name, make())
            for name, make in [
                ("voxels 215³", partial(sp.load_npz, path)),
                ("Matérn 100³", partial(precision, "matern", 100)),
            ]
        )
        header = "logdet; atol=200,seconds,in solves,bound,standard error,error,imate's error,its seconds"
        harness.print_table(header.split(","), rows)


def solves() -> None:
    def variances(name: str, given: Any) -> list[Any]:
        matrix = matrices.squared(given)
        found, seconds = timed(dmincos.inverse_diagonal, given, gram=matrix is not given, rtol=0.05)
        return [name, seconds, seconds / solve_seconds(matrix), found.error_bound, worst_of(matrix, found, 6)]

    rows = [variances("variances, Matérn 100³", precision("matern", 100))]
    rows.append(variances("variances, ratings, from B", large_models.ratings(200_000, 100_000, 5_000_000)))
    found, seconds = timed(dmincos.sample, matrix := precision("voxels", 150), 32, rtol=1e-3)
    rows.append(["32 draws, voxels 150³", seconds, seconds / solve_seconds(matrix), found.error_bound, ""])
    harness.print_table(["", "seconds", "in solves", "bound", "worst error of 6"], rows)


def products_of(solve: Callable[..., Any], matrix: Any, **options: Any) -> int:
    counter, v = itertools.count(), np.random.default_rng(0).standard_normal(matrix.shape[0])
    solve(LinearOperator(matrix.shape, lambda x: (next(counter), matrix @ x)[1], dtype=float), v, rtol=1e-6, **options)
    return next(counter)


def operators() -> None:
    import pyamg

    rows = []
    for name, *sizes in ("voxels", 40), ("matern", 40), ("ratings", 20_000, 10_000, 500_000):
        matrix = precision(name, *sizes)
        choices = (
            None,
            sp.diags_array(1 / matrix.diagonal()),
            pyamg.smoothed_aggregation_solver(matrix).aspreconditioner(),
        )
        counts = [[products_of(solve, matrix, M=M) for solve in (dmincos.solve, cg)] for M in choices]
        rows.append([name, *(f"{ours} ÷ {theirs} = {ours / theirs:.1f}" for ours, theirs in counts)])
    harness.print_table(["products ÷ cg's", "no M", "Jacobi's", "PyAMG's"], rows)


def kill_while_drawing(client: Any, victim: int) -> None:
    while not any(each.name.startswith("sampled") for each in list(client.cluster.scheduler.task_groups.values())):
        time.sleep(0.05)
    time.sleep(0.5)
    os.kill(victim, signal.SIGKILL)


def load_kernels_on_a_worker() -> None:
    with Context.overriding("monte_carlo"), dask.config.set(scheduler="sync"):
        dmincos.inverse_diagonal(dmincos.gallery.poisson3d(10), rtol=0.1)


def workers() -> None:
    matrix, rows = precision("voxels", 100), []

    def run() -> tuple[Any, float]:
        harness.warm_pages(2e9)
        return timed(dmincos.inverse_diagonal, matrix, rtol=0.02)

    expected = run()[0].diagonal
    for count, kills in (1, False), (2, False), (2, True):
        with cluster(count, 2e9) as client:
            client.run(load_kernels_on_a_worker)
            first = client.run(os.getpid)
            if kills:
                threading.Thread(target=kill_while_drawing, args=(client, min(first.values())), daemon=True).start()
            found, seconds = min((run() for _ in range(1 if kills else 3)), key=lambda each: each[1])
            lost = len(first.keys() - client.nthreads().keys())
        efficiency = rows[0][2] / seconds / count if rows else 1.0
        rows.append([count, lost, seconds, efficiency, float(abs(found.diagonal / expected - 1).max())])
    harness.print_table(["workers", "killed", "seconds", "efficiency", "difference from threads"], rows)


def weak_case(name: str, given: Any) -> list[Any]:
    call = partial(dmincos.inverse_diagonal, given, gram=given.shape[0] > given.shape[1], rtol=0.05)
    by_factor, chosen = (harness.usual_seconds(partial(call, factor=factor)) for factor in (True, "auto"))
    with Context.overriding("monte_carlo", long_run=PATIENCE), warnings.catch_warnings():
        warnings.filterwarnings("error", "this run, with")
        try:
            found, seconds = timed(call, factor=False)
        except RuntimeWarning as warning:
            return [name, by_factor, str(warning).split("should take ")[1].split(".")[0], "", "", chosen / by_factor]
        except dmincos.ConvergenceError as error:
            return [name, by_factor, error.status, "", "", chosen / by_factor]
    assert (error := abs(found.diagonal / call(rtol=1e-4, factor=True).diagonal - 1).max()) <= found.error_bound + 1e-4
    shown = [seconds, found.error_bound, error] if found.standard_error is not None else ["gave way to MinCos", "", ""]
    return [name, by_factor, *shown, chosen / min(by_factor, seconds)]


def weak() -> None:
    cases = [(name, matrices.load(name)) for name in matrices.public("field")]
    cases.append(("50,000 animals", large_models.animals(10, 5_000)))
    header = "rtol=0.05,the factor's seconds,Monte Carlo's,its bound,its worst error,auto ÷ the quicker"
    harness.print_table(header.split(","), itertools.starmap(weak_case, cases))


def picture_of_variances() -> None:
    """The example of docs/estimates.md, run as it stands there."""
    from matplotlib.figure import Figure

    exec((IMAGES.parent / "estimates.md").read_text().split("```python\n")[1].split("```")[0], names := {})
    found, side = names["r"], names["side"]
    exact = dmincos.inverse_diagonal(names["precision"]).diagonal
    panels = {"variance": found.diagonal, "standard error, %": 100 * found.standard_error / exact}
    panels["true error, %"] = 100 * abs(found.diagonal / exact - 1)
    figure = Figure(figsize=(11, 3.3), layout="constrained")
    for axes, (title, values) in zip(figure.subplots(1, 3), panels.items()):
        figure.colorbar(axes.imshow(values.reshape(side, side, side)[side // 2], vmin=0), ax=axes)
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(IMAGES / "variances.png", dpi=90)


def pictures() -> None:
    from matplotlib.figure import Figure

    picture_of_variances()
    figure, tolerances = Figure(figsize=(6.5, 3.8), layout="constrained"), (0.2, 0.05, 0.01, 0.002)
    axes = figure.subplots()
    for name, side in ("voxels", 64), ("matern", 48):
        call = partial(timed, dmincos.inverse_diagonal, precision(name, side))
        with Context.overriding("monte_carlo"):
            (line,) = axes.loglog(
                tolerances, [call(rtol=rtol)[1] for rtol in tolerances], "o-", label=f"{name} {side}³"
            )
        axes.axhline(call(factor=True)[1], color=line.get_color(), linestyle="--", label="by a factor")
    axes.set(xlabel="rtol", ylabel="seconds for all the variances")
    axes.legend()
    figure.savefig(IMAGES / "tolerance.png", dpi=90)


JOBS = {job.__name__: job for job in (factor, large, solves, operators, workers, weak, pictures)}

if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        measure_variances(sys.argv[2])
    else:
        load_kernels()
        for job in sys.argv[1:] or JOBS:
            JOBS[job]()
