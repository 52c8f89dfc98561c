"""Exact traces when every worker has A: one fused task per block of columns, then one tree reduction."""

from __future__ import annotations

import operator
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import Task, TaskRef

from dmincos.graphs import add_blocks, column_array, column_spans, identity, unique_name
from dmincos.kernels.steps import Iterate, Step
from dmincos.operators.local import LocalOperator
from dmincos.operators.validation import is_dask
from dmincos.schedules.engine import Engine
from dmincos.schedules.runner import Held

# A block's packed iterate, and its share of the sums.
Block = tuple[Iterate, Any]


def _step_block(matrix: LocalOperator, columns: slice, block: Block, step: list[Any]) -> Block:
    return matrix.advance(columns, block[0], Step.from_json(step))


def _build_block(matrix: LocalOperator, columns: slice, origin: Any, steps: list[Step]) -> Block:
    """`origin` is None, this block of a warm start, or a checkpoint's Zarr arrays."""
    if origin is None:
        state = Iterate(matrix.zeros(columns.stop - columns.start))
    elif isinstance(origin, np.ndarray):
        state = Iterate(matrix.pack(origin))
    else:
        state = origin.map(lambda stored: matrix.pack(stored[:, columns]))
    for step in steps:
        state, _ = matrix.advance(columns, state, step)
    return state, None


def _unpack(matrix: LocalOperator, columns: slice, which: int, block: Block) -> np.ndarray:
    return matrix.unpack(block[0].arrays()[which], columns.stop - columns.start)


class ColumnEngine(Engine):
    steps_between_settling = 50

    def __init__(self, runner: Any, matrix: LocalOperator, width: int) -> None:
        super().__init__(runner)
        self.n, self.width = matrix.n, width
        self.spans = column_spans(self.n, width)
        self._shared = runner.share(matrix)
        self._copies: dict[str | None, Held] = {None: self._shared}
        self._blocks: list[Any] = []
        self._homes: list[Any] = [None] * len(self.spans)
        self._warm: Held = {}
        self._layout = Iterate(0)

    def _matrix_on(self, worker: str | None) -> tuple[Held, TaskRef]:
        if worker not in self._copies:
            self._copies[worker] = self.runner.own_copy(self._shared, worker)
        return self._copies[worker], TaskRef(next(iter(self._copies[worker])))

    def _recipe(self, j: int, worker: str | None) -> tuple[Held, tuple[Any, ...]]:
        inputs, matrix = self._matrix_on(worker)
        origin: Any = self.origin
        if origin is not None and is_dask(origin.x):
            key = list(self._warm)[j]
            inputs, origin = inputs | {key: self._warm[key]}, TaskRef(key)
        return inputs, (_build_block, matrix, self.spans[j], origin, list(self.steps))

    def _rebuild(self) -> None:
        self._layout = self.origin or Iterate(0)
        for step in self.steps:
            self._track(step)
        if self.origin is not None and is_dask(self.origin.x):
            self._warm = self.runner.hold(self.origin.x)
        self._blocks = [None] * len(self.spans)
        if self.runner.is_cluster:
            self._settle()
            return
        name, graph = unique_name("start"), Held()
        for j in range(len(self.spans)):
            inputs, task = self._recipe(j, None)
            graph |= inputs | {(name, j): Task((name, j), *task)}
        self._blocks = list(self.runner.submit(graph, [(name, j) for j in range(len(self.spans))]).values())

    def _track(self, step: Step) -> None:
        """Follow which arrays the blocks hold, with a placeholder for each."""
        self._layout = self._layout.followed_by(step, object(), object(), object())

    def _advance(self, step: Step) -> np.ndarray:
        name, stepped = unique_name("step"), Held()
        for worker in dict.fromkeys(self._homes):
            inputs, matrix = self._matrix_on(worker)
            old = {j: block for j, block in enumerate(self._blocks) if self._homes[j] == worker}
            tasks = {
                (name, j): Task((name, j), _step_block, matrix, self.spans[j], TaskRef(block.key), list(step))
                for j, block in old.items()
            }
            stepped |= self.runner.submit(inputs | {b.key: b for b in old.values()} | tasks, list(tasks), worker)
        stepped = dict(sorted(stepped.items()))  # the order of summation must not depend on the placement
        sums = self.runner.reduce(stepped, add_blocks, operator.itemgetter(1))
        self._blocks = list(stepped.values())
        self._track(step)
        return sums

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
            held, matrix = self._matrix_on(worker)
            inputs |= held | {block.key: block}
            nodes.append((_unpack, matrix, span, which, TaskRef(block.key)))
        return column_array(self.n, self.width, nodes, inputs)

    def _export(self) -> da.Array:
        if not self.runner.is_cluster:
            return self.runner.persist(self._unpacked(0))[0]
        final = list(self._blocks)
        self.runner.settle(
            final, self._recipe, lambda j, worker: (_unpack, self._matrix_on(worker)[1], self.spans[j], 0)
        )
        nodes = [(identity, TaskRef(block.key)) for block in final]
        return column_array(self.n, self.width, nodes, {block.key: block for block in final})
