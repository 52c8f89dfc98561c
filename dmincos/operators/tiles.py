"""Graphs that check a dask matrix, cut it into tiles, and form BᵀB in tiles."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import dask.array as da
import numpy as np
import scipy.sparse as sp
from dask.task_spec import List, Task, TaskRef

from dmincos.graphs import Graph, add_blocks, edges_of, from_tasks, identity, tree_reduce, unique_name
from dmincos.operators import validation
from dmincos.operators.build import checked_cross_product


def _checked_block(block: Any, name: str, block_info: Any = None) -> Any:
    (top, _), (left, _) = block_info[0]["array-location"]
    return validation.as_float(block, name, (top, left))


def checked(matrix: da.Array, name: str) -> da.Array:
    """The same matrix in float64 ndarray or CSR blocks. Computing a block that is not finite raises."""
    return matrix.map_blocks(_checked_block, name, meta=np.empty((0, 0)), name=unique_name("checked"))


def _overlaps(old: tuple[int, ...], new: tuple[int, ...]) -> list[list[tuple[int, slice]]]:
    """The old chunks that each new chunk covers, and the part of each."""
    old_edges, new_edges = np.cumsum([0, *old]).tolist(), np.cumsum([0, *new]).tolist()
    return [
        [
            (k, slice(max(start - old_edges[k], 0), stop - old_edges[k]))
            for k in range(np.searchsorted(old_edges, start, "right") - 1, np.searchsorted(old_edges, stop))
        ]
        for start, stop in zip(new_edges, new_edges[1:])
    ]


def _cut(block: Any, rows: slice, columns: slice) -> Any:
    part = block[rows, columns]
    return block if part.shape == block.shape else part.copy()  # a view would keep the whole block alive


def assemble(grid: list[list[Any]]) -> Any:
    if len(grid) == len(grid[0]) == 1:
        return grid[0][0]
    if any(sp.issparse(block) for row in grid for block in row):
        return sp.block_array([[sp.csr_array(block) for block in row] for row in grid], format="csr")
    return np.block(grid)


def retiled(matrix: da.Array, chunks: tuple[int, int]) -> da.Array:
    """The matrix in other chunks. Its blocks must be checked, and may be sparse, dense or a mixture."""
    sizes = da.core.normalize_chunks(chunks, matrix.shape)
    if sizes == matrix.chunks:
        return matrix
    name, graph = unique_name("retile"), Graph()
    row_parts, column_parts = (_overlaps(old, new) for old, new in zip(matrix.chunks, sizes))
    for i, j in np.ndindex(len(row_parts), len(column_parts)):
        for old_i, rows in row_parts[i]:
            for old_j, columns in column_parts[j]:
                key = ("cut-" + name, i, j, old_i, old_j)
                graph[key] = Task(key, _cut, TaskRef((matrix.name, old_i, old_j)), rows, columns)
        grid = [List(*(TaskRef(("cut-" + name, i, j, a, b)) for b, _ in column_parts[j])) for a, _ in row_parts[i]]
        graph[name, i, j] = Task((name, i, j), assemble, List(*grid))
    return from_tasks(name, graph, sizes, matrix)


def _shifted(tile: Any, shift: np.ndarray) -> Any:
    return tile + (sp.diags_array(shift, format="csr") if sp.issparse(tile) else np.diag(shift))


def shifted(matrix: da.Array, shift: float | np.ndarray) -> da.Array:
    """A + diag(shift), for square tiles."""
    if not np.any(shift):
        return matrix
    name, graph, shifts = unique_name("shifted"), Graph(), np.full(len(matrix), shift, float)
    for i, rows in enumerate(edges_of(matrix.chunks[0])):
        for j in range(matrix.numblocks[1]):
            tile = TaskRef((matrix.name, i, j))
            graph[name, i, j] = Task((name, i, j), *((_shifted, tile, shifts[rows]) if i == j else (identity, tile)))
    return from_tasks(name, graph, matrix.chunks, matrix)


def tile_size(n: int, worker_memory: float, most: float = math.inf) -> int:
    """Equal tiles of at most 2048, and small enough that a worker can hold a hundred of them."""
    largest = max(64, int(min(2048, most, math.sqrt(worker_memory / 100 / 8))))
    return -(-n // -(-n // largest))


def gram_tiles(tall: da.Array, size: int, persist: Callable[[da.Array], da.Array]) -> da.Array:
    """BᵀB for a checked B. Each tile is one streaming reduction over B's rows, so memory does not grow with them."""
    stripes = retiled(tall, (tall.chunks[0], size))
    sizes = stripes.chunks[1]
    tiles: dict[tuple[int, int], da.Array] = {}
    for i, j in zip(*(index.tolist() for index in np.triu_indices(len(sizes)))):
        name, graph = unique_name("gram"), Graph()
        for k in range(stripes.numblocks[0]):
            key = ("stripe-" + name, k)
            graph[key] = Task(key, checked_cross_product, TaskRef((stripes.name, k, i)), TaskRef((stripes.name, k, j)))
        root = tree_reduce(graph, list(graph), add_blocks, fan_in=2)
        graph[name, 0, 0] = Task((name, 0, 0), identity, TaskRef(root))
        tiles[i, j] = persist(from_tasks(name, graph, ((sizes[i],), (sizes[j],)), stripes))
    name, graph = unique_name("gram-tile"), {}
    for i, j in np.ndindex(len(sizes), len(sizes)):
        upper = TaskRef((tiles[min(i, j), max(i, j)].name, 0, 0))
        graph[name, i, j] = Task((name, i, j), identity if i <= j else _transposed, upper)
    return persist(from_tasks(name, graph, (sizes, sizes), *tiles.values()))


def _transposed(tile: Any) -> Any:
    return sp.csr_array(tile.T) if sp.issparse(tile) else tile.T
