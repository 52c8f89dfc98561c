"""Sampled traces: one independent task per block runs the whole program and measures its true residual."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any, TypeVar

import dask.array as da
import numpy as np
from dask.task_spec import Task, TaskRef

from dmincos.graphs import Graph, add_blocks, column_array, column_spans, unique_name
from dmincos.kernels.steps import ColumnSums, Program
from dmincos.operators.local import LocalOperator
from dmincos.schedules.runner import Runner

# Given a block's columns and a way to compute it, sees it stored, and returns its share of (‖E‖², trace E).
Writer = Callable[[slice, Callable[[], tuple[np.ndarray, np.ndarray]]], np.ndarray]
Tick = Callable[[], None] | None
T = TypeVar("T")


def _totals(sums: ColumnSums) -> np.ndarray:
    return np.array([sums.ee.sum(), sums.ev.sum()])


def _keep_block(matrix: LocalOperator, program: Program, columns: slice) -> tuple[Any, np.ndarray]:
    block, sums = matrix.invert_columns(program, columns, keep=True)
    return block, _totals(sums)


def _write_block(matrix: LocalOperator, program: Program, columns: slice, write: Writer) -> np.ndarray:
    return write(columns, lambda: _keep_block(matrix, program, columns))


def _measure_block(matrix: LocalOperator, program: Program, columns: slice) -> np.ndarray:
    return np.array(matrix.invert_columns(program, columns, keep=False)[1])


def sweep_graph(task: Callable[..., Any], spans: list[slice], *inputs: Any) -> Graph:
    """``task(matrix, program, span, *rest)`` for each span, where `inputs` are the keys of those values."""
    name, refs = unique_name("sweep"), [TaskRef(key) for key in inputs]
    return {(name, j): Task((name, j), task, *refs[:2], span, *refs[2:]) for j, span in enumerate(spans)}


class Sweep:
    """Runs programs over all the identity's columns. Totals are ‖E‖² and trace E."""

    def __init__(self, runner: Runner, matrix: LocalOperator, width: int) -> None:
        self.runner, self.n, self.width = runner, matrix.n, width
        self.spans = column_spans(self.n, width)
        self._shared = runner.share(matrix)
        self._parallel_blas = matrix.uses_blas and len(self.spans) > 1

    def _inputs(self, *values: Any) -> Graph:
        return self._shared | {key: node for value in values for key, node in self.runner.share(value).items()}

    def _run(self, run: Callable[..., T], task: Callable[..., Any], spans: list[slice], tick: Tick, *values: Any) -> T:
        """`run` is the runner's `submit` or `collect`."""
        inputs = self._inputs(*values)
        tasks = sweep_graph(task, spans, *inputs)
        with self.runner.one_level_of_threads(self._parallel_blas):
            return run(inputs | tasks, list(tasks), on_done=tick)

    def to_memory(self, program: Program, tick: Tick) -> tuple[da.Array, np.ndarray]:
        held = self._run(self.runner.submit, _keep_block, self.spans, tick, program)
        x = column_array(self.n, self.width, [(operator.getitem, TaskRef(key), 0) for key in held], held)
        return x, self.runner.reduce(held, add_blocks, operator.itemgetter(1))

    def to_writer(self, program: Program, write: Writer, finished: dict[int, np.ndarray], tick: Tick) -> np.ndarray:
        """`finished` has the totals of the blocks already written, by first column."""
        spans = [span for span in self.spans if span.start not in finished]
        totals = list(finished.values())
        if spans:
            held = self._run(self.runner.submit, _write_block, spans, tick, program, write)
            totals.append(self.runner.reduce(held, add_blocks))
        return add_blocks(*totals)

    def measure(self, program: Program, tick: Tick) -> ColumnSums:
        """Keep nothing of X but a few numbers per column."""
        parts = self._run(self.runner.collect, _measure_block, self.spans, tick, program)
        return ColumnSums(*np.concatenate(parts, axis=1))

    def on_demand(self, program: Program, tick: Tick) -> tuple[da.Array, np.ndarray]:
        """Measure X now, and leave it to be computed again if anyone asks."""
        inputs = self._inputs(program)
        tasks = sweep_graph(_keep_block, self.spans, *inputs)
        x = column_array(self.n, self.width, [(operator.getitem, TaskRef(key), 0) for key in tasks], inputs | tasks)
        return x, _totals(self.measure(program, tick))
