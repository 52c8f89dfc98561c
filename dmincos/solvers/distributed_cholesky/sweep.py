"""A sweep with a distributed factor. A block is then a graph, not a task, so only a few are submitted at a time."""

from __future__ import annotations

import logging
import operator
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import dask.array as da
import numpy as np
from dask.task_spec import DataNode, Task, TaskRef

from dmincos.caching import cached_property
from dmincos.errors import InputError, format_bytes
from dmincos.graphs import Graph, column_array, from_tasks, identity, unique_name
from dmincos.operators.base import bytes_in
from dmincos.operators.spread import Replicated, SpreadOperator, identity_like, totals_of
from dmincos.operators.tiles import retiled
from dmincos.runners.base import Held, Runner, Tick
from dmincos.solvers.distributed_cholesky.factor import DistributedSystem
from dmincos.solvers.sweep import ColumnTasks, LazyBlock, Stages, Sweep, Writer, largest
from dmincos.steps import Program, Round, add_totals, column_spans

logger = logging.getLogger("dmincos")
T = TypeVar("T")

_WIDEST, _NARROWEST = 256, 24  # columns
_MOST_TASKS = 200_000  # in a graph that nobody may ever run
_COPIES = 24  # of a block, that a process should have room for


def default_width(system: DistributedSystem) -> int:
    """The columns per block. One task writes a block and, with a sparse matrix, also holds it with its residuals."""
    columns = system.recipe.runner.thread_memory() / 8 / system.n
    if system.tiles:
        return int(max(1, min(system.tiles.chunks[1], columns / 8)))
    return int(max(1, min(_WIDEST, system.n, columns / 32)))


def _tiles_of(block: da.Array) -> list[TaskRef]:
    return [TaskRef((block.name, i, 0)) for i in range(block.numblocks[0])]


def _stacked(*tiles: np.ndarray) -> np.ndarray:
    return tiles[0] if len(tiles) == 1 else np.vstack(tiles)


def _with_totals(totals: np.ndarray, *tiles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return _stacked(*tiles), totals


def _write(write: Writer, columns: slice, totals: np.ndarray, *tiles: np.ndarray) -> np.ndarray:
    return write(columns, lambda: _with_totals(totals, *tiles))


class DistributedSweep(Sweep):
    """Blocks stay on the workers. But the driver takes one of the caller's if it is alone, or must be refined.

    `callers` is the runner for the caller's arrays, which need not be the factor's.
    """

    def __init__(self, system: DistributedSystem, width: int, callers: Runner) -> None:
        super().__init__(system.recipe.runner, system.matrix, width)
        self.system, self._callers = system, callers

    def call(self, function: Callable[..., T], *arguments: Any) -> T:
        return function(self.system, *arguments)

    @cached_property
    def spread(self) -> SpreadOperator:
        return self.system.tiles or Replicated(self.runner, self.matrix, self.runner.share(self.matrix), self.width)

    def _stepped(self, v: da.Array, x: da.Array, stage: Round) -> da.Array:
        residual = self.spread.precise_residuals(v, x) if stage.precise else v - self.spread.multiply(x)
        return x + stage.steps[0].length * self.system.factor.times(residual)

    def stepped(self, x: da.Array, stage: Round, first: int = 0) -> da.Array:
        """X + length·M·(I − A·X), for the columns from `first` on."""
        return self._stepped(identity_like(x, first), x, stage)

    def _block(self, program: Program, span: slice) -> da.Array:
        chunks = da.core.normalize_chunks((self.spread.chunks[0], -1), (self.n, span.stop - span.start))
        x = self.system.factor.columns(span.start, chunks)
        for stage in program[1:]:
            x = self.stepped(x, stage, span.start)
        return x

    def _finished(self, graph: Graph, keys: list[Any], tick: Tick) -> Held:
        held = self.runner.submit(graph, keys, on_done=tick)
        self.runner.wait(list(held.values()))
        return held

    def _waves(
        self,
        program: Program,
        spans: list[slice],
        end: Callable[[slice, TaskRef, list[TaskRef]], tuple[Any, ...]],
        tick: Tick,
    ) -> Iterator[Held]:
        """The blocks' results, a few at a time. `end` gives a block's last task, from its columns, sums and tiles."""
        name, count = unique_name("sweep"), max(2, self.runner.threads)
        for first in range(0, len(spans), count):
            graph, keys = Graph(), []
            for span in spans[first : first + count]:
                tasks, (sums,) = self.spread.sums_graph(x := self._block(program, span), span.start)
                keys.append(key := (name, span.start))
                graph |= tasks | {key: Task(key, *end(span, TaskRef(sums), _tiles_of(x)))}
            with self.runner.one_level_of_threads():
                held = self._finished(graph, keys, tick)
            yield held

    def _totals(self, span: slice, sums: TaskRef) -> Task:
        return Task(None, totals_of, sums, self.system.matrix.s[span])

    def _kept(self, program: Program, tick: Tick) -> Held:
        waves = self._waves(
            program, self.spans, lambda span, sums, tiles: (_with_totals, self._totals(span, sums), *tiles), tick
        )
        return {key: value for wave in waves for key, value in wave.items()}

    def _written(self, program: Program, write: Writer, spans: list[slice], tick: Tick) -> np.ndarray:
        waves = self._waves(
            program, spans, lambda span, sums, tiles: (_write, write, span, self._totals(span, sums), *tiles), tick
        )
        return add_totals(*(totals for wave in waves for totals in self.runner.gather(wave)))

    def _sums(self, program: Program, tick: Tick) -> list[np.ndarray]:
        waves = self._waves(program, self.spans, lambda span, sums, tiles: (identity, sums), tick)
        return [sums for wave in waves for sums in self.runner.gather(wave)]

    def on_demand(self, program: Program) -> da.Array:
        """X, to be computed only if someone asks; or zeros, where even its graph would take long to build."""
        if 4 * len(self.spans) * len(program) * len(self.system.factor.held) > _MOST_TASKS:
            return da.wrap.zeros((self.n, self.n), chunks=(self.n, self.width))
        blocks = [self._block(program, span) for span in self.spans]
        nodes = [(_stacked, *_tiles_of(x)) for x in blocks]
        return column_array(self.n, self.width, nodes, {key: task for x in blocks for key, task in x.dask.items()})

    @cached_property
    def _width_on_workers(self) -> int:
        """The width of the caller's blocks; or 0, if workers could take so few columns that the driver does better."""
        room = self.runner.thread_memory()
        has_room = self.system.tiles or self.matrix.__sizeof__() < room / 8
        width = int(min(_WIDEST, room / _COPIES / 8 / self.n))
        return width if has_room and width >= _NARROWEST and self.runner.shares_workers(self._callers) else 0

    def spans_for(self, columns: int, width: int | None) -> list[slice]:
        # As wide as memory allows, since each block reads the whole factor.
        room = min(self._callers.driver_memory() / _COPIES, self.runner.memory() / 12, 1e9)
        return column_spans(columns, width or self._width_on_workers or int(max(8, min(_WIDEST, room / 8 / self.n))))

    def _on_workers(self, program: Program, parts: ColumnTasks, stages: Stages, tick: Tick) -> Held:
        name, held, s = unique_name("sweep"), Held(), self.runner.share(self.system.matrix.s)
        for wave in column_spans(len(parts.blocks), max(2, self.runner.threads)):
            graph = parts.inputs | s.held
            for j, (block, request) in enumerate(parts.blocks[wave], wave.start):
                node, given = block.ref if isinstance(block, LazyBlock) else DataNode(None, block), unique_name("given")
                width = block.width if isinstance(block, LazyBlock) else block.shape[1]
                v = from_tasks(
                    given, {(given, 0, 0): Task((given, 0, 0), stages.before, s.ref, node)}, ((self.n,), (width,))
                )
                x = self.system.factor.times(v := retiled(v, (self.spread.chunks[0], width)))
                for stage in program[1:]:
                    x = self._stepped(v, x, stage)
                graph |= (image := self.spread.multiply(x)).dask
                whole = (Task(None, _stacked, *_tiles_of(each)) for each in (x, image))
                graph[name, j] = Task((name, j), stages.after, s.ref, node, DataNode(None, request), *whole)
            held |= self._finished(graph, [(name, j) for j in range(wave.start, wave.stop)], tick)
        return held

    def on_columns(self, program: Program, parts: ColumnTasks, tick: Tick) -> tuple[Held, np.ndarray]:
        name, is_lazy = unique_name("sweep"), isinstance(parts.blocks[0][0], LazyBlock)
        keys: list[Any] = [(name, j) for j in range(len(parts.blocks))]
        held, figures, left = Held(), list[Any]([None] * len(keys)), list(range(len(keys)))
        if parts.stages and self._width_on_workers and (is_lazy or len(keys) > 1):
            held = self._on_workers(program, parts, parts.stages, tick)
            figures, tick = self.runner.picked(held, operator.itemgetter(1)), None
            left = [j for j in left if not figures[j][0] <= parts.stages.aim]
            keys = [key if j in left else done for j, (key, done) in enumerate(zip(keys, held))]
        logger.debug("blocks that pass through the driver: %d", len(left))
        for j in left:
            block, request = parts.blocks[j]
            block = self._callers.collect(parts.inputs, [block.ref.key])[0] if is_lazy else block
            pair = parts.task(self.system, program, (block, request), parts.job)
            held[keys[j]], figures[j] = DataNode(keys[j], pair), pair[1]
            if j == left[0]:
                _require_room_on_driver(bytes_in(pair) * (len(left) - 1), self._callers)
            if tick:
                tick()
        return {key: held[key] for key in keys}, largest(*figures)


def _require_room_on_driver(size: float, runner: Runner) -> None:
    if size > (room := runner.driver_memory()):
        raise InputError(
            f"these columns must pass through the driver, where their answers take {format_bytes(size)} more, and "
            f"it has {format_bytes(room)} of memory available. Pass fewer at a time, or give each worker more"
        )
