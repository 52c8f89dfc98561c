"""Nested dissection, shared by the workers: each side of a separator is a task. The order is the same without them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from dask.task_spec import DataNode, Task, TaskRef

from dmincos.factors.dissection.parts import Part, Split, ordered, split
from dmincos.graphs import Graph, unique_name
from dmincos.runners.base import Homes, Runner

_PARTS_PER_THREAD = 4  # so that parts of unequal cost even out
_LEAST_LINKS = 2e5  # of a part that is worth a task
_BYTES_PER_LINK = 60  # while a part is split: mostly its coarser graphs


def _split(part: Part | None) -> Split:
    return split(part) if part else Split((), np.empty(0, np.int32))


def _side(parent: Split, k: int) -> Part | None:
    return parent.sides[k] if parent.sides else None


def _last(parent: Split) -> np.ndarray:
    return parent.last


def _ordered(part: Part | None) -> np.ndarray:
    return ordered(part) if part else np.empty(0, np.int32)


def shared_order(runner: Runner, whole: Part) -> np.ndarray:
    """The result of `ordered`. The driver finds the first separator, and any whose part would not fit a worker."""
    links = len(whole.graph.neighbours)
    if runner.threads == 1 or links < 2 * _LEAST_LINKS:
        return ordered(whole)
    deepest = int(math.log2(min(2 * _PARTS_PER_THREAD * runner.threads - 1, links / _LEAST_LINKS)))
    token, graph, homes, slots = unique_name(""), Graph(), Homes(), runner.slots()

    def add(kind: str, place: int, worker: int, *task: Any) -> TaskRef:
        key = kind + token, place
        graph[key] = Task(key, *task)
        if slots:
            homes[key] = slots[worker % len(slots)]
        return TaskRef(key)

    # The whole has place 1, and the sides of place k have 2k and 2k + 1. Each function lists the order's stretches.
    def by_workers(part: Any, place: int) -> list[Any]:
        if place >= 2**deepest:
            return [add("order", place, place, _ordered, part)]
        both = add("separator", place, place, _split, part)
        sides = (by_workers(add("side", 2 * place + k, place, _side, both, k), 2 * place + k) for k in (0, 1))
        return [*(each for side in sides for each in side), add("separator-nodes", place, place, _last, both)]

    def from_driver(part: Part, place: int) -> list[Any]:
        if place > 1 and runner.fits_one_worker(_BYTES_PER_LINK * len(part.graph.neighbours) * runner.worker_threads):
            return by_workers(DataNode(None, part), place)
        sides, last = split(part)
        return [*(each for k, side in enumerate(sides) for each in from_driver(side, 2 * place + k)), last]

    stretches = from_driver(whole, 1)
    keys = [each.key for each in stretches if isinstance(each, TaskRef)]
    found = iter(runner.gather(runner.submit_in_order({}, graph, keys, homes, None)) if keys else ())
    return np.concatenate([next(found) if isinstance(each, TaskRef) else each for each in stretches])
