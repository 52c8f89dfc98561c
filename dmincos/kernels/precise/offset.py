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
from dmincos.kernels.dense.thin import flat_entries
from dmincos.kernels.memory import aligned
from dmincos.kernels.panels import Lanes, lanes_of
from dmincos.kernels.simd import exact_fma, filled, has_wide_registers, load, store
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
    panels: np.ndarray,
    sizes: np.ndarray,
    high: np.ndarray,
    low: np.ndarray,
) -> None:
    """Multiply the panels by a matrix, into `high` and `low`.

    Entry (i, k) is `entries[i * steps[0] + k * steps[1]]`. `sizes` has the largest number in each panel row.
    """
    zero, across = filled(high[0], 0.0, lanes), uint64(steps[1])
    packed = np.empty((len(sizes), _HEIGHT))  # each panel then reads these rows in sequence, whatever their layout
    for first in range(0, height, _HEIGHT):
        rows = first, min(first + 1, height - 1), min(first + 2, height - 1), min(first + 3, height - 1)
        a, b = uint64(rows[0] * steps[0]), uint64(rows[1] * steps[0])
        c, d = uint64(rows[2] * steps[0]), uint64(rows[3] * steps[0])
        of_a = of_b = of_c = of_d = 0.0
        for k in range(uint64(len(sizes))):
            at, size = k * across, sizes[k]
            in_a, in_b, in_c, in_d = entries[a + at], entries[b + at], entries[c + at], entries[d + at]
            packed[k, 0], packed[k, 1], packed[k, 2], packed[k, 3] = in_a, in_b, in_c, in_d
            of_a, of_b = of_a + abs(in_a) * size, of_b + abs(in_b) * size
            of_c, of_d = of_c + abs(in_c) * size, of_d + abs(in_d) * size
        offsets = _offset(1.01 * of_a), _offset(1.01 * of_b), _offset(1.01 * of_c), _offset(1.01 * of_d)
        for group in range(len(panels)):
            panel = panels[group]
            to_a, to_b = (zero + offsets[0], zero), (zero + offsets[1], zero)
            to_c, to_d = (zero + offsets[2], zero), (zero + offsets[3], zero)
            for k in range(uint64(len(sizes))):
                row = load(panel, k, lanes)
                to_a, to_b = _added(packed[k, 0], row, to_a), _added(packed[k, 1], row, to_b)
                to_c, to_d = _added(packed[k, 2], row, to_c), _added(packed[k, 3], row, to_d)
            for j, sums in enumerate((to_a, to_b, to_c, to_d)):
                store(high[group], rows[j], sums[0] - offsets[j])
                store(low[group], rows[j], sums[1])


def dense_product(matrix: np.ndarray, block: np.ndarray, s: Any) -> tuple[np.ndarray, np.ndarray]:
    """The two halves of `splitting.product` at depth 2, with no more than its error."""
    lengths = power_of_two(np.sqrt(squares(block / np.reshape(s, (-1, 1)))))
    (entries, steps), height = flat_entries(matrix), len(matrix)
    high, low = np.empty((2, height, block.shape[1]))
    lanes = _WIDTH if has_wide_registers() else 4
    for span in column_spans(block.shape[1], _WIDTH):
        interrupts.check()
        columns = block[:, span] / lengths[span]
        groups = column_spans(columns.shape[1], lanes)
        panels, halves = aligned((len(groups), len(block), lanes)), aligned((2, len(groups), height, lanes))
        for panel, group in zip(panels, groups):
            panel[:, : group.stop - group.start] = columns[:, group]
        _multiply(lanes_of(lanes), entries, steps, height, panels, abs(columns).max(axis=1), *halves)
        joined = halves.transpose(0, 2, 1, 3).reshape(2, height, -1)
        high[:, span], low[:, span] = joined[:, :, : columns.shape[1]] * lengths[span]
    return high, low
