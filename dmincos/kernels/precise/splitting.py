"""Products to about twice the working precision, from factors split so that their leading product is exact.

A vector's *head* is its entries rounded to multiples of 2⁻²⁶ of its norm. Every partial sum of an inner product of
two heads is then a whole number of units below 2⁵³, so BLAS adds them without error in any order. The tails are
about 2⁻²⁶·√length of the whole, and so is the rounding of the products that involve them (Ozaki et al., 2012).
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dmincos import interrupts
from dmincos.steps import ROUNDOFF, column_spans

_ROWS = 2048  # at a time, which stay in cache
_PIECE = 2**17  # entries, likewise
_TAIL = 2.0**-26  # the largest entry of a tail, by its vector's norm


def two_sum(left: Any, right: Any) -> tuple[Any, Any]:
    """The rounded sum, and exactly what it leaves out (Knuth)."""
    total = left + right
    share = total - left
    return total, (left - (total - share)) + (right - share)


class Double(NamedTuple):
    """Numbers held as the unrounded sum of two arrays."""

    high: Any
    low: Any

    def __add__(self, other: Double) -> Double:  # type: ignore[override]
        high, lost = two_sum(self.high, other.high)
        return Double(high, lost + (self.low + other.low))

    def rounded(self) -> np.ndarray:
        return self.high + self.low

    def subtracted_from(self, values: np.ndarray) -> np.ndarray:
        difference, lost = two_sum(values, -self.high)
        return difference + (lost - self.low)


def _rounders(squares: np.ndarray) -> np.ndarray:
    """Numbers which, added and subtracted, round vectors with these squared norms to their heads."""
    return np.ldexp(1.5, np.frexp(np.sqrt(squares))[1] + 26)


def _column_squares(matrix: Any) -> np.ndarray:
    if sp.issparse(matrix):
        return np.bincount(matrix.indices, matrix.data**2, matrix.shape[1])
    return np.einsum("ij,ij->j", matrix, matrix)


def _split(matrix: Any, rounders: np.ndarray, axis: int) -> tuple[Any, Any]:
    """Heads and tails of the columns (axis 0) or the rows (axis 1) of an ndarray or a CSR array."""
    if not sp.issparse(matrix):
        rounders = rounders[:, None] if axis else rounders
        head = matrix + rounders
        head -= rounders
        return head, matrix - head
    rounders = np.repeat(rounders, np.diff(matrix.indptr)) if axis else rounders[matrix.indices]
    head = matrix.data + rounders - rounders
    parts = [sp.csr_array((data, matrix.indices, matrix.indptr), matrix.shape) for data in (head, matrix.data - head)]
    return parts[0], parts[1]


def cross_terms(left: Any, right: Any) -> tuple[Any, Any]:
    """leftᵀ·right as an exact leading term and a small one."""
    is_square, rows = left is right, left.shape[0]
    left_rounders = _rounders(_column_squares(left))
    right_rounders = left_rounders if is_square else _rounders(_column_squares(right))
    step = rows if sp.issparse(left) or sp.issparse(right) else _ROWS
    leading: Any = 0
    small: Any = 0
    for first in range(0, rows, step):
        interrupts.check()
        left_part, right_part = (whole if step >= rows else whole[first : first + step] for whole in (left, right))
        head, tail = _split(left_part, left_rounders, 0)
        if not is_square:
            other_head, other_tail = _split(right_part, right_rounders, 0)
            leading, small = leading + head.T @ other_head, small + (head.T @ other_tail + tail.T @ right_part)
            continue
        leading = leading + head.T @ head
        if (tail.data if sp.issparse(tail) else tail).any():
            small = small + (head + left_part).T @ tail
    return leading, (small + small.T) / 2 if is_square and np.ndim(small) else small


def cross_product(left: Any, right: Any) -> Any:
    """leftᵀ·right, rounded once rather than once a row."""
    leading, small = cross_terms(left, right)
    return leading + small if np.ndim(small) else leading


def cross_error(rows: int, longest_sum: float, is_sparse: bool) -> float:
    """A bound on the error of an entry of `cross_terms`, relative to its two columns' norms."""
    additions = longest_sum if is_sparse else min(rows, _ROWS) + rows / _ROWS
    return 2.1 * (additions + 4) * math.sqrt(longest_sum) * _TAIL * ROUNDOFF


def _row_rounders(matrix: Any) -> np.ndarray:
    return _rounders((matrix * matrix).sum(axis=1) if sp.issparse(matrix) else np.vecdot(matrix, matrix))


def scaled_columns(matrix: Any, s: Any) -> Any:
    if not sp.issparse(matrix):
        return matrix * s
    return sp.csr_array(
        (matrix.data * (s[matrix.indices] if np.ndim(s) else s), matrix.indices, matrix.indptr), matrix.shape
    )


def product(matrix: Any, block: np.ndarray, depth: int, s: Any = 1.0, may_compile: bool = False) -> Double:
    """matrix·block, with each factor split `depth` times, once or twice. `product_error` says how well.

    Powers of two `s` should bring the matrix's columns to like size.
    """
    if may_compile and not sp.issparse(matrix):
        from dmincos.kernels.precise.offset import dense_product  # importing Numba takes a noticeable time

        return Double(*dense_product(matrix, block, s))
    block = block / np.reshape(s, (-1, 1))
    head, tail = _split(block, _rounders(_column_squares(block)), 0)
    second, third = _split(tail, _rounders(_column_squares(tail)), 0) if depth > 1 else (tail, tail)
    height = matrix.shape[0] if sp.issparse(matrix) else max(_PIECE // matrix.shape[1], min(block.shape[1], 256), 8)
    high, low = np.empty((2, matrix.shape[0], block.shape[1]))
    for rows in column_spans(matrix.shape[0], max(height, 1)):
        interrupts.check()
        piece = scaled_columns(matrix if sp.issparse(matrix) else matrix[rows], s)
        first, rest = _split(piece, _row_rounders(piece), 1)
        if depth == 1:
            high[rows], low[rows] = first @ head, first @ tail + rest @ block
            continue
        middle, last = _split(rest, _row_rounders(rest), 1)
        small = first @ third + middle @ tail + last @ block
        high[rows], low[rows] = Double(first @ head, small) + Double(*two_sum(first @ second, middle @ head))
    return Double(high, low)


def product_error(terms: float, length: int, depth: int) -> float:
    """A bound on the error of an entry of `product`, relative to the norms of its row and of its column.

    The row has that many terms.
    """
    if depth == 1:
        return 2.1 * (terms + 4) * math.sqrt(terms) * _TAIL * ROUNDOFF
    return 4.2 * (terms + 8) * math.sqrt(terms * length) * _TAIL**2 * ROUNDOFF


def dots(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The inner product of each pair of columns, with the error of a `product` split once, and then rounded."""
    (head, tail), (other_head, other_tail) = (
        _split(each, _rounders(_column_squares(each)), 0) for each in (left, right)
    )
    leading, *small = (np.einsum("ij,ij->j", *pair) for pair in ((head, other_head), (head, other_tail), (tail, right)))
    return leading + sum(small)
