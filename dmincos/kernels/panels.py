"""Sparse rows times a panel: the storage and the inner loop that all sparse kernels share."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy import uint64

from dmincos.kernels.compiling import compiled, inlined
from dmincos.kernels.simd import OFFSET_UNIT, SQUARE, filled, fma, load, load_offset, store, transpose_square

# Row pointers, columns (as offsets for `load_offset`) and values. Every row has an even length.
Rows = tuple[np.ndarray, np.ndarray, np.ndarray]
Lanes = tuple[int, ...]


def lanes_of(width: int) -> Lanes:
    return (0,) * width


def padded_rows(matrix: Any) -> Rows:
    """A CSR matrix with a zero after each odd row, which lets `row_product` unroll without a remainder."""
    lengths = np.diff(matrix.indptr)
    ends = matrix.indptr[1:][lengths % 2 == 1]
    pointers = np.concatenate([[0], np.cumsum(lengths + lengths % 2)]).astype(np.uint64)
    columns = np.insert(matrix.indices, ends, matrix.indices[ends - 1])
    wide_enough = np.uint32 if matrix.shape[1] * OFFSET_UNIT < 2**32 else np.uint64
    return pointers, np.multiply(columns.astype(wide_enough), OFFSET_UNIT), np.insert(matrix.data, ends, 0)


def padded_matrix(rows: Rows, width: int) -> sp.csr_array:
    """A copy for SciPy, with the padding as stored zeros."""
    pointers, columns, values = rows
    return sp.csr_array((values.copy(), columns // OFFSET_UNIT, pointers), shape=(len(pointers) - 1, width))


@inlined
def _add_terms(count: int, lanes: Lanes, rows: Rows, first: Any, panel: np.ndarray, total: Any) -> Any:
    for offset in range(count):
        entry = first + uint64(offset)
        total = fma(rows[2][entry], load_offset(panel, rows[1][entry], lanes), total)
    return total


@inlined
def row_product(lanes: Lanes, rows: Rows, i: Any, panel: np.ndarray, total: Any) -> Any:
    """total + (row i of the matrix) · panel. Unsigned indices spare Numba's wrap-around checks."""
    entry, end = rows[0][uint64(i)], rows[0][uint64(i) + uint64(1)]
    while entry + uint64(6) <= end:
        total = _add_terms(6, lanes, rows, entry, panel, total)
        entry += uint64(6)
    while entry < end:
        total = _add_terms(2, lanes, rows, entry, panel, total)
        entry += uint64(2)
    return total


@inlined
def load_within(lanes: Lanes, panel: np.ndarray, i: int, span: tuple[int, int]) -> Any:
    """Row i of a panel that counts as zero outside the rows `span`."""
    return load(panel, i, lanes) if span[0] <= i < span[1] else filled(panel, 0.0, lanes)


@compiled
def multiply_panel(lanes: Lanes, rows: Rows, panel: np.ndarray, span: tuple[int, int], out: np.ndarray) -> None:
    for i in range(span[0], span[1]):
        store(out, i, row_product(lanes, rows, i, panel, filled(out, 0.0, lanes)))


@compiled
def copy_to_columns(
    panel: np.ndarray, position: np.ndarray, span: tuple[int, int], columns: np.ndarray, transposed: np.ndarray
) -> None:
    """Set transposed[columns[k], i] = panel[position[i], k] for a panel that is zero outside `span`.

    Long runs of zeros are skipped.
    """
    tile = 256  # rows that stay in cache while each lane is copied
    whole_lanes = len(columns) // SQUARE * SQUARE
    for first in range(0, len(position), tile):
        last, reached = min(first + tile, len(position)), False
        for i in range(first, last):
            reached |= span[0] <= position[i] < span[1]
        if not reached:
            continue
        whole_rows = last // SQUARE * SQUARE
        for k in range(0, whole_lanes, SQUARE):
            for i in range(first, whole_rows, SQUARE):
                transpose_square(panel, position, i, transposed, columns, k)
        for k in range(len(columns)):
            for i in range(whole_rows if k < whole_lanes else first, last):
                transposed[columns[k], i] = panel[position[i], k]


@compiled
def fill_with_normals(stream: np.random.Generator, numbers: np.ndarray) -> None:
    """Fill with standard normal numbers by numPy's method, inlined, which takes a quarter less time."""
    for i in range(len(numbers)):
        numbers[i] = stream.standard_normal()
