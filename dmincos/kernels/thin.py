"""A tall column-major block times a few columns, at the speed of memory. BLAS would first copy the block."""

from __future__ import annotations

import numpy as np
from numpy import uint64

from dmincos.kernels.compiling import compiled
from dmincos.kernels.memory import aligned
from dmincos.kernels.panels import Lanes, lanes_of
from dmincos.kernels.simd import fma, load, store

_AT_ONCE = 8  # columns of the block that are read side by side


@compiled
def _add_columns(
    lanes: Lanes, entries: np.ndarray, across: int, count: int, panel: np.ndarray, total: np.ndarray
) -> None:
    for first in range(0, count, _AT_ONCE):
        for i in range(uint64(len(total))):
            row = load(total, i, lanes)
            for k in range(first, first + _AT_ONCE):
                row = fma(entries[uint64(k * across) + i], load(panel, k, lanes), row)
            store(total, i, row)


def flat_entries(matrix: np.ndarray) -> tuple[np.ndarray, tuple[int, int]]:
    """The memory that a matrix spans, of one type whatever its layout, and its strides in entries."""
    if matrix.dtype != np.float64 or not matrix.flags.aligned or min(matrix.strides) < 0:
        matrix = np.array(matrix, np.float64)
    down, across = (stride // 8 for stride in matrix.strides)
    length = (matrix.shape[0] - 1) * down + (matrix.shape[1] - 1) * across + 1
    return np.lib.stride_tricks.as_strided(matrix, (length,), (8,), writeable=False), (down, across)


def thin_product(tall: np.ndarray, columns: np.ndarray) -> np.ndarray:
    entries, (down, across) = flat_entries(tall)
    count = tall.shape[1] // _AT_ONCE * _AT_ONCE * (down == 1)
    total = aligned((len(tall), columns.shape[1]))
    _add_columns(lanes_of(columns.shape[1]), entries, across, count, np.array(columns, order="C"), total)
    return total if count == len(columns) else total + tall[:, count:] @ columns[count:]
