"""The whole inverse of a single front, for memory: T = L⁻¹, and then M = TᵀT. Each has only its lower tiles."""

from __future__ import annotations

from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import Task, TaskRef

from dmincos.factors.base import SECONDS_PER_FLOP
from dmincos.factors.distributed.cut import filled_in
from dmincos.graphs import Graph, from_tasks, unique_name
from dmincos.kernels import blas
from dmincos.operators.products import MIRRORED, add_product, sum_of_products, turned
from dmincos.operators.spread import TiledOperator
from dmincos.runners.base import Tick
from dmincos.solvers.distributed_cholesky.factor import DistributedFactor
from dmincos.solvers.distributed_cholesky.factoring import Made


def inverse_pattern(lower: np.ndarray) -> np.ndarray:
    """Which tiles of T can be nonzero, from those of L."""
    inverse = np.eye(len(lower), dtype=bool)
    for j in range(len(lower)):
        inverse[j] |= inverse[:j][lower[j, :j]].any(axis=0)
    return inverse


def inverting_seconds(matrix: TiledOperator) -> float:
    """The estimated time to find L, T and M, on one core."""
    inverse = inverse_pattern(lower := filled_in(matrix.counts > 0))
    terms = (lower.sum(0) ** 2).sum() / 2 + lower.sum(0) @ inverse.sum(1) + (inverse.sum(1) ** 2).sum() / 2
    return 2 * SECONDS_PER_FLOP * matrix.chunks[0] ** 3 * float(terms)


def _inverse_tile(total: np.ndarray | None, triangle: np.ndarray) -> np.ndarray:
    transposed = (np.eye(len(triangle)) if total is None else np.negative(total, order="C")).T
    blas.trsm(np.asfortranarray(triangle), transposed, "R", transposed=True)
    return transposed.T


def triangular_inverse_graph(name: str, made: Made, lower: np.ndarray, inverse: np.ndarray) -> Graph:
    graph = Graph()
    for i, j in np.argwhere(inverse).tolist():
        between = np.flatnonzero(lower[i, :i] & inverse[:i, j]).tolist()
        total = sum_of_products(graph, (name, i, j), [(made.lower[0, i, k], TaskRef((name, k, j))) for k in between])
        graph[name, i, j] = Task((name, i, j), _inverse_tile, total, made.lower[0, i, i])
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


def whole_inverse(factor: DistributedFactor, tick: Tick) -> da.Array:
    """M in tiles, by half the operations that solving for its columns would take."""
    (front,), half, name = factor.cut.fronts, unique_name("triangle"), unique_name(MIRRORED)
    pattern, sizes, submit = inverse_pattern(front.present), tuple(front.sizes), factor.runner.submit
    graph = triangular_inverse_graph(half, factor.made, front.present, pattern)
    held = submit(factor.held | graph, _keys(half, pattern), on_done=tick)
    held = submit(held | square_graph(name, half, pattern, sizes), _keys(name, np.tri(front.count)), on_done=tick)
    for _, i, j in _keys(name, np.tri(front.count, k=-1)):
        held[name, j, i] = Task((name, j, i), np.transpose, TaskRef((name, i, j)))
    return from_tasks(name, held, (sizes, sizes))
