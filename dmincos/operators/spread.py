"""A as an operator on dask arrays: held in tiles and never gathered, or copied to every worker."""

from __future__ import annotations

import itertools
import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import dask.array as da
import numpy as np
import scipy.sparse as sp
from dask.task_spec import Task, TaskRef

from dmincos.factors.dense import NOTHING_COMPILED
from dmincos.graphs import Graph, add_blocks, edges_of, from_tasks, identity, tree_reduce, unique_name
from dmincos.kernels.arrays import column_sums, less_symmetric_product
from dmincos.kernels.precise.splitting import Double, product
from dmincos.operators import validation
from dmincos.operators.base import Operator, Rounding
from dmincos.operators.precision import sample_of
from dmincos.operators.preconditioned import System
from dmincos.operators.products import tile_of, tiled_product
from dmincos.operators.tiles import assemble, retiled, shifted
from dmincos.runners.base import Runner, Shared
from dmincos.steps import ColumnSums, add_totals


def symmetric_part(x: da.Array) -> da.Array:
    """(X + Xᵀ)/2, exactly symmetric, in the chunks of X."""
    return ((x + x.T) / 2).rechunk(x.chunks, method="tasks")


def _tile_sums(x: np.ndarray, image: np.ndarray, offset: int, s: np.ndarray, rows: slice) -> np.ndarray:
    return np.array(column_sums(x, image.copy(), offset, s[rows], 1 / s.max()))


def totals_of(sums: np.ndarray, s: np.ndarray) -> np.ndarray:
    return ColumnSums(*sums).totals(s)


def _tile_times(tile: np.ndarray, block: np.ndarray, columns: slice, unit: float | None) -> Any:
    """A tile times its rows of the block.

    With a `unit` that brings the tile's squares into range, the product is precise.
    """
    is_large = len(block) > NOTHING_COMPILED
    if unit is not None:
        return Double(*(half / unit for half in product(tile, block[columns] * unit, 1, unit, is_large)))
    if not is_large:
        return tile @ block[columns]
    from dmincos.kernels.dense.thin import thin_product  # importing Numba takes a noticeable time

    return thin_product(tile, block[columns])


def _add_precisely(total: Double | None, tile: Any, block: np.ndarray, depth: int, s: np.ndarray) -> Double:
    term = product(tile, block, depth, s, len(s) >= NOTHING_COMPILED)
    return term if total is None else total + term


class SpreadOperator(Operator):
    """A matrix that the workers hold in parts. `multiply` takes and gives dask arrays in these `chunks`."""

    runner: Runner
    chunks: tuple[int, int]

    @abstractmethod
    def multiply(self, block: da.Array) -> da.Array: ...

    @abstractmethod
    def precise_residuals(self, v: da.Array, x: da.Array) -> da.Array:
        """v − A·x, as precisely as can be."""

    def sums_graph(self, x: da.Array, first: int = 0) -> tuple[Graph, list[Any]]:
        """A graph for X's columns from `first` on, and the key in it of each block's `ColumnSums`, as one array."""
        image, name, s = self.multiply(x), unique_name("measure"), self.runner.share(self.s)
        graph, (rows, columns), roots = dict(image.dask) | s.held, map(edges_of, x.chunks), []
        for j, span in enumerate(columns):
            keys = [(name, i, j) for i in range(len(rows))]
            for i, key in enumerate(keys):
                pair = tile_of(x, i, j), TaskRef((image.name, i, j))
                graph[key] = Task(key, _tile_sums, *pair, first + span.start - rows[i].start, s.ref, rows[i])
            roots.append(tree_reduce(graph, keys, add_blocks))
        return graph, roots

    def measure(self, x: da.Array) -> np.ndarray:
        """The `Totals` of any X."""
        name, (graph, sums) = unique_name("totals"), self.sums_graph(x := retiled(x, self.chunks))
        for j, span in enumerate(edges_of(x.chunks[1])):
            graph[name, j] = Task((name, j), totals_of, TaskRef(sums[j]), self.s[span])
        root = tree_reduce(graph, [(name, j) for j in range(len(sums))], add_totals)
        with self.runner.one_level_of_threads(parallel_blas=x.npartitions > 1):
            return self.runner.collect(graph, [root])[0]

    def times(self, x: da.Array, block: np.ndarray, is_precise: bool) -> np.ndarray:
        """Any X times a few columns that the driver holds. A sum has at most `summed_terms(x)` terms."""
        name, shared, roots = unique_name("times"), self.runner.share(block), []
        graph, unit = dict(x.dask) | shared.held, float(self.s.max()) ** -2 if is_precise else None
        for i in range(x.numblocks[0]):
            keys = [(name, i, j) for j in range(x.numblocks[1])]
            for key, columns in zip(keys, edges_of(x.chunks[1])):
                graph[key] = Task(key, _tile_times, tile_of(x, *key[1:]), shared.ref, columns, unit)
            roots.append(tree_reduce(graph, keys, add_blocks))
        with self.runner.one_level_of_threads(parallel_blas=x.npartitions > 1):
            return np.vstack([part.rounded() if is_precise else part for part in self.runner.collect(graph, roots)])


def identity_like(x: da.Array, first: int = 0) -> da.Array:
    """The identity's columns from `first` on, in the chunks of X."""
    name, graph = unique_name("identity"), Graph()
    rows, columns = (np.cumsum([0, *sizes]).tolist() for sizes in x.chunks)
    for i, j in np.ndindex(x.numblocks):
        graph[name, i, j] = Task((name, i, j), np.eye, x.chunks[0][i], x.chunks[1][j], rows[i] - columns[j] - first)
    return from_tasks(name, graph, x.chunks)


def summed_terms(x: da.Array) -> int:
    return x.chunksize[1] + x.numblocks[1]


class Replicated(SpreadOperator):
    """A matrix that every worker can hold, by itself or in its `system`, on blocks of whole columns."""

    def __init__(self, runner: Runner, matrix: Operator, system: Shared[Any], width: int) -> None:
        self.runner, self.matrix, self.system = runner, matrix, system
        self.n, self.skew, self.entry_error = matrix.n, matrix.skew, matrix.entry_error
        self.chunks = matrix.n, width

    def _diagonal(self) -> np.ndarray:
        return self.matrix.diagonal

    def _rounding(self) -> Rounding:
        return self.matrix.rounding

    def _on_blocks(self, function: Callable[..., np.ndarray], *arrays: da.Array) -> da.Array:
        name, graph = unique_name(function.__name__.strip("_")), dict(self.system.held)
        for j in range(arrays[0].numblocks[1]):
            blocks = (TaskRef((array.name, 0, j)) for array in arrays)
            graph[name, 0, j] = Task((name, 0, j), function, self.system.ref, *blocks)
        return from_tasks(name, graph, arrays[0].chunks, *arrays)

    def multiply(self, block: da.Array) -> da.Array:
        return self._on_blocks(_multiply, block)

    def precise_residuals(self, v: da.Array, x: da.Array) -> da.Array:
        return self._on_blocks(_residual, v, x)


def _multiply(held: System | Operator, block: np.ndarray) -> np.ndarray:
    return held.multiply(block)


def _residual(held: System | Operator, v: np.ndarray, x: np.ndarray) -> np.ndarray:
    return (held.matrix if isinstance(held, System) else held).residual(v, x, 2)


def _tile_facts(tile: Any, on_diagonal: bool) -> tuple[int, bool, np.ndarray | None]:
    """A tile's nonzeros, whether it is held sparse, and its part of the matrix's diagonal."""
    is_sparse = sp.issparse(tile)
    return (
        tile.nnz if is_sparse else int(np.count_nonzero(tile)),
        is_sparse,
        tile.diagonal().copy() if on_diagonal else None,
    )


def _row_sums(tile: Any, s: np.ndarray, rows: slice, columns: slice) -> np.ndarray:
    scaled = tile * s[columns]
    return np.stack([(tile != 0).sum(axis=1), (scaled * scaled).sum(axis=1) * s[rows] * s[rows]])


def _sample_of_tile(tile: Any) -> np.ndarray:
    return sample_of(tile.data if sp.issparse(tile) else tile[tile != 0])


class TiledOperator(SpreadOperator):
    """A matrix in square tiles. `tiles` must be checked, square-tiled and persisted."""

    def __init__(self, runner: Runner, tiles: da.Array) -> None:
        self.runner, self.tiles, self.n, self.chunks = runner, tiles, len(tiles), tiles.chunksize
        self.spans = edges_of(tiles.chunks[0])
        count = len(self.spans)
        found = self.on_tiles([(_tile_facts, self.tile(i, j), i == j) for i, j in np.ndindex(count, count)])
        self.counts = np.array([nonzeros for nonzeros, _, _ in found]).reshape(count, count)
        self.nonzeros, self.is_sparse = int(self.counts.sum()), any(is_sparse for _, is_sparse, _ in found)
        self.is_dense = not self.is_sparse
        self._found_diagonal = np.concatenate([part for _, _, part in found if part is not None])

    def tile(self, i: int, j: int) -> TaskRef:
        return TaskRef((self.tiles.name, i, j))

    def on_tiles(self, calls: list[tuple[Any, ...]], inputs: Graph | None = None) -> list[Any]:
        """The small results of calls, each a function and its arguments."""
        name = unique_name("inspect")
        tasks = {(name, k): Task((name, k), *call) for k, call in enumerate(calls)}
        return self.runner.collect(dict(self.tiles.dask) | (inputs or {}) | tasks, list(tasks))

    def _diagonal(self) -> np.ndarray:
        return self._found_diagonal

    def _rounding(self) -> Rounding:
        s, name, roots = self.runner.share(self.s), unique_name("rows"), []
        graph = dict(self.tiles.dask) | s.held
        for i, rows in enumerate(self.spans):
            tasks = {
                (name, i, j): Task((name, i, j), _row_sums, self.tile(i, j), s.ref, rows, columns)
                for j, columns in enumerate(self.spans)
            }
            graph |= tasks
            roots.append(tree_reduce(graph, list(tasks), add_blocks))
        return Rounding.of(*np.hstack(self.runner.collect(graph, roots)))

    def require_symmetric(self, tolerance: float) -> None:
        spans, sizes = self.spans, [np.sqrt(abs(self.diagonal[span])) for span in self.spans]
        pairs = np.argwhere(np.triu(self.counts + self.counts.T)).tolist()
        check = validation.require_mirrored
        calls = [
            (check, self.tile(i, j), self.tile(j, i), sizes[i], sizes[j], (spans[i].start, spans[j].start), tolerance)
            for i, j in pairs
        ]
        self.skew = validation.skew_bound(self.on_tiles(calls))

    def with_diagonal_shift(self, shift: np.ndarray) -> TiledOperator:
        other = TiledOperator(self.runner, *self.runner.persist(shifted(self.tiles, shift)))
        other.skew, other.entry_error = self.skew, self.entry_error
        return other

    def _sample(self) -> tuple[np.ndarray, int]:
        return self.on_tiles([(_sample_of_tile, self.tile(0, 0))])[0], math.ceil(self.counts.sum() / self.n)

    def less_symmetric_product(self, left: np.ndarray, right: np.ndarray) -> TiledOperator:
        name, graph = unique_name("projected"), Graph()
        for (i, rows), (j, columns) in itertools.product(enumerate(self.spans), repeat=2):
            parts = ((each[:, rows], each[:, columns]) for each in (left, right))
            graph[name, i, j] = Task((name, i, j), less_symmetric_product, self.tile(i, j), *parts)
        other = TiledOperator(self.runner, *self.runner.persist(from_tasks(name, graph, self.tiles.chunks, self.tiles)))
        if self.skew and other.has_positive_diagonal:
            other.require_symmetric(math.inf)
        return other

    def gathered(self, as_sparse: bool) -> Any:
        """A small matrix as one ndarray or CSR array."""
        count = len(self.spans)
        convert = sp.csr_array if as_sparse else identity
        tiles = iter(self.on_tiles([(convert, self.tile(i, j)) for i, j in np.ndindex(count, count)]))
        return assemble([[next(tiles) for _ in self.spans] for _ in self.spans])

    def multiply(self, block: Any) -> Any:
        """A times a dask array, or times a few columns that the driver holds."""
        if not validation.is_dask(block):
            image = self.multiply(da.core.from_array(block, (self.chunks[0], -1), name=False))
            with self.runner.one_level_of_threads():
                return np.vstack(self.runner.gather(self.runner.hold(image)))
        return tiled_product(dict(self.tiles.dask), self.tile, self.counts > 0, block)

    def _precise_tiles(self, x: da.Array, depth: int) -> tuple[Graph, dict[tuple[int, int], Any]]:
        """A graph, and the key in it of each tile of A·x, which is a `Double`."""
        name, graph, keys = unique_name("precise"), dict(self.tiles.dask) | dict(x.dask), {}
        for i, j in np.ndindex(x.numblocks):
            total = None
            for k in np.flatnonzero(self.counts[i]).tolist():
                keys[i, j] = key = name, i, j, k
                graph[key] = Task(
                    key, _add_precisely, total, self.tile(i, k), tile_of(x, k, j), depth, self.s[self.spans[k]]
                )
                total = TaskRef(key)
        return graph, keys

    def precise_product(self, block: np.ndarray, depth: int) -> Double:
        graph, keys = self._precise_tiles(da.core.from_array(block, (self.chunks[0], -1), name=False), depth)
        with self.runner.one_level_of_threads():
            return Double(*map(np.vstack, zip(*self.runner.collect(graph, list(keys.values())))))

    def precise_residuals(self, v: da.Array, x: da.Array) -> da.Array:
        name, (graph, keys) = unique_name("residual"), self._precise_tiles(x, 2)
        for (i, j), key in keys.items():
            graph[name, i, j] = Task((name, i, j), Double.subtracted_from, TaskRef(key), TaskRef((v.name, i, j)))
        return from_tasks(name, graph, x.chunks, v)
