"""A sweep: each block runs a whole program on its own, and measures its true residual."""

from __future__ import annotations

import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NamedTuple, TypeVar

import dask.array as da
import numpy as np
import scipy.sparse as sp
from dask.task_spec import DataNode, List, Task, TaskRef

from dmincos.caching import cached_property
from dmincos.graphs import ArrayAtHand, Graph, column_array, unique_name
from dmincos.kernels.blas_threads import serial_blas
from dmincos.operators.base import Operator, bytes_in
from dmincos.operators.preconditioned import System
from dmincos.operators.spread import Replicated, SpreadOperator
from dmincos.operators.tiles import retiled
from dmincos.operators.validation import is_dask
from dmincos.runners.base import Held, Runner, Shared, Tick
from dmincos.solvers import chunking
from dmincos.steps import ColumnSums, Program, add_totals, column_spans

# Given a block's columns and a way to compute it, sees it stored, and returns its share of the `Totals`.
Writer = Callable[[slice, Callable[[], tuple[np.ndarray, np.ndarray]]], np.ndarray]
T = TypeVar("T")

_BRIEF = 256  # unknowns, up to which waking the threads of BLAS takes longer than its work


_COPIES = 12  # of its block, that a task holds while it solves, measures and refines


class LazyBlock(NamedTuple):
    """Columns of a dask array."""

    ref: TaskRef
    width: int


def blocks_of(columns: Any, spans: list[slice]) -> tuple[list[tuple[Any, None]], Graph]:
    """The caller's columns in blocks, each with no request of its own; and the graph that makes any lazy ones."""
    if is_dask(columns):
        blocks = retiled(columns, (columns.shape[0], spans[0].stop))
        lazy = (LazyBlock(TaskRef((blocks.name, 0, j)), width) for j, width in enumerate(blocks.chunks[1]))
        return [(block, None) for block in lazy], dict(blocks.dask)
    columns = sp.csc_array(columns) if sp.issparse(columns) else columns
    return [(columns[:, span], None) for span in spans], {}


class Stages(NamedTuple):
    """A task on a block of columns, cut in two for a system that no task can hold. Each half first takes S."""

    before: Callable[..., np.ndarray]  # from the block, the columns to solve for
    after: Callable[..., tuple[Any, Any]]  # from the block, its request, x and A·x, the task's pair
    aim: float  # if the first of its figures exceeds this, the whole task must be run


class ColumnTasks(NamedTuple):
    """Work on the caller's columns: ``task(system, program, (block, request), job)`` for each of `blocks`."""

    task: Callable[..., tuple[Any, Any]]
    blocks: list[tuple[Any, Any]]
    job: Any
    inputs: Graph  # that makes the lazy blocks
    stages: Stages | None = None
    keeps_columns: bool = False  # what a task gives is as large as its block


def _width_of(block: Any) -> int:
    """The columns in a block of `ColumnTasks`, which for draws is only their span."""
    if isinstance(block, slice):
        return block.stop - block.start
    return block.width if isinstance(block, LazyBlock) else block.shape[1]


def _keep_block(system: System, program: Program, columns: slice) -> tuple[Any, np.ndarray]:
    block, sums = system.invert_columns(program, columns, keep=True)
    return block, sums.totals(system.matrix.s[columns])


def _write_block(system: System, program: Program, columns: slice, write: Writer) -> np.ndarray:
    return write(columns, lambda: _keep_block(system, program, columns))


def _measure_block(system: System, program: Program, columns: slice, is_narrow: bool) -> np.ndarray:
    system = system.with_narrow_panels() if is_narrow else system
    return np.array(system.invert_columns(program, columns, keep=False)[1])


class _Threaded:
    """A function of a system, which is first given the threads that a task may use."""

    def __init__(self, function: Callable[..., Any], threads: int) -> None:
        self.function, self.threads, self.__name__ = function, threads, function.__name__

    def __call__(self, system: System, *arguments: Any) -> Any:
        return self.function(system.with_threads(self.threads), *arguments)


def largest(*figures: Any) -> np.ndarray:
    return np.max(figures, axis=0)


class Sweep(ABC):
    """Runs programs over blocks of columns, for one call: the identity's columns, in `spans`, or the caller's."""

    uses_blas = True

    def __init__(self, runner: Runner, matrix: Operator, width: int) -> None:
        self.runner, self.matrix, self.n, self.width = runner, matrix, matrix.n, width

    @property
    @abstractmethod
    def spread(self) -> SpreadOperator:
        """A, as it acts on dask arrays in this sweep's blocks."""

    @cached_property
    def spans(self) -> list[slice]:
        return column_spans(self.n, self.width)

    @abstractmethod
    def call(self, function: Callable[..., T], *arguments: Any) -> T:
        """A function of the system, run where that is."""

    @abstractmethod
    def _kept(self, program: Program, tick: Tick) -> Held:
        """Each block of X, with its share of the `Totals`."""

    @abstractmethod
    def _written(self, program: Program, write: Writer, spans: list[slice], tick: Tick) -> np.ndarray:
        """Those blocks' share of the `Totals`."""

    @abstractmethod
    def _sums(self, program: Program, tick: Tick) -> list[np.ndarray]: ...

    @abstractmethod
    def on_demand(self, program: Program) -> da.Array:
        """X, to be computed only if someone asks."""

    @abstractmethod
    def spans_for(self, columns: int, width: int | None) -> list[slice]:
        """Blocks for that many columns of the caller's."""

    @abstractmethod
    def on_columns(self, program: Program, parts: ColumnTasks, tick: Tick) -> tuple[Held, np.ndarray]:
        """Run tasks that each give a pair. Returns the pairs, held by the workers, and their largest second half."""

    def _array(self, keys: Any, graph: Graph) -> da.Array:
        return column_array(self.n, self.width, [(operator.getitem, TaskRef(key), 0) for key in keys], graph)

    def to_memory(self, program: Program, tick: Tick) -> tuple[da.Array, np.ndarray]:
        first, *others = (held := self._kept(program, tick)).values()
        is_at_hand = isinstance(first, DataNode) and not others
        x = ArrayAtHand.of(first.value[0]) if is_at_hand else self._array(held, held)
        return x, self.runner.reduce(held, add_totals, operator.itemgetter(1))

    def to_writer(self, program: Program, write: Writer, finished: dict[int, np.ndarray], tick: Tick) -> np.ndarray:
        """Write X, and return its `Totals`. `finished` has those of the blocks already written, by first column."""
        spans = [span for span in self.spans if span.start not in finished]
        return add_totals(*finished.values(), *([self._written(program, write, spans, tick)] if spans else []))

    def measure(self, program: Program, tick: Tick) -> ColumnSums:
        """Keep nothing of X but a few numbers per column."""
        return ColumnSums(*np.concatenate(self._sums(program, tick), axis=1))


class ReplicatedSweep(Sweep):
    """The sweep for a system that every worker holds. One independent task per block runs the whole program."""

    def __init__(
        self,
        runner: Runner,
        system: Shared[Any],
        matrix: Operator,
        width: int | None,
        *,
        uses_blas: bool,
        has_narrow_panels: bool = False,
    ) -> None:
        self.is_width_given, self.has_narrow_panels = bool(width), has_narrow_panels
        width = width or chunking.sweep_width(matrix.n, runner.threads, runner.worker_memory(), uses_blas=uses_blas)
        super().__init__(runner, matrix, width)
        self.system, self.uses_blas = system, uses_blas

    @cached_property
    def spread(self) -> SpreadOperator:
        return Replicated(self.runner, self.matrix, self.system, self.width)

    def call(self, function: Callable[..., T], *arguments: Any) -> T:
        return self.runner.call_on(self.system, _Threaded(function, self.runner.worker_threads), *arguments)

    def _graph(self, task: Callable[..., Any], parts: list[Any], program: Program, *more: Any) -> tuple[Graph, Graph]:
        """The inputs, and ``task(system, program, part, *more)`` for each part."""
        name, shared = unique_name("sweep"), [self.system, *map(self.runner.share, (program, *more))]
        refs, inputs = [each.ref for each in shared], {key: node for each in shared for key, node in each.held.items()}
        return inputs, {(name, j): Task((name, j), task, *refs[:2], part, *refs[2:]) for j, part in enumerate(parts)}

    def _allowed_scratch(self, on_two_threads: float) -> float:
        """The bytes that all running tasks may take. There is no limit if the caller has chosen the blocks."""
        held = bytes_in([getattr(node, "value", None) for node in self.system.held.values()])
        return math.inf if self.is_width_given else chunking.allowed_scratch(on_two_threads, held)

    @property
    def _sweep_scratch(self) -> float:
        return self.n * (chunking.SCRATCH_PER_ROW + 8 * self.width * self.uses_blas)

    @cached_property
    def _sweeping(self) -> Runner:
        """The runner for the blocks of a whole inverse."""
        return self.runner.with_scratch(self._sweep_scratch)

    def _run(self, run: Callable[..., T], task: Callable[..., Any], parts: list[Any], tick: Tick, *values: Any) -> T:
        """Run a task on each part, by the runner's `submit` or `collect`."""
        inputs, tasks = self._graph(task, parts, *values)
        with self.runner.one_level_of_threads(parallel_blas=self.uses_blas and len(parts) > 1):
            return run(inputs | tasks, list(tasks), on_done=tick)

    def _kept(self, program: Program, tick: Tick) -> Held:
        if len(self.spans) == 1 and self.runner.skips_graphs():
            with serial_blas() if self.n <= _BRIEF else nullcontext():
                return self.runner.share(self.call(_keep_block, program, *self.spans)).held
        return self._run(self._sweeping.submit, _keep_block, self.spans, tick, program)

    def _written(self, program: Program, write: Writer, spans: list[slice], tick: Tick) -> np.ndarray:
        with self._sweeping.waiting_for_disk():
            held = self._run(self._sweeping.submit, _write_block, spans, tick, program, write)
        return self.runner.reduce(held, add_totals)

    def _sums(self, program: Program, tick: Tick) -> list[np.ndarray]:
        allowed = self._allowed_scratch(self._sweep_scratch)  # rounds in float32 leave half of each thread's untouched
        runner, is_narrow = self.runner.with_scratch(self._sweep_scratch, allowed), False
        if self.has_narrow_panels:
            narrow = self.runner.with_scratch(self.n * chunking.NARROW_SCRATCH_PER_ROW, allowed)
            if is_narrow := narrow.running > 2 * runner.running:
                runner = narrow
        return self._run(runner.collect, _measure_block, self.spans, tick, program, is_narrow)

    def on_demand(self, program: Program) -> da.Array:
        inputs, tasks = self._graph(_keep_block, self.spans, program)
        return self._array(tasks, inputs | tasks)

    def spans_for(self, columns: int, width: int | None) -> list[slice]:
        # Whole panels, and no wider than the identity's blocks, unless those are narrow because n is small.
        share = 32 * math.ceil(columns / self.runner.threads / 32)
        return column_spans(columns, width or min(share, max(self.width, 256 if self.n < 10_000 else 32)))

    def _scratch_for(self, parts: ColumnTasks) -> tuple[float, float]:
        """The bytes that a task needs while it runs, and what all may take."""
        sizes = [8 * self.n * _width_of(block) for block, _ in parts.blocks]
        each = _COPIES * max(sizes)
        return each, self._allowed_scratch(2 * each) + sum(sizes) * parts.keeps_columns

    def on_columns(self, program: Program, parts: ColumnTasks, tick: Tick) -> tuple[Held, np.ndarray]:
        if len(parts.blocks) == 1 and not parts.inputs and self.runner.skips_graphs():
            pair = self.call(parts.task, program, parts.blocks[0], parts.job)
            return self.runner.share(pair).held, pair[1]
        nodes = [
            List(*(each.ref if isinstance(each, LazyBlock) else DataNode(None, each) for each in part))
            for part in parts.blocks
        ]
        shared, tasks = self._graph(_Threaded(parts.task, self.runner.worker_threads), nodes, program, parts.job)
        runner = self.runner.with_scratch(*self._scratch_for(parts))
        with runner.one_level_of_threads(parallel_blas=self.uses_blas and len(nodes) > 1):
            held = runner.submit(parts.inputs | shared | tasks, list(tasks), on_done=tick)
        return held, self.runner.reduce(held, largest, operator.itemgetter(1))
