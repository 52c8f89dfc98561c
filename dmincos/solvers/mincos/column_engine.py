"""Exact traces when every worker has A: one fused task per block of columns, then one tree reduction."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from itertools import starmap
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import List, Task, TaskRef

from dmincos.graphs import column_array, identity, unique_name
from dmincos.operators.validation import is_dask
from dmincos.runners.base import Held, Homes, Runner, Shared
from dmincos.solvers.mincos.engine import Engine
from dmincos.solvers.mincos.systems import DiagonalSystem
from dmincos.steps import Iterate, Step, add_totals, column_spans

# A block's packed iterate, and its share of the sums.
Block = tuple[Iterate, Any]
_GROUP_BYTES = 8_000_000


def _step_group(
    system: DiagonalSystem, spans: list[tuple[int, int]], blocks: list[Block], step: list[Any]
) -> list[Block]:
    return [system.advance(slice(*span), block[0], Step.from_json(step)) for span, block in zip(spans, blocks)]


def _build_block(system: DiagonalSystem, columns: slice, origin: Any, steps: list[Step]) -> Block:
    """A block of the iterate, after these steps.

    `origin` is None, this block of a warm start, or a checkpoint's Zarr arrays.
    """
    if origin is None:
        state = Iterate(system.zeros(columns.stop - columns.start))
    elif isinstance(origin, np.ndarray):
        state = Iterate(system.pack(origin))
    else:
        state = origin.map(lambda stored: system.pack(stored[:, columns]))
    for step in steps:
        state, _ = system.advance(columns, state, step)
    return state, None


def _unpack(system: DiagonalSystem, columns: slice, which: int, block: Block) -> np.ndarray:
    return system.unpack(block[0].arrays()[which], columns.stop - columns.start)


def _measure_group(
    system: DiagonalSystem, spans: list[tuple[int, int]], blocks: list[Block]
) -> list[tuple[None, np.ndarray]]:
    parts = [(columns, _unpack(system, columns, 0, block)) for columns, block in zip(starmap(slice, spans), blocks)]
    return [(None, system.measure(x, columns).totals(system.matrix.s[columns])) for columns, x in parts]


def _combine_halves(combine: Callable[..., np.ndarray], *groups: list[tuple[Any, np.ndarray]]) -> np.ndarray:
    return combine(*(half for group in groups for _, half in group))


def _exact_sum(*parts: np.ndarray) -> np.ndarray:
    """The sum and its rounding error, so that the steps do not depend on which worker has which block."""
    if not (abs(stacked := np.array(parts)) < 1e300).all():
        with np.errstate(all="ignore"):
            return np.array([stacked.sum(axis=0), np.zeros(stacked.shape[1])])
    columns = stacked.T.tolist()
    totals = list(map(math.fsum, columns))
    return np.array([totals, [math.fsum([*column, -total]) for column, total in zip(columns, totals)]])


class ColumnEngine(Engine):
    steps_between_settling = 50

    def __init__(self, runner: Runner, system: Shared[DiagonalSystem], n: int, width: int) -> None:
        super().__init__(runner)
        self.n, self.width, self.spans = n, width, column_spans(n, width)
        self._copies: dict[str | None, Shared[DiagonalSystem]] = {None: system}
        self._blocks: list[Any] = []
        self._homes: list[Any] = [None] * len(self.spans)
        # After a step, the blocks are held as `_stepped`, one value for each of the `_groups`.
        self._groups: list[list[int]] = []
        self._stepped: list[Any] = []
        self._spent: list[Any] = []
        self._warm: Held = {}
        self._layout = Iterate(0)

    def _system_on(self, worker: str | None) -> Shared[DiagonalSystem]:
        if worker not in self._copies:
            self._copies[worker] = self.runner.own_copy(self._copies[None], worker)
        return self._copies[worker]

    def _recipe(self, j: int, worker: str | None) -> tuple[Held, tuple[Any, ...]]:
        system, warm = self._system_on(worker), Held()
        origin: Any = self.origin
        if origin is not None and is_dask(origin.x):
            key = list(self._warm)[j]
            warm, origin = {key: self._warm[key]}, TaskRef(key)
        return system.held | warm, (_build_block, system.ref, self.spans[j], origin, list(self.steps))

    def _rebuild(self) -> None:
        self._layout = self.origin or Iterate(0)
        for step in self.steps:
            self._track(step)
        if self.origin is not None and is_dask(self.origin.x):
            self._warm = self.runner.hold(self.origin.x)
        self._blocks, self._stepped = [None] * len(self.spans), []
        self._settle()

    def _track(self, step: Step) -> None:
        """Follow which arrays the blocks hold, with a placeholder for each."""
        self._layout = self._layout.followed_by(step, object(), object(), object())

    def _regroup(self) -> None:
        """Group the small blocks of each worker into one task, since a task costs more than a small block's step."""
        most, self._groups = max(1, _GROUP_BYTES // (8 * self.n * self.width)), []
        for worker in dict.fromkeys(self._homes):
            own = [j for j, home in enumerate(self._homes) if home == worker]
            size = min(most, math.ceil(len(own) / self.runner.worker_threads))
            self._groups += [own[first : first + size] for first in range(0, len(own), size)]
        self._group_of = {j: k for k, group in enumerate(self._groups) for j in group}

    def _block(self, j: int) -> tuple[Held, Any]:
        """The inputs and the graph node that give block j as it now is."""
        if not self._stepped:
            return {self._blocks[j].key: self._blocks[j]}, TaskRef(self._blocks[j].key)
        value, group = self._stepped[k := self._group_of[j]], self._groups[k]
        return {value.key: value}, Task(None, operator.getitem, TaskRef(value.key), group.index(j))

    def _on_groups(
        self, prefix: str, task: Callable[..., Any], combine: Callable[..., Any], *arguments: Any
    ) -> tuple[list[Any], list[Any]]:
        """Run a task on every group, and `combine` the second halves of the results on each worker.

        It is all one graph, since messages to the scheduler wait for each other.
        """
        name, graph, homes, by_worker = unique_name(prefix), Held(), Homes(), dict[Any, list[TaskRef]]()
        for k, group in enumerate(self._groups):
            worker = homes[name, k] = self._homes[group[0]]
            system, spans = self._system_on(worker), [(self.spans[j].start, self.spans[j].stop) for j in group]
            values = [self._stepped[k]] if self._stepped else [self._blocks[j] for j in group]
            blocks = TaskRef(values[0].key) if self._stepped else List(*(TaskRef(value.key) for value in values))
            graph |= system.held | {value.key: value for value in values}
            graph[name, k] = Task((name, k), task, system.ref, spans, blocks, *arguments)
            by_worker.setdefault(worker, []).append(TaskRef((name, k)))
        for k, (worker, refs) in enumerate(by_worker.items()):
            key = "sum-" + name, k
            graph[key], homes[key] = Task(key, _combine_halves, combine, *refs), worker
        results = list(self.runner.submit(graph, list(homes), homes).items())
        self._spent = []  # let go only now, so that the message which says so does not delay the step's
        return [value for _, value in results], self.runner.gather(dict(results[len(self._groups) :]))

    def _advance(self, step: Step) -> np.ndarray:
        results, sums = self._on_groups("step", _step_group, _exact_sum, list(step))
        self._spent = self.runner.to_release(self._stepped + results[len(self._groups) :])
        self._blocks, self._stepped = [None] * len(self.spans), results[: len(self._groups)]
        self._track(step)
        return _exact_sum(*np.vstack(sums))[0]

    def measure(self) -> np.ndarray:
        return add_totals(*self._on_groups("measure", _measure_group, add_totals)[1])

    def _ungroup(self) -> None:
        """Give each block that is still to be had a key of its own, a group at a time."""
        self._spent = []
        for k, group in enumerate(self._groups if self._stepped else ()):
            if self._stepped[k] is None or not self.runner.is_at_hand(self._stepped[k]):
                continue
            name, value = unique_name("block"), self._stepped[k]
            tasks = {(name, j): Task((name, j), operator.getitem, TaskRef(value.key), at) for at, j in enumerate(group)}
            blocks = self.runner.submit(
                {value.key: value} | tasks, list(tasks), dict.fromkeys(tasks, self._homes[group[0]])
            )
            self.runner.wait(list(blocks.values()))
            self._stepped[k] = value = None
            for j, block in zip(group, blocks.values()):
                self._blocks[j] = block
        self._stepped = []

    def _settle(self) -> None:
        self._ungroup()
        self._homes = self.runner.settle(self._blocks, self._recipe)
        self._copies = {worker: copy for worker, copy in self._copies.items() if worker in (None, *self._homes)}
        self._regroup()

    def _recover(self) -> None:
        self.runner.repin()
        self._settle()

    def arrays(self) -> Iterate:
        count = iter(range(len(self._layout.arrays())))
        return self._layout.map(lambda _: self._unpacked(next(count)))

    def _unpacked(self, which: int) -> da.Array:
        inputs, nodes = Held(), []
        for j, span in enumerate(self.spans):
            system, (held, block) = self._system_on(self._homes[j]), self._block(j)
            inputs |= system.held | held
            nodes.append((_unpack, system.ref, span, which, block))
        return column_array(self.n, self.width, nodes, inputs)

    def _export(self) -> da.Array:
        self._ungroup()
        final = list(self._blocks)
        self.runner.settle(final, self._recipe, lambda j, at: (_unpack, self._system_on(at).ref, self.spans[j], 0))
        nodes = [(identity, TaskRef(block.key)) for block in final]
        return column_array(self.n, self.width, nodes, {block.key: block for block in final})
