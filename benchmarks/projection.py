"""The graphs for the variances of Poisson3D 215³ (n = 10⁷) on 1,000 cores. They are built and counted, but not run.

    python benchmarks/projection.py [SIDE]

It takes a few minutes, and up to 12 GB.
"""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import harness
import numpy as np
from dask.task_spec import Task

from dmincos import gallery
from dmincos.factors.dissection.parts import Part, split
from dmincos.factors.distributed.cut import Bundle, Cut
from dmincos.factors.distributed.cutting import cut_of
from dmincos.factors.ordering import SparseAnalysis
from dmincos.operators.local import SparseOperator
from dmincos.solvers.distributed_cholesky.agenda import Agenda
from dmincos.solvers.distributed_cholesky.factoring import Factoring
from dmincos.solvers.distributed_cholesky.placing import Placing
from dmincos.solvers.distributed_cholesky.selection import Selection
from dmincos.solvers.distributed_cholesky.sources import SparseSource

WORKERS, THREADS, TILE, BUNDLE = 50, 20, 1536, 12e6
# Operations for each number of the tile that is made, and each column of a full tile.
COSTS = {
    "subtract_product": 2,
    "subtract_square": 1,
    "subtract_lower_product": 1,
    "trsm": 1,
    "inverted": 2 / 3,
    "factored": 1 / 3,
}
TILES = "cholesky", "schur", "inverse", "handed", "summand"


def functions(task: Any) -> Iterator[str]:
    if isinstance(task, Task):
        yield getattr(task.args[0], "__name__", "")
        for argument in task.args[1:]:
            yield from functions(argument)


def size_and_cost(cut: Cut, key: tuple[Any, ...], task: Task) -> tuple[float, float]:
    """The numbers that a task gives, and its operations: both from above, since its factors count as full tiles."""
    kind, piece = key[0].rsplit("-", 1)[0].removeprefix("partial-"), cut.pieces[key[1]]
    if isinstance(piece, Bundle):
        handed = piece.shares[key[2:]] if kind == "share" else sum(piece.shares.values()) * (kind == "update")
        return handed, piece.work * {"subtrees": 1, "invert-subtrees": 2}.get(kind, 0)
    if kind not in TILES:
        return 0, 0
    numbers = piece.sizes[key[2]] * piece.sizes[key[3]]
    return numbers, numbers * (
        100 + max(piece.sizes[: piece.own]) * sum(COSTS.get(name, 0) for name in functions(task))
    )


def timed_order(splits: list[tuple[float, float]], start: float, part: Part) -> np.ndarray:
    """The part's order. `splits` gets each split's seconds, and when it would end if no task waited for a core."""
    started = time.perf_counter()
    sides, last = split(part)
    splits.append((seconds := time.perf_counter() - started, start + seconds))
    return np.concatenate([*(timed_order(splits, start + seconds, side) for side in sides), last])


def main(side: int = 215) -> None:
    SparseAnalysis.by_dissection(SparseOperator(gallery.poisson3d(30)).symmetric_pattern())  # loads the kernels
    matrix, splits, started = SparseOperator(gallery.poisson3d(side)), list[tuple[float, float]](), time.perf_counter()
    analysis = SparseAnalysis.by_dissection(matrix.symmetric_pattern(), partial(timed_order, splits, 0.0))
    cut, ordering, peak = cut_of(analysis.layout, BUNDLE, TILE), time.perf_counter() - started, harness.peak_bytes()
    dissecting, longest_chain = sum(seconds for seconds, _ in splits), max(end for _, end in splits)
    placing = Placing(cut, [1 + k // THREADS for k in range(WORKERS * THREADS)])
    agenda, source, none = Agenda(), SparseSource(matrix.matrix, analysis), np.empty(0, int)
    selection = Selection(agenda, cut, source, placing, Factoring(agenda, cut, source, placing, none).made, none, none)
    for p in reversed(range(len(cut.pieces))):
        selection.add(p)
    building = time.perf_counter() - started - ordering

    sizes, ends, copies, busy = {}, {}, set(), np.zeros(WORKERS + 1)
    for key, task in agenda.graph.items():
        sizes[key], cost = size_and_cost(cut, key, task)
        ends[key], home = cost + max((ends[each] for each in task.dependencies), default=0), agenda.homes[key]
        copies |= {(each, home) for each in task.dependencies if agenda.homes[each] != home}
        busy[home] += cost
    received = np.bincount([home for _, home in copies], [8 * sizes[each] for each, _ in copies])
    figures = {
        "factor, GB": 8e-9 * cut.numbers,
        "operations": 3 * analysis.flops,
        "operations, as counted here": float(busy.sum()),
        "on the busiest worker, over the mean": float(busy.max() / busy[1:].mean()),
        "on the critical path": float(max(ends.values())),
        "largest front": analysis.tallest,
        "tasks": len(agenda.graph),
        "traffic, GB": float(received.sum() / 1e9),
        "into the busiest worker, GB": float(received.max() / 1e9),
        "the driver's ordering and cutting, with the first separator, s": ordering - dissecting + splits[0][0],
        "the other separators and parts, core-seconds": dissecting - splits[0][0],
        "their longest chain, s": longest_chain - splits[0][0],
        "building the graphs, s": building,
        "driver's peak after ordering, GB": peak / 1e9,
        "and with the graphs, GB": harness.peak_bytes() / 1e9,
    }
    harness.print_table([f"Poisson3D {side}³ on {WORKERS} × {THREADS} cores", ""], figures.items())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
