"""A dense matrix times a block, in one pass and about twice the precision.

A sum starts from an offset that is larger than all its terms together. Each addition then rounds to the same unit, so
what it added is an exact difference, and what it lost is one more fused multiply-add.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy import uint64

from dmincos import interrupts
from dmincos.kernels.arrays import power_of_two, squares
from dmincos.kernels.compiling import compiled, inlined
from dmincos.kernels.memory import aligned
from dmincos.kernels.panels import Lanes, lanes_of
from dmincos.kernels.simd import exact_fma, filled, load, store
from dmincos.kernels.thin import flat_entries
from dmincos.steps import column_spans

_WIDTH, _HEIGHT = 16, 4


@inlined
def _added(entry: float, row: Any, sums: tuple[Any, Any]) -> tuple[Any, Any]:
    total = exact_fma(entry, row, sums[0])
    return total, sums[1] + exact_fma(entry, row, sums[0] - total)


@inlined
def _offset(size: float) -> float:
    return math.ldexp(1.5, math.frexp(size)[1] + 1)


@compiled
def _multiply(
    lanes: Lanes,
    entries: np.ndarray,
    steps: tuple[int, int],
    height: int,
    panel: np.ndarray,
    sizes: np.ndarray,
    high: np.ndarray,
    low: np.ndarray,
) -> None:
    """Entry (i, k) is `entries[i * steps[0] + k * steps[1]]`. `sizes` has the largest number in each panel row."""
    zero, across = filled(panel, 0.0, lanes), uint64(steps[1])
    for first in range(0, height, _HEIGHT):
        rows = first, min(first + 1, height - 1), min(first + 2, height - 1), min(first + 3, height - 1)
        a, b = uint64(rows[0] * steps[0]), uint64(rows[1] * steps[0])
        c, d = uint64(rows[2] * steps[0]), uint64(rows[3] * steps[0])
        of_a = of_b = of_c = of_d = 0.0
        for k in range(uint64(len(sizes))):
            at, size = k * across, sizes[k]
            of_a, of_b = of_a + abs(entries[a + at]) * size, of_b + abs(entries[b + at]) * size
            of_c, of_d = of_c + abs(entries[c + at]) * size, of_d + abs(entries[d + at]) * size
        offsets = _offset(1.01 * of_a), _offset(1.01 * of_b), _offset(1.01 * of_c), _offset(1.01 * of_d)
        to_a, to_b = (zero + offsets[0], zero), (zero + offsets[1], zero)
        to_c, to_d = (zero + offsets[2], zero), (zero + offsets[3], zero)
        for k in range(uint64(len(sizes))):
            at, row = k * across, load(panel, k, lanes)
            to_a, to_b = _added(entries[a + at], row, to_a), _added(entries[b + at], row, to_b)
            to_c, to_d = _added(entries[c + at], row, to_c), _added(entries[d + at], row, to_d)
        for j, sums in enumerate((to_a, to_b, to_c, to_d)):
            store(high, rows[j], sums[0] - offsets[j])
            store(low, rows[j], sums[1])


def dense_product(matrix: np.ndarray, block: np.ndarray, s: Any) -> tuple[np.ndarray, np.ndarray]:
    """The two halves of `splitting.product` at depth 2, with no more than its error."""
    lengths = power_of_two(np.sqrt(squares(block / np.reshape(s, (-1, 1)))))
    (entries, steps), height = flat_entries(matrix), len(matrix)
    high, low = np.empty((2, height, block.shape[1]))
    panel, halves = aligned((len(block), _WIDTH)), aligned((2, height, _WIDTH))
    for span in column_spans(block.shape[1], _WIDTH):
        interrupts.check()
        width = span.stop - span.start
        panel[:, :width], panel[:, width:] = block[:, span] / lengths[span], 0
        _multiply(lanes_of(_WIDTH), entries, steps, height, panel, abs(panel).max(axis=1), *halves)
        high[:, span], low[:, span] = halves[:, :, :width] * lengths[span]
    return high, low
