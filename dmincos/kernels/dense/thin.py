"""A tall column-major block times a few columns, at the speed of memory. BLAS would first copy the block."""

from __future__ import annotations

import numpy as np
from numpy import uint64

from dmincos.kernels.compiling import compiled
from dmincos.kernels.memory import aligned
from dmincos.kernels.panels import Lanes, lanes_of
from dmincos.kernels.simd import fma, load, load_entries, store

_AT_ONCE = 8  # columns of the block that are read side by side
_HEIGHT = 8  # its rows in a vector
_SUMS = 4  # columns of the product that grow side by side, so that no addition waits for the last


@compiled
def _add_columns(lanes: Lanes, entries: np.ndarray, across: int, factors: np.ndarray, total: np.ndarray) -> None:
    """Add to the running product. `total[i, j]` has the product's column j, in the i-th vector of rows."""
    strips, width = total.shape[:2]
    for first in range(0, len(factors), _AT_ONCE):
        for i in range(strips):
            for j in range(0, width, _SUMS):
                at = i * width + j
                a, b = load(total, at, lanes), load(total, at + 1, lanes)
                c, d = load(total, at + 2, lanes), load(total, at + 3, lanes)
                for k in range(first, first + _AT_ONCE):
                    x, by = load_entries(entries, k * across + i * _HEIGHT, lanes), factors[uint64(k)]
                    a, b = fma(by[uint64(j)], x, a), fma(by[uint64(j + 1)], x, b)
                    c, d = fma(by[uint64(j + 2)], x, c), fma(by[uint64(j + 3)], x, d)
                store(total, at, a)
                store(total, at + 1, b)
                store(total, at + 2, c)
                store(total, at + 3, d)


def flat_entries(matrix: np.ndarray) -> tuple[np.ndarray, tuple[int, int]]:
    """The memory that a matrix spans, of one type whatever its layout, and its strides in entries."""
    if matrix.dtype != np.float64 or not matrix.flags.aligned or min(matrix.strides) < 0:
        matrix = np.array(matrix, np.float64)
    down, across = (stride // 8 for stride in matrix.strides)
    length = (matrix.shape[0] - 1) * down + (matrix.shape[1] - 1) * across + 1
    return np.lib.stride_tricks.as_strided(matrix, (length,), (8,), writeable=False), (down, across)


def thin_product(tall: np.ndarray, columns: np.ndarray) -> np.ndarray:
    entries, (down, across) = flat_entries(tall)
    if down != 1 or (width := columns.shape[1]) % _SUMS:
        return tall @ columns
    height, count = len(tall) // _HEIGHT * _HEIGHT, len(columns) // _AT_ONCE * _AT_ONCE
    strips = aligned((height // _HEIGHT, width, _HEIGHT))
    _add_columns(lanes_of(_HEIGHT), entries, across, np.array(columns[:count], order="C"), strips)
    total = np.vstack([strips.swapaxes(1, 2).reshape(height, width), tall[height:, :count] @ columns[:count]])
    return total if count == len(columns) else total + tall[:, count:] @ columns[count:]
