"""Many recorded steps on one panel, in cache, on only the rows that the panel has reached.

Steps run on S·A·S = shift·I − N, where S² = M. Rows are in an order of small bandwidth, described by
``reach``: rows below i touch only rows below reach[1][i], and rows from i on touch only rows from
reach[0][i] on. A *span* is a half-open range of rows outside which a panel is zero.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import uint64

from dmincos.kernels.compiling import compiled, inlined
from dmincos.kernels.panels import Lanes, Rows, load_within, row_product
from dmincos.kernels.simd import filled, fma, lane_sum, load, store

Span = tuple[int, int]

_TILE = 64
_MOST_STEPS_PER_PASS = 8


@inlined
def widened(reach: np.ndarray, span: Span) -> Span:
    return reach[0, span[0]], reach[1, span[1]]


@inlined
def _step_rows(
    lanes: Lanes, rows: Rows, step: Any, x: np.ndarray, previous: np.ndarray, rhs: np.ndarray, has_rhs: bool, span: Span
) -> None:
    """previous ← a·x + b·previous + c·(rhs + N·x)."""
    a, b, c = filled(x, step[0], lanes), filled(x, step[1], lanes), filled(x, step[2], lanes)
    # Adding and subtracting this rounds the fading edge of a column to zero before it turns subnormal, and slow.
    flush = filled(x, 1e-22 if x.itemsize == 4 else 1e-200, lanes)
    for i in range(uint64(span[0]), uint64(span[1])):
        total = row_product(lanes, rows, i, x, load(rhs, i, lanes) if has_rhs else filled(x, 0.0, lanes))
        store(previous, i, fma(c, total, fma(a, load(x, i, lanes), fma(b, load(previous, i, lanes), flush))) - flush)


@inlined
def _step_tile(lanes: Lanes, rows: Rows, step: Any, x: Any, previous: Any, rhs: Any, has_rhs: bool, span: Span) -> None:
    if has_rhs:  # a constant in each branch, so that the loop over rows is compiled twice and never tests it
        _step_rows(lanes, rows, step, x, previous, rhs, has_rhs=True, span=span)
    else:
        _step_rows(lanes, rows, step, x, previous, rhs, has_rhs=False, span=span)


@inlined
def _drop_row(lanes: Lanes, x: np.ndarray, previous: np.ndarray, i: int, limit: float) -> bool:
    now, before = load(x, i, lanes), load(previous, i, lanes)
    if not lane_sum(fma(now, now, before * before)) < limit * limit:
        return False
    store(x, i, filled(x, 0.0, lanes))
    store(previous, i, filled(x, 0.0, lanes))
    return True


@compiled
def run_steps(
    lanes: Lanes,
    rows: Rows,
    reach: np.ndarray,
    cached_rows: int,
    steps: np.ndarray,
    x: np.ndarray,
    previous: np.ndarray,
    rhs: np.ndarray,
    rhs_span: Span,
    span: Span,
    tolerance: np.ndarray,
    negligible: np.ndarray,
) -> Span:
    """Run steps (a, b, c) in place and return the new span. After an odd number, X is in `previous`.

    While the span outgrows the cache, one pass over the rows does several steps, each trailing the one before
    by the bandwidth. If a pass ends with step k, end rows i below ``negligible[k] * tolerance[i]`` are set to zero.
    """
    done = np.empty(_MOST_STEPS_PER_PASS, np.int64)
    ends = np.empty(_MOST_STEPS_PER_PASS, np.int64)
    first = 0
    while first < len(steps):
        middle = (span[0] + span[1]) // 2
        bandwidth = reach[1, middle] - middle + _TILE
        depth = 1 if span[1] - span[0] <= cached_rows else max(1, cached_rows // bandwidth - 1)
        if span[1] - span[0] < len(x):  # a deep pass widens the span unchecked
            depth = min(depth, max(2, (span[1] - span[0]) // (6 * bandwidth)))
        depth = min(depth, _MOST_STEPS_PER_PASS, len(steps) - first)
        for level in range(depth):
            span = widened(reach, span)
            done[level], ends[level] = span
        while done[depth - 1] < ends[depth - 1]:
            for level in range(depth):
                low = done[level]
                has_rhs = rhs_span[0] <= low < rhs_span[1]
                edge = rhs_span[0] if low < rhs_span[0] else rhs_span[1] if has_rhs else len(x)
                tile = low, min(low + _TILE, ends[level], edge)
                if level == 0 or done[level - 1] >= min(reach[1, tile[1]], ends[level - 1]):
                    k = first + level
                    step = steps[k, 0], steps[k, 1], steps[k, 2]
                    if k % 2:
                        _step_tile(lanes, rows, step, previous, x, rhs, has_rhs, tile)
                    else:
                        _step_tile(lanes, rows, step, x, previous, rhs, has_rhs, tile)
                    done[level] = tile[1]
        first += depth
        low, high = span
        while low < rhs_span[0] and _drop_row(lanes, x, previous, low, negligible[first - 1] * tolerance[low]):
            low += 1
        while high > rhs_span[1] and _drop_row(
            lanes, x, previous, high - 1, negligible[first - 1] * tolerance[high - 1]
        ):
            high -= 1
        span = low, high
    return span


@compiled
def open_round(
    lanes: Lanes,
    rows: Rows,
    s: np.ndarray,
    gain: float,
    v: np.ndarray,
    v_span: Span,
    total: np.ndarray,
    is_first: bool,
    span: Span,
    rhs: np.ndarray,
) -> None:
    """rhs ← gain·S·(V − A·total), computed in float64."""
    zero = filled(total, 0.0, lanes)
    for i in range(span[0], span[1]):
        u = zero if is_first else row_product(lanes, rows, i, total, zero)
        store(rhs, i, (load_within(lanes, v, i, v_span) - u) * (gain * s[i]))


@compiled
def close_round(
    lanes: Lanes,
    s: np.ndarray,
    gain: float,
    x: np.ndarray,
    previous: np.ndarray,
    span: Span,
    total: np.ndarray,
    is_first: bool,
) -> None:
    """total += S·x / gain, leaving `x` and `previous` zero for the next round."""
    zero = filled(x, 0.0, lanes)
    for i in range(span[0], span[1]):
        before = filled(total, 0.0, lanes) if is_first else load(total, i, lanes)
        store(total, i, fma(s[i] / gain, load(x, i, lanes), before))
        store(x, i, zero)
        store(previous, i, zero)
