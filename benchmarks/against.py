"""This checkout against another, on dmincos's own rows of `inverse.py`, `parts.py` and `dense.py`.

    git worktree add ../other COMMIT
    DMINCOS_DATA=FOLDER python benchmarks/against.py ../other [inverse] [parts] [dense]

Each row runs in a process of its own, on the two checkouts in turn, and the best of the repeats counts.
"""

from __future__ import annotations

import argparse
import os
from pathlib import Path

import harness
import inverse
import matrices
import numpy as np
import parts

HERE = Path(__file__).resolve().parent
# The contender, its matrices, and the times that it reports.
JOBS = {
    "inverse": ("auto", [*matrices.public("field"), *inverse.OTHERS.split()], ["seconds"]),
    "parts": ("dmincos", [*matrices.public("field"), *parts.GRIDS], ["seconds", "solve"]),
    "dense": ("dmincos", ["2000", "4000", "8000"], ["seconds"]),
}


def run(checkout: Path, job: str, name: str) -> harness.Report:
    os.environ["PYTHONPATH"] = str(checkout)
    return harness.in_child(str(HERE / f"{job}.py"), JOBS[job][0], name)


def compare(other: Path, job: str, names: list[str], repeats: int) -> None:
    figures, ratios = JOBS[job][2], []

    def row(name: str) -> list[object]:
        runs: dict[Path, list[harness.Report]] = {other: [], HERE.parent: []}
        for turn in range(repeats):
            for checkout in list(runs)[:: -1 if turn % 2 else 1]:
                runs[checkout].append(run(checkout, job, name))
        theirs, ours = (np.array([[each[key] for key in figures] for each in done]).min(0) for done in runs.values())
        ratios.append(ours / theirs)
        return [name, *np.column_stack([theirs, ours, ours / theirs]).ravel().tolist()]

    header = [job, *(f"{key}: {column}" for key in figures for column in ("other", "this", "ratio"))]
    harness.print_table(header, map(row, names))
    for key, mean in zip(figures, np.exp(np.log(ratios).mean(axis=0))):
        print(f"{job}, {key}: this checkout takes {mean:.3f} times as long, in the geometric mean\n", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("other", type=Path)
    parser.add_argument("jobs", nargs="*", default=list(JOBS))
    parser.add_argument("--matrices", nargs="+")
    parser.add_argument("--repeats", type=int, default=2)
    arguments = parser.parse_args()
    for job in arguments.jobs:
        compare(arguments.other.resolve(), job, arguments.matrices or JOBS[job][1], arguments.repeats)
