"""An order in which each run of consecutive unknowns is a compact group in the matrix's graph."""

from __future__ import annotations

import numpy as np

from dmincos.kernels.compiling import compiled
from dmincos.kernels.csr_checks import Compressed
from dmincos.kernels.dense.addresses import at, prefetch
from dmincos.kernels.panels import Rows
from dmincos.kernels.simd import OFFSET_UNIT

_UNSEEN, _WAITING, _PLACED = range(3)


@compiled
def grouped_order(pointers: np.ndarray, columns: np.ndarray, size: int) -> np.ndarray:
    """The unknowns, in groups of that size.

    Each group grows breadth first, from the unknown that has waited longest beside the earlier ones. So the groups
    advance as a front, and linked unknowns are seldom far apart in the order.
    """
    n = len(pointers) - 1
    order, waiting, states = np.empty(n, np.int64), np.empty(n, np.int64), np.zeros(n, np.uint8)
    placed = first_waiting = last_waiting = unseen = 0
    while placed < n:
        while first_waiting < last_waiting and states[waiting[first_waiting]] == _PLACED:
            first_waiting += 1
        while states[unseen] == _PLACED:
            unseen += 1
        order[placed] = waiting[first_waiting] if first_waiting < last_waiting else unseen
        states[order[placed]] = _PLACED
        head, end = placed, min((placed // size + 1) * size, n)
        placed += 1
        while head < placed:
            for entry in range(pointers[order[head]], pointers[order[head] + 1]):
                j = columns[entry]
                if states[j] != _PLACED and placed < end:
                    prefetch(at(columns, pointers[j]))  # its row is read soon, and may lie anywhere
                    order[placed], states[j] = j, _PLACED
                    placed += 1
                elif states[j] == _UNSEEN:
                    waiting[last_waiting], states[j] = j, _WAITING
                    last_waiting += 1
            head += 1
    return order


@compiled
def scale_and_reorder(matrix: Compressed, scale: np.ndarray, position: np.ndarray, out: Rows) -> None:
    """Fill the rows of N = D·A·D − I in that order. Their pointers are given, and a spare place gets a zero."""
    (pointers, columns, values), (starts, offsets, scaled) = matrix, out
    for i in range(len(scale)):
        used = np.int64(starts[position[i]])
        for entry in range(pointers[i], pointers[i + 1]):
            j = columns[entry]
            if j != i:
                offsets[used], scaled[used] = position[j] * OFFSET_UNIT, values[entry] * scale[i] * scale[j]
                used += 1
        if used < np.int64(starts[position[i] + 1]):
            offsets[used], scaled[used] = position[i] * OFFSET_UNIT, 0.0
