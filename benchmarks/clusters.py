"""Ordering and factoring on worker processes: against MUMPS, against another checkout, and on more workers than cores.

    python benchmarks/clusters.py [mumps] [variances] [start] [crowded] --mumps ENVIRONMENT --against CHECKOUT

The environment has conda-forge's mumps-mpi, petsc4py, mpi4py and scipy. All of it takes about half an hour.
"""

from __future__ import annotations

import argparse
import json
import logging
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import harness
import mumps
import pieces
import psutil
import scipy.sparse as sp
from distributed import get_task_stream

import dmincos
from dmincos.context import Context
from dmincos.solvers import ranking

ROUNDS = 3
CUBE, SPACE_TIME, LARGE = "grid:72x72x72", "space-time:60x60x50", "grid:100x100x100"
FACTORING_TASKS = "subtrees", "cholesky"


def processor_seconds() -> float:
    """Of this process, and of the workers and their nannies."""
    return sum(sum(each.cpu_times()[:2]) for each in (psutil.Process(), *psutil.Process().children(recursive=True)))


def load_kernels() -> None:
    """In the driver and in the workers, as any earlier call of a session does."""
    with Context.overriding("distributed_cholesky", ordering_uses=1e3, widest_tile=256, largest_bundle=1e5):
        dmincos.inverse_diagonal(dmincos.factorize(dmincos.gallery.poisson3d(42)))


def run(call: str, name: str, workers: int, limit: float) -> harness.Report:
    matrix, rankings, rank = pieces.problem(name)[0], [], ranking.rank
    ranking.rank = lambda *given: rankings.append(rank(*given)) or rankings[-1]
    logging.getLogger("distributed").setLevel(logging.ERROR)
    with pieces.cluster(workers, limit) as client:
        load_kernels()
        harness.warm_pages(min(workers * limit + 2e9, 8e9) if workers else 4e9)
        if call == "start":
            return first_tasks(client, matrix, rankings)
        used, started = processor_seconds(), time.perf_counter()
        result = getattr(dmincos, call)(matrix)
        seconds, used = time.perf_counter() - started, processor_seconds() - used
    assert result.factored and result.error_bound < 1e-6
    return {"seconds": seconds, "processor": used, "operations": rankings[-1][0].figures["factor_operations"]}


def first_tasks(client: Any, matrix: Any, rankings: list[Any]) -> harness.Report:
    with get_task_stream(client) as stream:
        started = time.time()
        dmincos.factorize(matrix)
    starts = [(task["key"][0], task["startstops"][0]["start"] - started) for task in stream.data]
    return {
        "first": min(start for _, start in starts),
        "factoring": min(start for name, start in starts if name.startswith(FACTORING_TASKS)),
        "operations": rankings[-1][0].figures["factor_operations"],
    }


def child(*arguments: Any, checkout: Path | None = None) -> harness.Report:
    os.environ["PYTHONPATH"] = str(checkout or Path(__file__).parents[1])
    return harness.in_child(__file__, json.dumps(arguments))


def by_mumps(environment: Path, path: Path, ordering: str) -> harness.Report:
    local = "--allow-run-as-root --oversubscribe --mca btl self,sm --mca pml ob1 -n 2".split()
    command = [environment / "bin/mpiexec", *local, environment / "bin/python", mumps.__file__, path, ordering]
    harness.warm_pages(5e9)
    done = subprocess.run(command, env=os.environ | {"OMP_NUM_THREADS": "1"}, capture_output=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def medians(rounds: list[dict[str, harness.Report]], figure: str) -> dict[str, float]:
    return {name: statistics.median(each[name][figure] for each in rounds) for name in rounds[0]}


def ratios(rounds: list[dict[str, harness.Report]], own: str, other: str, figure: str = "seconds") -> str:
    return pieces.median_and_each([each[own][figure] / each[other][figure] for each in rounds])


def against_mumps(given: argparse.Namespace) -> None:
    ours = {"two workers of 6 GB": (2, 6e9), "two workers of 2.5 GB": (2, 2.5e9), "two threads": (0, 0)}
    for name in CUBE, SPACE_TIME:
        with tempfile.TemporaryDirectory() as folder:
            sp.save_npz(path := Path(folder, "matrix.npz"), pieces.problem(name)[0], compressed=False)
            rounds = [
                {f"MUMPS, {ordering}": by_mumps(given.mumps, path, ordering) for ordering in mumps.ORDERINGS}
                | {where: child("factorize", name, *held) for where, held in ours.items()}
                for _ in range(ROUNDS)
            ]
        seconds, operations = medians(rounds, "seconds"), medians(rounds, "operations")
        best = min(seconds.keys() - ours.keys(), key=seconds.__getitem__)
        rows = ([who, seconds[who], operations[who], ratios(rounds, who, best)] for who in seconds)
        harness.print_table([name, "seconds", "operations", "over MUMPS at its best"], rows)


def variances(given: argparse.Namespace) -> None:
    rounds = [
        {
            f"{where}, {which}": child("inverse_diagonal", SPACE_TIME, workers, 1.2e9, checkout=checkout)
            for which, checkout in checkouts(given).items()
            for where, workers in (("one process", 0), ("two workers of 1.2 GB", 2))
        }
        for _ in range(ROUNDS)
    ]
    seconds = medians(rounds, "seconds")
    rows = ([who, seconds[who], ratios(rounds, who, "one process," + who.rpartition(",")[2])] for who in seconds)
    harness.print_table([f"variances, {SPACE_TIME}", "seconds", "over one process"], rows)


def checkouts(given: argparse.Namespace) -> dict[str, Path | None]:
    return {"this checkout": None} | ({"the other": given.against} if given.against else {})


def start(given: argparse.Namespace) -> None:
    sides = checkouts(given)
    rounds = [{who: child("start", LARGE, 2, 6e9, checkout=sides[who]) for who in sides} for _ in range(ROUNDS)]
    columns, last = [medians(rounds, each) for each in ("first", "factoring", "operations")], [*sides][-1]
    rows = ([who, *(each[who] for each in columns), ratios(rounds, who, last, "factoring")] for who in sides)
    harness.print_table(
        [LARGE, "first task, s", "first task that factors, s", "operations", "that, over the last"], rows
    )


def crowded(_: argparse.Namespace) -> None:
    for call in "factorize", "inverse_diagonal":
        rounds = [{f"{k} workers": child(call, CUBE, k, 2.4e9) for k in (2, 8)} for _ in range(ROUNDS)]
        seconds, used = medians(rounds, "seconds"), medians(rounds, "processor")
        rows = ([who, seconds[who], used[who], ratios(rounds, who, "2 workers", "processor")] for who in used)
        harness.print_table([f"{call}, {CUBE}", "seconds", "processor seconds", "over two workers"], rows)


JOBS = {"mumps": against_mumps, "variances": variances, "start": start, "crowded": crowded}

if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        harness.report(**run(*json.loads(sys.argv[2])))
    else:
        parser = argparse.ArgumentParser()
        parser.add_argument("jobs", nargs="*", default=[*JOBS])
        parser.add_argument("--mumps", type=Path)
        parser.add_argument("--against", type=Path)
        for job in (arguments := parser.parse_args()).jobs:
            JOBS[job](arguments)
