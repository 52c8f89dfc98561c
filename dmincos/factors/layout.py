"""Where every number of a sparse factor lies, and where each entry of the matrix lands."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dmincos.factors.pattern import Pattern
from dmincos.factors.supernodes import Supernodes, supernodes_of
from dmincos.kernels.panels import positions_of


def reordered(matrix: sp.csr_array, order: np.ndarray, position: np.ndarray) -> sp.csr_array:
    """Rows and columns in the given order. The indices are left unsorted."""
    rows = matrix[order]
    return sp.csr_array((rows.data, position.astype(rows.indices.dtype)[rows.indices], rows.indptr), matrix.shape)


class Layout(NamedTuple):
    """Position k eliminates the unknown `order[k]`. `pointers` and `columns` are the pattern in that order."""

    order: np.ndarray
    position: np.ndarray
    nodes: Supernodes
    pointers: np.ndarray
    columns: np.ndarray
    sources: np.ndarray  # the place that each of those entries has in the pattern as given

    @classmethod
    def of(cls, pattern: Pattern, order: np.ndarray, first: np.ndarray, parent: np.ndarray) -> Layout:
        """From the order, each supernode's first column (and then n), and its parent."""
        position = positions_of(order)
        ordered = reordered(pattern.filled(np.arange(pattern.size, dtype=pattern.pointers.dtype)), order, position)
        indices = ordered.indptr.astype(np.int64), ordered.indices.astype(np.int32, copy=False)
        return cls(order, position, supernodes_of(ordered, first, parent), *indices, ordered.data)

    @property
    def size(self) -> int:
        """The numbers that the factor stores."""
        return int(self.nodes.widths @ self.nodes.heights)
