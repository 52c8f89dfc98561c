"""This checkout against another, on dmincos's own rows of `inverse.py`, `parts.py`, `loops.py` and `dense.py`.

    git worktree add ../other COMMIT
    DMINCOS_DATA=FOLDER python benchmarks/against.py ../other [inverse] [parts] [loops] [dense]

A shared machine's speed drifts within seconds. So each checkout waits in a process of its own, the two take turns run
by run, and a row's ratio is the median over those pairs.
"""

from __future__ import annotations

import argparse
import functools
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import dense
import harness
import inverse
import loops
import matrices
import numpy as np
import parts

HERE = Path(__file__).resolve().parent
load = functools.cache(matrices.load)
# One run on a named matrix, the names, and the times that it reports.
JOBS = {
    "inverse": (
        lambda name: inverse.run_dmincos(load(name), matrices.RTOL.get(name)),
        [*matrices.public("field"), *inverse.OTHERS.split()],
        ["seconds"],
    ),
    "parts": (parts.run_dmincos, [*matrices.public("field"), *parts.GRIDS], ["seconds", "solve"]),
    "loops": (
        lambda name: loops.time_dmincos(name, loops.formed(load(name))),
        matrices.public("field"),
        ["refactoring", "solve"],
    ),
    "dense": (functools.partial(dense.run, "dmincos"), ["2000", "4000", "8000"], ["seconds"]),
}


def serve(job: str) -> None:
    run, _, figures = JOBS[job]
    inverse.load_kernels()
    for name in sys.stdin:
        report = run(name.strip())
        time.sleep(0.1)  # idle BLAS threads spin for a while, and would slow the other checkout
        print(json.dumps([report[key] for key in figures]), flush=True)


def start(checkout: Path, job: str) -> subprocess.Popen[str]:
    command, settings = [sys.executable, __file__, "--child", job], os.environ | {"PYTHONPATH": str(checkout)}
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=settings)


def times_of(server: subprocess.Popen[str], name: str) -> list[float]:
    assert server.stdin and server.stdout
    print(name, file=server.stdin, flush=True)
    return json.loads(server.stdout.readline())


def compare(other: Path, job: str, names: list[str], seconds: float) -> None:
    figures, ratios = JOBS[job][2], []

    def row(name: str) -> list[object]:
        runs: dict[subprocess.Popen[str], list[list[float]]] = {that: [], this: []}
        deadline = time.monotonic() + seconds
        while not runs[this] or time.monotonic() < deadline:
            for server in that, this, this, that:
                runs[server].append(times_of(server, name))
        theirs, ours = map(np.array, runs.values())
        medians = np.median([theirs, ours, ours / theirs], axis=1)
        ratios.append(medians[2])
        return [name, len(ours), *medians.T.ravel().tolist()]

    header = [job, "pairs", *(f"{key}: {column}" for key in figures for column in ("other", "this", "ratio"))]
    with start(other, job) as that, start(HERE.parent, job) as this:
        harness.print_table(header, map(row, names))
    for key, mean in zip(figures, np.exp(np.log(ratios).mean(axis=0))):
        print(f"{job}, {key}: this checkout takes {mean:.3f} times as long, in the geometric mean\n", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("other", type=Path)
    parser.add_argument("jobs", nargs="*", default=list(JOBS))
    parser.add_argument("--matrices", nargs="+")
    parser.add_argument("--seconds", type=float, default=20, help="spent on each row, at least")
    arguments = parser.parse_args()
    for job in arguments.jobs:
        compare(arguments.other.resolve(), job, arguments.matrices or JOBS[job][1], arguments.seconds)


if __name__ == "__main__":
    serve(sys.argv[2]) if sys.argv[1:2] == ["--child"] else main()
