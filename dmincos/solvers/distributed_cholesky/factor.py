"""A factor whose pieces the workers hold. The driver has its shape, and applies it by graphs."""

from __future__ import annotations

import logging
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any, Self

import dask.array as da
import numpy as np
from dask.task_spec import DataNode, Task, TaskRef

from dmincos import progress
from dmincos.caching import shallow_copy
from dmincos.factors.base import Analysis, Factor, NotPositive, Places, Selected
from dmincos.factors.distributed import tiles
from dmincos.factors.distributed.cut import Cut
from dmincos.graphs import edges_of, from_tasks, identity, unique_name
from dmincos.kernels import blas
from dmincos.operators.base import Operator
from dmincos.operators.preconditioned import FactorSystem
from dmincos.operators.spread import TiledOperator
from dmincos.runners.base import Capacity, Held, Runner
from dmincos.solvers.distributed_cholesky.agenda import Agenda, call
from dmincos.solvers.distributed_cholesky.factoring import Factoring
from dmincos.solvers.distributed_cholesky.passes import Passes, Segments
from dmincos.solvers.distributed_cholesky.placing import Placing
from dmincos.solvers.distributed_cholesky.selection import Selection
from dmincos.solvers.distributed_cholesky.sources import Source
from dmincos.steps import column_spans

logger = logging.getLogger("dmincos")


@dataclass(frozen=True)
class Recipe:
    """What a distributed factor is made from."""

    runner: Runner
    capacity: Capacity
    analysis: Analysis
    cut: Cut
    source: Source


def _units(height: int, width: int, rows: np.ndarray, lanes: np.ndarray) -> np.ndarray:
    block = tiles.zeros(height, width)
    block[rows, lanes] = 1
    return block


def _sources(nodes: Segments) -> list[TaskRef]:
    """The task behind each segment. A bundle's gives its own rows, and then those of its boundary."""
    return [node if isinstance(node, TaskRef) else TaskRef(*node.dependencies) for node in nodes.values()]


def _joined(n: int, places: list[np.ndarray], *parts: np.ndarray) -> np.ndarray:
    block = np.empty((n, parts[0].shape[1]))
    for rows, part in zip(places, parts):
        block[rows] = part
    return block


class DistributedFactor(Factor):
    """A handle on the factor's pieces. They are freed when it is dropped, and dask makes again any that are lost."""

    def __init__(self, recipe: Recipe, diagonal_shift: np.ndarray, *, shows_progress: bool) -> None:
        self.recipe, self.runner, self.cut, self.shows_progress = recipe, recipe.runner, recipe.cut, shows_progress
        self.n, self.nonzeros = len(self.cut.order), self.cut.numbers
        self._placing, agenda = Placing(self.cut, self.runner.slots()), Agenda()
        shift = diagonal_shift[self.cut.order] if diagonal_shift.any() else diagonal_shift[:0]
        self.made = made = Factoring(agenda, self.cut, recipe.source, self._placing, shift).made
        kept = [*made.lower.values(), *made.forests.values(), *made.corners.values()]
        blas.address("dpotrf")  # its library must be loaded before its threads can be limited
        held = self._run(agenda, recipe.source.inputs(), [*made.logdets, *kept], "factoring")
        parts = self.runner.gather({each.key: held.pop(each.key) for each in made.logdets})
        if failures := [part.position for part in parts if isinstance(part, NotPositive)]:
            raise NotPositive(min(failures), self.cut.order)
        self.held, self.logdet = held, float(np.sum(parts))

    @property
    def is_held(self) -> bool:
        return self.runner.still_holds(self.held)

    def _run(self, agenda: Agenda, inputs: Held, wanted: list[TaskRef], label: str = "") -> Held:
        """Run the agenda, and return the wanted values, held by the workers, once they exist."""
        keys = list(dict.fromkeys(each.key for each in wanted))
        if label:
            logger.info("%s: %d tasks", label, len(agenda.graph))
        stage = progress.stage(label, len(keys), shown=self.shows_progress) if label else nullcontext()
        with self.runner.one_level_of_threads(), stage as tick:
            return self.runner.submit_in_order(inputs, agenda.graph, keys, agenda.homes, tick)

    def selected(self, places: Places) -> Selected:
        return self.selected_beside(places, np.zeros((self.n, 1)))[0]

    def selected_beside(self, places: Places, block: np.ndarray) -> tuple[Selected, np.ndarray]:
        # Both are in one graph, so that a piece that has been spilled is read once.
        cut, agenda, source, nodes = self.cut, Agenda(), self.recipe.source, Segments()
        selection = Selection(agenda, cut, source, self._placing, self.made, *places.off_diagonal_work(cut.position))
        backward = self._passes(agenda, block.shape[1]).backward_by_piece(self._split(block, is_by_unknown=False))
        for p, own in zip(reversed(range(len(cut.pieces))), backward):
            nodes |= own
            selection.add(p)
        readings = [each.task for each in selection.readings]
        held = self._run(agenda, source.inputs() | self.held, [*readings, *_sources(nodes)], "selection")
        results = self.runner.gather(held)
        found = selection.gathered(results[: len(readings)], self.recipe.analysis.tallest)
        diagonal = found.diagonal[cut.position]
        values = diagonal[places.rows] if places.is_diagonal else found.values
        found = found._replace(values=values, diagonal=diagonal, defects=found.defects[cut.position])
        return found, self._put_together(dict(zip(nodes, results[len(readings) :])), block.shape, is_by_unknown=True)

    def _passes(self, agenda: Agenda, width: int) -> Passes:
        return Passes(agenda, self.cut, self.made, self._placing, width, tiles_travel=self.recipe.capacity.is_remote)

    def _split(self, block: np.ndarray, *, is_by_unknown: bool) -> Segments:
        """The block's nonzero segments. Its rows are those of the unknowns, or else in the elimination order."""
        order, segments = self.cut.order, self.cut.segments
        parts = ((key, block[order[rows] if is_by_unknown else rows]) for key, rows in segments.items())
        return {key: DataNode(None, part) for key, part in parts if part.any()}

    def _put_together(self, parts: Segments, shape: tuple[int, ...], *, is_by_unknown: bool) -> np.ndarray:
        block = np.zeros(shape)
        for key, part in parts.items():
            rows = self.cut.segments[key]
            block[self.cut.order[rows] if is_by_unknown else rows] = part[: len(rows)]
        return block

    def _applied(self, block: np.ndarray, *, forward: bool = True, backward: bool = True) -> np.ndarray:
        """K, Kᵀ or both, times columns that the driver holds."""
        # Tasks carry the columns, and what a task carries cannot be spilled.
        if block.shape[1] > (most := max(8, int(self.recipe.capacity.memory / 10 / 8 / self.n))):
            spans = column_spans(block.shape[1], most)
            return np.hstack([self._applied(block[:, span], forward=forward, backward=backward) for span in spans])
        nodes, passes = self._split(block, is_by_unknown=forward), self._passes(agenda := Agenda(), block.shape[1])
        nodes = passes.forward(nodes) if forward else nodes
        nodes = passes.backward(nodes) if backward else nodes
        parts = self.runner.gather(self._run(agenda, self.held, _sources(nodes))) if nodes else []
        return self._put_together(dict(zip(nodes, parts)), block.shape, is_by_unknown=backward)

    def in_order(self, block: np.ndarray) -> np.ndarray:
        return block.take(self.cut.order, axis=0)

    def solve_lower(self, block: np.ndarray) -> np.ndarray:
        return self._applied(block, backward=False)

    def solve_upper(self, block: np.ndarray) -> np.ndarray:
        return self._applied(block, forward=False)

    def solve(self, block: np.ndarray) -> np.ndarray:
        return self._applied(block)

    def _solved(self, given: list[Segments], chunks: Any, *inputs: da.Array) -> da.Array:
        """M times the given blocks. The rows are in one chunk, or else in the segments of a single front."""
        name, graph = unique_name("solved"), dict(self.held)
        places = [self.cut.order[rows] for rows in self.cut.segments.values()]
        for k, (nodes, width) in enumerate(zip(given, chunks[1])):
            passes = self._passes(agenda := Agenda(), width)
            found = passes.backward(passes.forward(nodes))
            parts = [found[key] for key in self.cut.segments]
            graph |= agenda.graph
            if len(chunks[0]) == 1:
                graph[name, 0, k] = Task((name, 0, k), _joined, self.n, DataNode(None, places), *parts)
            else:
                graph |= {(name, i, k): Task((name, i, k), identity, part) for i, part in enumerate(parts)}
        return from_tasks(name, graph, chunks, *inputs)

    def times(self, block: da.Array) -> da.Array:
        """M·block, on the workers."""

        def nodes(k: int) -> Segments:
            if block.numblocks[0] > 1:
                return {key: TaskRef((block.name, i, k)) for i, key in enumerate(self.cut.segments)}
            whole = TaskRef((block.name, 0, k))
            return {key: call(np.take, whole, self.cut.order[rows], 0) for key, rows in self.cut.segments.items()}

        return self._solved([nodes(k) for k in range(block.numblocks[1])], block.chunks, block)

    def columns(self, first: int, chunks: Any) -> da.Array:
        """M's columns from `first` on, on the workers. The forward pass touches only their paths to the root."""

        def nodes(span: slice) -> Segments:
            positions, found = self.cut.position[first + span.start : first + span.stop], Segments()
            for key, rows in self.cut.segments.items():
                places = rows.searchsorted(positions).clip(max=len(rows) - 1)
                if len(lanes := np.flatnonzero(rows[places] == positions)):
                    found[key] = call(_units, len(rows), len(positions), places[lanes], lanes)
            return found

        return self._solved([nodes(span) for span in edges_of(chunks[1])], chunks)


class DistributedSystem(FactorSystem):
    """A with a distributed factor. It stays on the driver, where planners and bounds use it as they would any other."""

    factor: DistributedFactor

    def __init__(
        self,
        matrix: Operator,
        recipe: Recipe,
        diagonal_shift: np.ndarray | None = None,
        *,
        shows_progress: bool = False,
    ) -> None:
        super().__init__(matrix)
        self.recipe, self.analysis = recipe, recipe.analysis
        shift = np.zeros(self.n) if diagonal_shift is None else diagonal_shift
        try:
            self.factor = DistributedFactor(recipe, shift, shows_progress=shows_progress)
        except NotPositive as failure:
            self.failure = failure.with_traceback(None)

    @property
    def tiles(self) -> TiledOperator | None:
        """The matrix, if it is dense and so on the workers too."""
        return self.matrix if isinstance(self.matrix, TiledOperator) else None

    def with_diagonal_shift(self, shift: np.ndarray) -> Self:
        return type(self)(self.matrix, self.recipe, shift)

    def for_call(self, runner: Runner, *, shows_progress: bool) -> Self:
        """The same pieces, as a call with that runner reaches them."""
        other = shallow_copy(self)
        other.recipe = replace(self.recipe, runner=self.recipe.runner.succeeded_by(runner))
        if not self.failure:
            other.factor = shallow_copy(self.factor)
            other.factor.runner, other.factor.shows_progress = other.recipe.runner, shows_progress
        return other
