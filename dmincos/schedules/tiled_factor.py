"""A Cholesky factor in tiles, as dask graphs: L, then T = L⁻¹, then M = TᵀT. Each has only its lower tiles."""

from __future__ import annotations

from typing import Any, Self

import dask.array as da
import numpy as np
from dask.task_spec import Task, TaskRef

from dmincos.factors.base import SECONDS_PER_FLOP, Factor, NotPositive
from dmincos.graphs import Graph, from_tasks, unique_name
from dmincos.kernels import blas
from dmincos.operators.factored import FactorSystem
from dmincos.operators.validation import to_dense
from dmincos.runners.base import Held, Tick
from dmincos.schedules.coupled import identity_like
from dmincos.schedules.products import MIRRORED, add_product, sum_of_products, tiled_product, turned, unless_failed
from dmincos.schedules.spread import TiledOperator
from dmincos.steps import Round


def patterns(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which tiles of L and of T can be nonzero, from the nonzeros in each tile of A."""
    lower = np.tril((counts + counts.T > 0) | np.eye(len(counts), dtype=bool))
    inverse = np.eye(len(counts), dtype=bool)
    for j in range(len(counts)):
        lower[j + 1 :, j + 1 :] |= np.tril(np.outer(lower[j + 1 :, j], lower[j + 1 :, j]))
        inverse[j] |= inverse[:j][lower[j, :j]].any(axis=0)
    return lower, inverse


def nominal_seconds(matrix: TiledOperator) -> float:
    """For all three stages, on one core."""
    lower, inverse = patterns(matrix.counts)
    terms = (lower.sum(0) ** 2).sum() / 2 + lower.sum(0) @ inverse.sum(1) + (inverse.sum(1) ** 2).sum() / 2
    return 2 * SECONDS_PER_FLOP * matrix.chunks[0] ** 3 * float(terms)


def _reduced(tile: Any, mirror: Any, updates: np.ndarray | None) -> np.ndarray:
    """The tile of A's symmetric part, less the updates, in an array of its own and in the order of columns."""
    reduced = np.array(to_dense(tile if mirror is None else (tile + mirror.T) / 2), order="C")
    return (reduced if updates is None else np.subtract(reduced, updates, out=reduced)).T


def _on_diagonal(tile: Any, mirror: Any, updates: np.ndarray | None, boost: np.ndarray, first: int) -> Any:
    square = _reduced(tile, mirror, updates)
    square[np.diag_indices(len(square))] += boost
    failed = blas.cholesky(square)
    return NotPositive(first + failed, np.empty(0)) if failed >= 0 else np.triu(square.T).T


def _below_diagonal(tile: Any, mirror: Any, updates: np.ndarray | None, triangle: np.ndarray) -> np.ndarray:
    blas.divide(np.asfortranarray(triangle), transposed := _reduced(tile, mirror, updates))
    return transposed.T


def _inverse_tile(total: np.ndarray | None, triangle: np.ndarray) -> np.ndarray:
    transposed = (np.eye(len(triangle)) if total is None else np.negative(total, order="C")).T
    blas.divide(np.asfortranarray(triangle), transposed, "R", transposed=True)
    return transposed.T


def _log_determinant(triangle: np.ndarray) -> float:
    return 2 * float(np.log(triangle.diagonal()).sum())


def cholesky_graph(
    name: str, source: str, spans: list[slice], lower: np.ndarray, boost: np.ndarray, is_uneven: bool
) -> Graph:
    graph = Graph()
    for j, i in np.argwhere(lower.T).tolist():
        earlier = np.flatnonzero(lower[i, :j] & lower[j, :j]).tolist()
        terms = [(TaskRef((name, i, k)), turned(TaskRef((name, j, k))) if i > j else None) for k in earlier]
        given = TaskRef((source, i, j)), TaskRef((source, j, i)) if is_uneven else None
        inputs = *given, sum_of_products(graph, (name, i, j), terms)
        if i == j:
            graph[name, i, j] = Task(
                (name, i, j), unless_failed, _on_diagonal, *inputs, boost[spans[i]], spans[i].start
            )
        else:
            graph[name, i, j] = Task((name, i, j), unless_failed, _below_diagonal, *inputs, TaskRef((name, j, j)))
    return graph


def triangular_inverse_graph(name: str, factor: str, lower: np.ndarray, inverse: np.ndarray) -> Graph:
    graph = Graph()
    for i, j in np.argwhere(inverse).tolist():
        between = np.flatnonzero(lower[i, :i] & inverse[:i, j]).tolist()
        total = sum_of_products(
            graph, (name, i, j), [(TaskRef((factor, i, k)), TaskRef((name, k, j))) for k in between]
        )
        graph[name, i, j] = Task((name, i, j), _inverse_tile, total, TaskRef((factor, i, i)))
    return graph


def square_graph(name: str, half: str, inverse: np.ndarray, sizes: tuple[int, ...]) -> Graph:
    graph = Graph()
    for i, j in np.argwhere(np.tri(len(sizes))).tolist():
        rows = np.flatnonzero(inverse[:, i] & inverse[:, j]).tolist()
        add_product(
            graph,
            (name, i, j),
            [(turned(TaskRef((half, k, i))), TaskRef((half, k, j)) if i > j else None) for k in rows],
        )
        if not rows:
            graph[name, i, j] = Task((name, i, j), np.zeros, (sizes[i], sizes[j]))
    return graph


def _keys(name: str, pattern: np.ndarray) -> list[Any]:
    return [(name, i, j) for i, j in np.argwhere(pattern).tolist()]


class TiledFactor(Factor):
    """The tiles of T, held by the workers."""

    def __init__(self, matrix: TiledOperator, boost: np.ndarray, tick: Tick) -> None:
        self.matrix, runner, (lower, self.pattern) = matrix, matrix.runner, patterns(matrix.counts)
        factor, self.name = unique_name("cholesky"), unique_name("triangle")
        blas.address("dpotrf")  # its library must be loaded before its threads can be limited
        with runner.one_level_of_threads(True):
            graph = cholesky_graph(factor, matrix.tiles.name, matrix.spans, lower, boost, bool(matrix.skew))
            held = runner.submit(dict(matrix.tiles.dask) | graph, _keys(factor, lower), on_done=tick)
            calls = [(unless_failed, _log_determinant, TaskRef((factor, k, k))) for k in range(len(lower))]
            parts = matrix.on_tiles(calls, held)
            if failures := [part.position for part in parts if isinstance(part, NotPositive)]:
                raise NotPositive(min(failures), np.arange(matrix.n))
            graph = triangular_inverse_graph(self.name, factor, lower, self.pattern)
            self.held: Held = runner.submit(held | graph, _keys(self.name, self.pattern), on_done=tick)
        self.logdet, self.nonzeros = sum(parts), 0

    def times(self, block: da.Array) -> da.Array:
        return tiled_product(self.held, lambda i, k: TaskRef((self.name, i, k)), self.pattern, block)

    def transposed_times(self, block: da.Array) -> da.Array:
        return tiled_product(self.held, lambda i, k: turned(TaskRef((self.name, k, i))), self.pattern.T, block)

    def half(self, block: np.ndarray) -> np.ndarray:
        return self.matrix.on_driver(self.times, block)

    def half_transposed(self, block: np.ndarray) -> np.ndarray:
        return self.matrix.on_driver(self.transposed_times, block)

    def inverse(self, now: bool, tick: Tick = None) -> da.Array:
        """M, computed `now` or else on demand."""
        name, chunks = unique_name(MIRRORED), self.matrix.tiles.chunks
        graph = self.held | square_graph(name, self.name, self.pattern, chunks[0])
        if now:
            graph = self.matrix.runner.submit(graph, _keys(name, np.tri(len(self.pattern))), on_done=tick)
        for _, i, j in _keys(name, np.tri(len(self.pattern), k=-1)):
            graph[name, j, i] = Task((name, j, i), np.transpose, TaskRef((name, i, j)))
        return from_tasks(name, graph, chunks)


class TiledSystem(FactorSystem):
    """A and its factor on the workers. The driver applies them to probes, and to whole arrays by graphs."""

    matrix: TiledOperator
    factor: TiledFactor

    def __init__(self, matrix: TiledOperator, boost: np.ndarray, tick: Tick = None) -> None:
        super().__init__(matrix)
        try:
            self.factor = TiledFactor(matrix, boost, tick)
        except NotPositive as failure:
            self.failure = failure.with_traceback(None)

    def boosted(self, boost: np.ndarray) -> Self:
        return type(self)(self.matrix, boost)

    def multiply(self, block: np.ndarray) -> np.ndarray:
        return self.matrix.plain_product(block)

    def stepped(self, x: da.Array, stage: Round) -> da.Array:
        """X + length·M·(I − A·X)."""
        persist = self.matrix.runner.persist
        v = identity_like(x)
        residual = self.matrix.precise_residuals(v, x) if stage.precise else v - self.matrix.multiply(x)
        (half,) = persist(self.factor.times(residual))
        return persist(x + stage.steps[0].length * self.factor.transposed_times(half))[0]
