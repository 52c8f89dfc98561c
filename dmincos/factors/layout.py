"""Where every number of a sparse factor lies, and where each entry of the matrix lands."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dmincos.factors.pattern import Pattern
from dmincos.factors.supernodes import Supernodes, supernodes_of
from dmincos.kernels.arrays import positions_of
from dmincos.kernels.compiling import compiled
from dmincos.kernels.dense.addresses import at


def reordered(matrix: sp.csr_array, order: np.ndarray, position: np.ndarray) -> sp.csr_array:
    """Rows and columns in the given order. The indices are left unsorted."""
    rows = matrix[order]
    return sp.csr_array((rows.data, position.astype(rows.indices.dtype)[rows.indices], rows.indptr), matrix.shape)


@compiled
def _reorder(
    pattern: tuple[np.ndarray, np.ndarray],
    order: np.ndarray,
    position: np.ndarray,
    pointers: np.ndarray,
    columns: np.ndarray,
    sources: np.ndarray,
) -> None:
    given, position, columns, sources, used = at(pattern[1], 0), at(position, 0), at(columns, 0), at(sources, 0), 0
    for i in range(len(order)):
        pointers[i], k, end = used, np.int64(pattern[0][order[i]]), pattern[0][order[i] + 1]
        while k < end:
            columns[used], sources[used], used, k = position[given[k]], k, used + 1, k + 1
    pointers[len(order)] = used


class Layout(NamedTuple):
    """An ordering with its supernodes.

    Position k eliminates the unknown `order[k]`. `pointers` and `columns` are the pattern in that order.
    """

    order: np.ndarray
    position: np.ndarray
    nodes: Supernodes
    pointers: np.ndarray
    columns: np.ndarray
    sources: np.ndarray  # the place that each of those entries has in the pattern as given

    @classmethod
    def of(cls, pattern: Pattern, order: np.ndarray, first: np.ndarray, parent: np.ndarray) -> Layout:
        """The layout, from the order, each supernode's first column (and then n), and its parent."""
        position = positions_of(order)
        pointers, columns = np.empty(pattern.n + 1, np.int64), np.empty(pattern.size, np.int32)
        _reorder(tuple(pattern), order, position, pointers, columns, sources := np.empty_like(pattern.columns))
        return cls(order, position, supernodes_of((pointers, columns), first, parent), pointers, columns, sources)

    @property
    def size(self) -> int:
        """The numbers that the factor stores. The first supernode's block comes last."""
        return int(self.nodes.offsets[0] + self.nodes.first[1] * self.nodes.pointers[1])
