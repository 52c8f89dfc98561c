"""Exact traces when every worker has A: one fused task per block of columns, then one tree reduction."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import Task, TaskRef

from dmincos.graphs import add_blocks, column_array, column_spans, identity, unique_name
from dmincos.operators.system import DiagonalSystem
from dmincos.operators.validation import is_dask
from dmincos.runners.base import Held, Runner, Shared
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


class ColumnEngine(Engine):
    steps_between_settling = 50

    def __init__(self, runner: Runner, system: Shared[DiagonalSystem], n: int, width: int) -> None:
        super().__init__(runner)
        self.n, self.width, self.spans = n, width, column_spans(n, width)
        self._copies: dict[str | None, Shared[DiagonalSystem]] = {None: system}
        self._blocks: list[Any] = []
        self._homes: list[Any] = [None] * len(self.spans)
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

    def _on_blocks(self, prefix: str, task: Callable[..., Any], *arguments: Any) -> Held:
        name, results = unique_name(prefix), Held()
        for worker in dict.fromkeys(self._homes):
            system = self._system_on(worker)
            old = {j: block for j, block in enumerate(self._blocks) if self._homes[j] == worker}
            tasks = {
                (name, j): Task((name, j), task, system.ref, self.spans[j], TaskRef(block.key), *arguments)
                for j, block in old.items()
            }
            results |= self.runner.submit(system.held | {b.key: b for b in old.values()} | tasks, list(tasks), worker)
        return dict(sorted(results.items()))  # the order of summation must not depend on the placement

    def _advance(self, step: Step) -> np.ndarray:
        stepped = self._on_blocks("step", _step_block, list(step))
        sums = self.runner.reduce(stepped, add_blocks, operator.itemgetter(1))
        self._blocks = list(stepped.values())
        self._track(step)
        return sums

    def measure(self) -> np.ndarray:
        return self.runner.reduce(self._on_blocks("measure", _measure_block), add_totals, operator.itemgetter(1))

    def _settle(self) -> None:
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
