"""The matrix, as the tasks of a distributed factor take it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import scipy.sparse as sp
from dask.task_spec import DataNode, TaskRef

from dmincos.factors.distributed import tiles
from dmincos.factors.distributed.cut import Bundle, Front, Tile
from dmincos.graphs import Graph
from dmincos.operators.products import turned
from dmincos.operators.spread import TiledOperator
from dmincos.solvers.distributed_cholesky.agenda import call


class Source(ABC):
    def inputs(self) -> Graph:
        """The graph that the tiles refer to."""
        return {}

    @abstractmethod
    def tiles_of(self, front: Front) -> dict[Tile, Any]:
        """The symmetric part's tiles in the front's own columns, as nodes of a graph. Zero tiles are left out."""

    def portion_of(self, bundle: Bundle, diagonal_shift: np.ndarray) -> Any:
        """The entries that a bundle's task needs. `diagonal_shift` is in the elimination order, or empty."""
        raise NotImplementedError


class TiledSource(Source):
    def __init__(self, matrix: TiledOperator) -> None:
        self.matrix = matrix

    def inputs(self) -> Graph:
        return dict(self.matrix.tiles.dask)

    def tiles_of(self, front: Front) -> dict[Tile, Any]:
        counts = self.matrix.counts
        return {(i, j): self._tile(i, j) for i, j in np.argwhere(np.tril(counts + counts.T)).tolist()}

    def _tile(self, i: int, j: int) -> Any:
        mirror: TaskRef = self.matrix.tile(j, i)  # which, turned, is usually column-major
        return call(tiles.symmetric_part, self.matrix.tile(i, j), mirror) if self.matrix.skew else turned(mirror)


class SparseSource(Source):
    """A matrix on the driver, with its `SparseAnalysis`. Each task carries its own entries."""

    def __init__(self, symmetric: sp.csr_array, analysis: Any) -> None:
        self.layout, self.values = analysis.layout, analysis.pattern.values_of(symmetric)

    def tiles_of(self, front: Front) -> dict[Tile, Any]:
        from dmincos.factors.distributed.bundles import entries_in  # importing Numba takes a noticeable time

        rows, columns, values = entries_in(self.layout, self.values, front.rows[: front.width])
        return {
            (i, j): DataNode(None, sp.coo_array((values[chosen], (r, c)), (front.sizes[i], front.sizes[j])))
            for (i, j), chosen, r, c in front.by_tile(rows, columns)
        }

    def portion_of(self, bundle: Bundle, diagonal_shift: np.ndarray) -> Any:
        from dmincos.factors.distributed.bundles import portion_of

        return portion_of(bundle, self.layout, self.values, diagonal_shift)
