"""Exact traces when every worker has A: one fused task per block of columns, then one tree reduction."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import Task, TaskRef

from dmincos.graphs import column_array, column_spans, identity, unique_name
from dmincos.operators.system import DiagonalSystem
from dmincos.operators.validation import is_dask
from dmincos.runners.base import Held, Homes, Runner, Shared
from dmincos.schedules.engine import Engine
from dmincos.steps import Iterate, Step, add_totals

# A block's packed iterate, and its share of the sums.
Block = tuple[Iterate, Any]


def _step_block(system: DiagonalSystem, columns: slice, block: Block, step: list[Any]) -> Block:
    return system.advance(columns, block[0], Step.from_json(step))


def _build_block(system: DiagonalSystem, columns: slice, origin: Any, steps: list[Step]) -> Block:
    """`origin` is None, this block of a warm start, or a checkpoint's Zarr arrays."""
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


def _measure_block(system: DiagonalSystem, columns: slice, block: Block) -> tuple[None, np.ndarray]:
    return None, system.measure(_unpack(system, columns, 0, block), columns).totals(system.matrix.s[columns])


def _combine_halves(combine: Callable[..., np.ndarray], *pairs: tuple[Any, np.ndarray]) -> np.ndarray:
    return combine(*(half for _, half in pairs))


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
        self._blocks = [None] * len(self.spans)
        self._settle()

    def _track(self, step: Step) -> None:
        """Follow which arrays the blocks hold, with a placeholder for each."""
        self._layout = self._layout.followed_by(step, object(), object(), object())

    def _on_blocks(
        self, prefix: str, task: Callable[..., Any], combine: Callable[..., Any], *arguments: Any
    ) -> tuple[list[Any], list[Any]]:
        """Run a task on every block, and `combine` the second halves of the results on each worker.

        It is all one graph, since each message to the scheduler costs more than a small block's step.
        """
        name, graph, homes, by_worker = unique_name(prefix), Held(), Homes(), dict[Any, list[TaskRef]]()
        for j, (block, worker) in enumerate(zip(self._blocks, self._homes)):
            system, homes[name, j] = self._system_on(worker), worker
            graph |= system.held | {block.key: block}
            graph[name, j] = Task((name, j), task, system.ref, self.spans[j], TaskRef(block.key), *arguments)
            by_worker.setdefault(worker, []).append(TaskRef((name, j)))
        for k, (worker, refs) in enumerate(by_worker.items()):
            key = "sum-" + name, k
            graph[key], homes[key] = Task(key, _combine_halves, combine, *refs), worker
        results = list(self.runner.submit(graph, list(homes), homes).items())
        self._spent = []  # let go only now, so that the message which says so does not delay the step's
        count = len(self._blocks)
        return [value for _, value in results], self.runner.gather(dict(results[count:]))

    def _advance(self, step: Step) -> np.ndarray:
        results, sums = self._on_blocks("step", _step_block, _exact_sum, list(step))
        self._spent = self.runner.to_release(self._blocks + results[len(self._blocks) :])
        self._blocks = results[: len(self._blocks)]
        self._track(step)
        return _exact_sum(*np.vstack(sums))[0]

    def measure(self) -> np.ndarray:
        return add_totals(*self._on_blocks("measure", _measure_block, add_totals)[1])

    def _settle(self) -> None:
        self._spent = []
        self._homes = self.runner.settle(self._blocks, self._recipe)
        self._copies = {worker: copy for worker, copy in self._copies.items() if worker in (None, *self._homes)}

    _recover = _settle

    def arrays(self) -> Iterate:
        count = iter(range(len(self._layout.arrays())))
        return self._layout.map(lambda _: self._unpacked(next(count)))

    def _unpacked(self, which: int) -> da.Array:
        inputs, nodes = Held(), []
        for span, block, worker in zip(self.spans, self._blocks, self._homes):
            system = self._system_on(worker)
            inputs |= system.held | {block.key: block}
            nodes.append((_unpack, system.ref, span, which, TaskRef(block.key)))
        return column_array(self.n, self.width, nodes, inputs)

    def _export(self) -> da.Array:
        final = list(self._blocks)
        self.runner.settle(final, self._recipe, lambda j, at: (_unpack, self._system_on(at).ref, self.spans[j], 0))
        nodes = [(identity, TaskRef(block.key)) for block in final]
        return column_array(self.n, self.width, nodes, {block.key: block for block in final})
