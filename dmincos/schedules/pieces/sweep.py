"""A sweep with a factor in pieces. A block is then a graph, not a task, so only a few are submitted at a time."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import dask.array as da
import numpy as np
from dask.task_spec import DataNode, Task, TaskRef

from dmincos.caching import cached_property
from dmincos.graphs import Graph, column_array, identity, unique_name
from dmincos.memory_limits import available_memory
from dmincos.runners.base import Held, Runner, Tick
from dmincos.schedules.coupled import identity_like
from dmincos.schedules.pieces.factor import PiecewiseSystem
from dmincos.schedules.spread import Replicated, SpreadOperator, TiledOperator, totals_of
from dmincos.schedules.sweep import Sweep, Writer, largest
from dmincos.steps import ColumnSums, Program, Round, add_totals, column_spans

T = TypeVar("T")

_WIDEST = 256
_MOST_TASKS = 200_000  # in a graph that nobody may ever run
_COPIES = 24  # of a block, that the driver may hold while it corrects it


def default_width(system: PiecewiseSystem) -> int:
    """A block is written by one task. With a sparse matrix, one task also holds it with its residuals."""
    columns = system.recipe.runner.thread_memory() / 8 / system.n
    if isinstance(system.matrix, TiledOperator):
        return int(max(1, min(system.matrix.chunks[1], columns / 8)))
    return int(max(1, min(_WIDEST, system.n, columns / 32)))


def _stacked(*tiles: np.ndarray) -> np.ndarray:
    return tiles[0] if len(tiles) == 1 else np.vstack(tiles)


def _kept(totals: np.ndarray, *tiles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return _stacked(*tiles), totals


def _written(write: Writer, columns: slice, totals: np.ndarray, *tiles: np.ndarray) -> np.ndarray:
    return write(columns, lambda: _kept(totals, *tiles))


class PiecewiseSweep(Sweep):
    """The identity's columns stay on the workers. The caller's pass through the driver, a block at a time.

    `callers` is the runner for those, which need not be the factor's.
    """

    def __init__(self, system: PiecewiseSystem, width: int, callers: Runner) -> None:
        self.runner, self.n, self.width, self.uses_blas = system.recipe.runner, system.n, width, True
        self.spans, self._system, self._callers = column_spans(self.n, width), system, callers

    def call(self, function: Callable[..., T], *arguments: Any) -> T:
        return function(self._system, *arguments)

    @cached_property
    def spread(self) -> SpreadOperator:
        if isinstance(matrix := self._system.matrix, TiledOperator):
            return matrix
        return Replicated(self.runner, matrix, self.runner.share(matrix), self.width)

    def stepped(self, x: da.Array, stage: Round, first: int = 0) -> da.Array:
        """X + length·M·(I − A·X), for the columns from `first` on."""
        v = identity_like(x, first)
        residual = self.spread.precise_residuals(v, x) if stage.precise else v - self.spread.multiply(x)
        return x + stage.steps[0].length * self._system.factor.times(residual)

    def _block(self, program: Program, span: slice) -> da.Array:
        chunks = da.core.normalize_chunks((self.spread.chunks[0], -1), (self.n, span.stop - span.start))
        x = self._system.factor.columns(span.start, chunks)
        for stage in program[1:]:
            x = self.stepped(x, stage, span.start)
        return x

    def _waves(
        self,
        program: Program,
        spans: list[slice],
        end: Callable[[slice, TaskRef, list[TaskRef]], tuple[Any, ...]],
        tick: Tick,
    ) -> Iterator[Held]:
        """`end` gives a block's last task, from its columns, its sums and its tiles."""
        name, count = unique_name("sweep"), max(2, self.runner.threads)
        for first in range(0, len(spans), count):
            graph, keys = Graph(), []
            for span in spans[first : first + count]:
                tasks, (sums,) = self.spread.sums_graph(x := self._block(program, span), span.start)
                tiles = [TaskRef((x.name, i, 0)) for i in range(x.numblocks[0])]
                keys.append(key := (name, span.start))
                graph |= tasks | {key: Task(key, *end(span, TaskRef(sums), tiles))}
            with self.runner.one_level_of_threads(True):
                held = self.runner.submit(graph, keys, on_done=tick or (lambda: None))
            yield held

    def _totals(self, span: slice, sums: TaskRef) -> Task:
        return Task(None, totals_of, sums, self._system.matrix.s[span])

    def to_memory(self, program: Program, tick: Tick) -> tuple[da.Array, np.ndarray]:
        waves = self._waves(
            program, self.spans, lambda span, sums, tiles: (_kept, self._totals(span, sums), *tiles), tick
        )
        held = {key: value for wave in waves for key, value in wave.items()}
        return self._array(held, held), self.runner.reduce(held, add_totals, operator.itemgetter(1))

    def to_writer(self, program: Program, write: Writer, finished: dict[int, np.ndarray], tick: Tick) -> np.ndarray:
        spans = [span for span in self.spans if span.start not in finished]
        waves = self._waves(
            program, spans, lambda span, sums, tiles: (_written, write, span, self._totals(span, sums), *tiles), tick
        )
        return add_totals(*finished.values(), *(totals for wave in waves for totals in self.runner.gather(wave)))

    def measure(self, program: Program, tick: Tick) -> ColumnSums:
        waves = self._waves(program, self.spans, lambda span, sums, tiles: (identity, sums), tick)
        return ColumnSums(*np.concatenate([sums for wave in waves for sums in self.runner.gather(wave)], axis=1))

    def on_demand(self, program: Program) -> da.Array:
        """Zeros, where even the graph would take long to build."""
        if 4 * len(self.spans) * len(program) * len(self._system.factor.held) > _MOST_TASKS:
            return da.wrap.zeros((self.n, self.n), chunks=(self.n, self.width))
        blocks = [self._block(program, span) for span in self.spans]
        nodes = [(_stacked, *(TaskRef((x.name, i, 0)) for i in range(x.numblocks[0]))) for x in blocks]
        return column_array(self.n, self.width, nodes, {key: task for x in blocks for key, task in x.dask.items()})

    def spans_for(self, columns: int, width: int | None) -> list[slice]:
        """As wide as memory allows, since each block reads the whole factor."""
        room = min(available_memory() / _COPIES, self.runner.memory() / 12, 1e9)
        return column_spans(columns, width or int(max(8, min(4 * _WIDEST, room / 8 / self.n))))

    def on_parts(
        self,
        task: Callable[..., Any],
        program: Program,
        parts: list[tuple[Any, Any]],
        job: Any,
        inputs: Graph,
        tick: Tick,
    ) -> tuple[Held, np.ndarray]:
        name, held = unique_name("sweep"), Held()
        for j, (block, request) in enumerate(parts):
            if isinstance(block, TaskRef):
                (block,) = self._callers.collect(inputs, [block.key])
            held[name, j] = DataNode((name, j), task(self._system, program, (block, request), job))
            if tick:
                tick()
        return held, largest(*(node.value[1] for node in held.values()))
