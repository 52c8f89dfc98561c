"""A dask matrix in square tiles, multiplied tile by tile and never gathered."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import dask.array as da
import numpy as np
import scipy.sparse as sp
from dask import delayed
from dask.task_spec import List, Task, TaskRef

from dmincos.graphs import Graph, add_blocks, from_tasks, identity, tree_reduce, unique_name
from dmincos.operators import validation
from dmincos.operators.build import require_safe_range
from dmincos.operators.local import Operator

# Computes dask collections; the caller's version watches the cluster while it waits.
Compute = Callable[..., tuple[Any, ...]]

_TERMS_PER_TASK = 4


def to_dense(block: Any) -> np.ndarray:
    return block.toarray() if sp.issparse(block) else np.asarray(block)


def _checked_block(block: Any, name: str, block_info: Any = None) -> Any:
    (top, _), (left, _) = block_info[0]["array-location"]
    return validation.as_float(block, name, (top, left))


def checked(matrix: da.Array, name: str) -> da.Array:
    """The same matrix in float64 ndarray or CSR blocks. Computing a block that is not finite raises."""
    return matrix.map_blocks(_checked_block, name, meta=np.empty((0, 0)), name=unique_name("checked"))


def _overlaps(old: tuple[int, ...], new: tuple[int, ...]) -> list[list[tuple[int, slice]]]:
    """For each new chunk, the old chunks that it covers and the part of each."""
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
    """`rechunk` for checked blocks, which may be sparse, dense or a mixture."""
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


def _add_products(total: np.ndarray | None, *factors: Any) -> np.ndarray:
    for left, right in zip(factors[::2], factors[1::2]):
        product = left @ right
        total = product if total is None else np.add(total, product, out=product)
    assert total is not None
    return total


def _survey(tile: Any, on_diagonal: bool) -> tuple[int, np.ndarray | None]:
    """The bytes that a tile needs (none if it is zero), and its part of the matrix's diagonal."""
    stored = 12 * tile.nnz if sp.issparse(tile) else tile.nbytes * bool(tile.any())
    return stored, tile.diagonal().copy() if on_diagonal else None


class TiledOperator(Operator):
    """`tiles` must be checked, square-tiled and persisted."""

    def __init__(self, tiles: da.Array, scaling: str, compute: Compute) -> None:
        self.tiles, self._blocks = tiles, tiles.to_delayed(optimize_graph=False)
        count = tiles.numblocks[0]
        found = compute(*(delayed(_survey)(self._blocks[i, j], i == j) for i, j in np.ndindex(count, count)))
        self.stored = np.array([stored for stored, _ in found]).reshape(count, count)
        diagonal = np.concatenate([part for _, part in found if part is not None])
        require_safe_range(diagonal)
        super().__init__(diagonal, scaling)

    def require_symmetric(self, tolerance: float, compute: Compute) -> None:
        edges = np.cumsum([0, *self.tiles.chunks[0]]).tolist()
        sizes = np.split(np.sqrt(abs(self.diagonal)), edges[1:-1])
        check, blocks = delayed(validation.require_mirrored), self._blocks
        pairs = np.argwhere(np.triu(self.stored + self.stored.T)).tolist()
        compute(
            *(check(blocks[i, j], blocks[j, i], sizes[i], sizes[j], (edges[i], edges[j]), tolerance) for i, j in pairs)
        )

    def multiply(self, x: da.Array) -> da.Array:
        """A·x. Zero tiles cost nothing, and no task holds more than a few tiles."""
        name, graph = unique_name("multiply"), Graph()
        for i, stored in enumerate(self.stored):
            terms = np.flatnonzero(stored).tolist() or [i]
            batches = [terms[first : first + _TERMS_PER_TASK] for first in range(0, len(terms), _TERMS_PER_TASK)]
            for j in range(x.numblocks[1]):
                total = None
                for batch in batches:
                    key = (name, i, j) if batch is batches[-1] else ("partial-" + name, i, j, batch[0])
                    factors = [TaskRef(tile) for k in batch for tile in ((self.tiles.name, i, k), (x.name, k, j))]
                    graph[key] = Task(key, _add_products, total, *factors)
                    total = TaskRef(key)
        return from_tasks(name, graph, x.chunks, self.tiles, x)


def tile_size(n: int, worker_memory: float) -> int:
    """Equal tiles of at most 2048, and small enough that a worker can hold a hundred of them."""
    largest = max(64, min(2048, int(math.sqrt(worker_memory / 100 / 8))))
    return -(-n // -(-n // largest))


def _cross_product(left: Any, right: Any) -> Any:
    return validation.as_float(left.T @ right, "BᵀB (rescale B if it overflows)")


def gram_tiles(tall: da.Array, size: int, persist: Callable[[da.Array], da.Array]) -> da.Array:
    """BᵀB for a checked B. Each tile is one streaming reduction over B's rows, so memory does not grow with them."""
    stripes = retiled(tall, (tall.chunks[0], size))
    sizes = stripes.chunks[1]
    tiles: dict[tuple[int, int], da.Array] = {}
    for i, j in zip(*(index.tolist() for index in np.triu_indices(len(sizes)))):
        name, graph = unique_name("gram"), Graph()
        for k in range(stripes.numblocks[0]):
            key = ("stripe-" + name, k)
            graph[key] = Task(key, _cross_product, TaskRef((stripes.name, k, i)), TaskRef((stripes.name, k, j)))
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
