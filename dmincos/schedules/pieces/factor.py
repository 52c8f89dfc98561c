"""A factor whose pieces the workers hold. The driver has its shape, and applies it by graphs."""

from __future__ import annotations

import copy
import logging
from dataclasses import dataclass
from typing import Any, Self

import dask.array as da
import numpy as np
from dask.task_spec import DataNode, Task, TaskRef

from dmincos import progress
from dmincos.factors.base import Analysis, Factor, NotPositive, Selected
from dmincos.factors.pieces import tiles
from dmincos.factors.pieces.cut import Cut
from dmincos.graphs import edges_of, from_tasks, identity, unique_name
from dmincos.kernels import blas
from dmincos.operators.base import Operator
from dmincos.operators.factored import FactorSystem
from dmincos.runners.base import Capacity, Held, Runner
from dmincos.schedules.pieces.agenda import Agenda, call
from dmincos.schedules.pieces.factoring import Factoring
from dmincos.schedules.pieces.passes import Passes, Segments
from dmincos.schedules.pieces.placing import Placing
from dmincos.schedules.pieces.selection import Selection
from dmincos.schedules.pieces.sources import Source
from dmincos.steps import column_spans

logger = logging.getLogger("dmincos")


@dataclass(frozen=True)
class Recipe:
    """What a factor in pieces is made from."""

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
    """A bundle's segment is a slice of what its task gives, with the boundary's rows after its own."""
    return [node if isinstance(node, TaskRef) else TaskRef(*node.dependencies) for node in nodes.values()]


def _joined(n: int, places: list[np.ndarray], *parts: np.ndarray) -> np.ndarray:
    block = np.empty((n, parts[0].shape[1]))
    for rows, part in zip(places, parts):
        block[rows] = part
    return block


class PiecewiseFactor(Factor):
    """Its pieces are freed when it is dropped, and dask makes again any that are lost."""

    def __init__(self, recipe: Recipe, boost: np.ndarray, shown: bool) -> None:
        self.recipe, self.runner, self.cut, self.shows_progress = recipe, recipe.runner, recipe.cut, shown
        self.n, self.nonzeros = len(self.cut.order), self.cut.numbers
        self._placing, agenda = Placing(self.cut, self.runner.slots()), Agenda()
        lift = boost[self.cut.order] if boost.any() else boost[:0]
        self.made = made = Factoring(agenda, self.cut, recipe.source, self._placing, lift).made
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
        """Returns once the wanted values exist."""
        keys = list(dict.fromkeys(each.key for each in wanted))
        if label:
            logger.info("%s: %d tasks", label, len(agenda.graph))
        shown = self.shows_progress and bool(label)
        with self.runner.one_level_of_threads(True), progress.stage(shown, label, len(keys)) as tick:
            return self.runner.submit_in_order(inputs, agenda.graph, keys, agenda.homes, tick)

    def selected(self, rows: np.ndarray, columns: np.ndarray) -> Selected:
        return self.selected_beside(rows, columns, np.zeros((self.n, 1)))[0]

    def selected_beside(self, rows: np.ndarray, columns: np.ndarray, block: np.ndarray) -> tuple[Selected, np.ndarray]:
        """In one graph, so that a piece that has been spilled is read once."""
        cut, agenda, source, nodes = self.cut, Agenda(), self.recipe.source, Segments()
        i, j = (np.empty(0, np.int64),) * 2 if rows is columns else (cut.position[rows], cut.position[columns])
        selection = Selection(agenda, cut, source, self._placing, self.made, np.maximum(i, j), np.minimum(i, j))
        descent = self._passes(agenda, block.shape[1]).descent(self._split(block, False))
        for p, own in zip(reversed(range(len(cut.pieces))), descent):
            nodes |= own
            selection.add(p)
        readings = [each.task for each in selection.readings]
        held = self._run(agenda, source.inputs() | self.held, [*readings, *_sources(nodes)], "selection")
        results = self.runner.gather(held)
        found = selection.gathered(results[: len(readings)], self.recipe.analysis.tallest)
        diagonal = found.diagonal[cut.position]
        values = diagonal[rows] if rows is columns else found.values
        found = found._replace(values=values, diagonal=diagonal, defects=found.defects[cut.position])
        return found, self._put_together(dict(zip(nodes, results[len(readings) :])), block.shape, True)

    def _passes(self, agenda: Agenda, width: int) -> Passes:
        return Passes(agenda, self.cut, self.made, self._placing, width, not self.runner.shares_memory)

    def _split(self, block: np.ndarray, is_by_unknown: bool) -> Segments:
        """Its rows are those of the unknowns, or else in the elimination order."""
        order, segments = self.cut.order, self.cut.segments
        parts = ((key, block[order[rows] if is_by_unknown else rows]) for key, rows in segments.items())
        return {key: DataNode(None, part) for key, part in parts if part.any()}

    def _put_together(self, parts: Segments, shape: tuple[int, ...], is_by_unknown: bool) -> np.ndarray:
        block = np.zeros(shape)
        for key, part in parts.items():
            rows = self.cut.segments[key]
            block[self.cut.order[rows] if is_by_unknown else rows] = part[: len(rows)]
        return block

    def _applied(self, block: np.ndarray, forward: bool, backward: bool) -> np.ndarray:
        """For columns that the driver holds. Tasks carry them, and what a task carries cannot be spilled."""
        if block.shape[1] > (most := max(8, int(self.recipe.capacity.memory / 10 / 8 / self.n))):
            return np.hstack(
                [self._applied(block[:, span], forward, backward) for span in column_spans(block.shape[1], most)]
            )
        nodes, passes = self._split(block, forward), self._passes(agenda := Agenda(), block.shape[1])
        nodes = passes.forward(nodes) if forward else nodes
        nodes = passes.backward(nodes) if backward else nodes
        parts = self.runner.gather(self._run(agenda, self.held, _sources(nodes))) if nodes else []
        return self._put_together(dict(zip(nodes, parts)), block.shape, backward)

    def in_order(self, block: np.ndarray) -> np.ndarray:
        return block.take(self.cut.order, axis=0)

    def half(self, block: np.ndarray) -> np.ndarray:
        return self._applied(block, True, False)

    def half_transposed(self, block: np.ndarray) -> np.ndarray:
        return self._applied(block, False, True)

    def solve(self, block: np.ndarray) -> np.ndarray:
        return self._applied(block, True, True)

    def _solved(self, given: list[Segments], chunks: Any, *inputs: da.Array) -> da.Array:
        """Its rows are in one chunk, or else in the segments of a single front."""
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
        """M's columns from `first` on, likewise. The forward pass touches only their paths to the root."""

        def nodes(span: slice) -> Segments:
            positions, found = self.cut.position[first + span.start : first + span.stop], Segments()
            for key, rows in self.cut.segments.items():
                places = rows.searchsorted(positions).clip(max=len(rows) - 1)
                if len(lanes := np.flatnonzero(rows[places] == positions)):
                    found[key] = call(_units, len(rows), len(positions), places[lanes], lanes)
            return found

        return self._solved([nodes(span) for span in edges_of(chunks[1])], chunks)


class PiecewiseSystem(FactorSystem):
    """It stays on the driver, where planners and bounds use it as they would any other."""

    factor: PiecewiseFactor

    def __init__(self, matrix: Operator, recipe: Recipe, boost: np.ndarray | None = None, shown: bool = False) -> None:
        super().__init__(matrix)
        self.recipe, self.analysis = recipe, recipe.analysis
        try:
            self.factor = PiecewiseFactor(recipe, np.zeros(self.n) if boost is None else boost, shown)
        except NotPositive as failure:
            self.failure = failure.with_traceback(None)

    def boosted(self, boost: np.ndarray) -> Self:
        return type(self)(self.matrix, self.recipe, boost)

    def showing(self, shown: bool) -> Self:
        """The same system, with progress bars or without."""
        other = copy.copy(self)
        if not self.failure:
            other.factor = copy.copy(self.factor)
            other.factor.shows_progress = shown
        return other
