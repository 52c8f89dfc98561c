"""Products to about twice the working precision, from factors split so that their leading product is exact.

A vector's *head* is its entries rounded to multiples of 2⁻²⁶ of its norm. Every partial sum of an inner product of
two heads is then a whole number of units below 2⁵³, so BLAS adds them without error in any order. The tails are
about 2⁻²⁶·√length of the whole, and so is the rounding of the products that involve them (Ozaki et al., 2012).
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

_ROWS = 2048  # at a time, which stay in cache


def _rounders(squares: np.ndarray) -> np.ndarray:
    """Adding and subtracting these rounds to heads, for vectors with these squared norms."""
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


def product_terms(left: Any, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """left·right as an exact leading term and a small one. The columns of `left` should be of like size."""
    squares = (left * left).sum(axis=1) if sp.issparse(left) else np.einsum("ij,ij->i", left, left)
    head, tail = _split(left, _rounders(squares), 1)
    other_head, other_tail = _split(right, _rounders(_column_squares(right)), 0)
    return head @ other_head, head @ other_tail + tail @ right
