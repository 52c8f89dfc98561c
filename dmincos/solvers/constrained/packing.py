"""Vectors that live on separate groups of unknowns, laid side by side, so that thousands take a few columns."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from dmincos.errors import InputError, format_bytes
from dmincos.factors.dense import NOTHING_COMPILED
from dmincos.kernels.precise.splitting import Double, product, product_error, two_sum
from dmincos.memory_limits import available_memory
from dmincos.steps import ROUNDOFF

_DENSE_ABOVE = 0.25
_COPIES = 12  # of a packed block, at the peak


def wide_seconds(n: int, constraints: int) -> float:
    """The estimated time to impose constraints that each take a column of their own."""
    return 4e-9 * n * constraints**2


def has_room(height: int, width: int) -> bool:
    return (size := _COPIES * 8 * height * width) < 1e8 or size < available_memory()


def require_room(height: int, width: int) -> None:
    if not has_room(height, width):
        size, room = _COPIES * 8 * height * width, available_memory()
        raise InputError(
            f"the constraints need {width} dense columns on one connected set of unknowns, which take about "
            f"{format_bytes(size)}, and there is {format_bytes(room)} of memory. Use fewer, or remove unknowns instead"
        )


def precise_times(matrix: sp.csr_array, block: np.ndarray, is_turned: bool = False) -> Double:
    """The matrix, or its transpose, times the block. `precise_error` says how well."""
    if max(matrix.shape) <= NOTHING_COMPILED:
        return product(sp.csr_array(matrix.T) if is_turned else matrix, block, 2)
    from dmincos.kernels.precise.compensated import sparse_product  # importing Numba takes a noticeable time

    return sparse_product(matrix, block, is_turned)


def precise_error(terms: float, length: int) -> float:
    """A bound on the error of an entry of `precise_times`, relative to the norms of its row and its column."""
    return product_error(float(terms), min(length, max(NOTHING_COMPILED, int(terms))), 2)


def row_norms(rows: sp.csr_array) -> np.ndarray:
    return np.sqrt(sp.csr_array((rows.data**2, rows.indices, rows.indptr), rows.shape).sum(axis=1))


class Packing:
    """A layout of the rows of a k × n matrix in few columns.

    Rows that touch one component of the unknowns are in one group.

    A packed block has a column for each place in a group. A square k × k matrix that keeps to the groups packs too.
    """

    def __init__(self, rows: sp.csr_array, components: np.ndarray) -> None:
        k, total = rows.shape[0], rows.shape[0] + int(components.max()) + 1
        pointers = np.append(rows.indptr, np.full(total - k, rows.nnz))
        links = sp.csr_array((np.ones(rows.nnz), k + components[rows.indices], pointers), (total, total))
        self.count, labels = connected_components(links, directed=False)
        self.of_row, self.of_unknown = labels[:k], labels[k:][components]
        self.sizes = np.bincount(self.of_row, minlength=self.count)
        self.width = int(self.sizes.max())
        require_room(len(components), self.width)
        order, self.place = np.argsort(self.of_row, kind="stable"), np.empty(k, np.int64)
        self.place[order] = np.arange(k) - (np.cumsum(self.sizes) - self.sizes)[self.of_row[order]]
        self.members = np.zeros((self.count, self.width), np.int64)
        self.members[self.of_row, self.place] = np.arange(k)

    @classmethod
    def as_one_group(cls, k: int, n: int) -> Packing:
        """The layout of k rows that each take a column of their own."""
        return cls(sp.csr_array(np.ones((k, 1))), np.zeros(n, np.int32))

    def packed(self, rows: sp.csr_array) -> np.ndarray:
        """Their transpose."""
        block = np.zeros((rows.shape[1], self.width))
        block[rows.indices, np.repeat(self.place, np.diff(rows.indptr))] = rows.data
        return block

    def unpacked(self, block: np.ndarray, groups: np.ndarray) -> Any:
        """The block with all k columns, dense or sparse. `groups` are those of the block's rows."""
        sizes, shape = self.sizes[groups], (len(block), len(self.place))
        if self.width == shape[1] == sizes.min():
            return block
        is_used = np.arange(self.width) < sizes[:, None]
        matrix = sp.csr_array((block[is_used], self.members[groups][is_used], np.append(0, np.cumsum(sizes))), shape)
        return matrix.toarray() if matrix.nnz > _DENSE_ABOVE * shape[0] * shape[1] else matrix

    @property
    def product_unit(self) -> float:
        """What an entry of `times` is off by, as a multiple of the sum of its terms' sizes."""
        return 2 * ((self.width + 4) * ROUNDOFF) ** 2

    def times(self, block: Double, groups: np.ndarray, square: np.ndarray) -> Double:
        """A packed block times a matrix that has a row for each of ours."""
        from dmincos.kernels.precise.compensated import sparse_product  # importing Numba takes a noticeable time

        high, low = (self.unpacked(half, groups) for half in two_sum(*block))
        return sparse_product(sp.csr_array(high), square) + Double(low @ square, 0.0)

    def turned(self, square: np.ndarray) -> np.ndarray:
        """The transpose of a packed square matrix."""
        return square[self.members[self.of_row], self.place[:, None]] * (
            np.arange(self.width) < self.sizes[self.of_row, None]
        )

    def summed(self, values: np.ndarray) -> np.ndarray:
        """The sum over each group's unknowns."""
        return np.bincount(self.of_unknown, values, self.count)

    def alike(self, is_marked: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Groups with equally many rows, and equally many marked ones: their numbers, and each one's rows."""
        shapes = np.bincount(self.of_row[is_marked], minlength=self.count) * (self.width + 1) + self.sizes
        for shape in np.unique(shapes[shapes > 0]).tolist():
            groups = np.flatnonzero(shapes == shape)
            yield groups, self.members[groups, : shape % (self.width + 1)]
