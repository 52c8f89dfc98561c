"""The residual of a panel of the inverse's columns, and its sums, without storing the identity or the product."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy import uint64

from dmincos.kernels.compiling import compiled
from dmincos.kernels.panels import Lanes, Rows, row_product
from dmincos.kernels.simd import filled, fma, load, store
from dmincos.steps import ColumnSums

# What is known of a panel's row: that it and its residual are zero, that it alone is, or nothing.
UNREACHED, ZERO, LIVE = 0, 1, 2
_EVEN = 4  # the ratio within S up to which sums without it are good enough to bound those with it


class Gauge(NamedTuple):
    """One thread's means to measure panels: A and S in the panels' order, and scratch space."""

    rows: Rows
    s: np.ndarray
    s_range: tuple[float, float]
    is_rough: bool  # `xe` is left out, and `se` and `sx` are bounds
    state: np.ndarray
    lane_of: np.ndarray
    eye: np.ndarray
    sums: np.ndarray

    @classmethod
    def of(cls, rows: Rows, s: np.ndarray, width: int, *, may_be_rough: bool) -> Gauge:
        least, most = float(s.min()), float(s.max())
        is_rough = may_be_rough and most <= _EVEN * least and 1e-50 < most < 1e50
        marks = np.full(len(s), LIVE, np.int8), np.full(len(s), -1, np.int8)
        return cls(rows, s, (least, most), is_rough, *marks, np.eye(width), np.zeros((len(ColumnSums._fields), width)))


@compiled
def measure(
    lanes: Lanes, gauge: Gauge, x: np.ndarray, positions: np.ndarray, span: tuple[int, int], negated: np.ndarray
) -> None:
    """Fill `gauge.sums` for the identity's columns at `positions`, and `negated` with −E unless it is empty.

    `span` must cover A·X as well as X.
    """
    rows, s, (least, most), is_rough, state, lane_of, eye, sums = gauge
    for lane in range(len(positions)):
        lane_of[positions[lane]] = lane
    zero = filled(x, 0.0, lanes)
    ee = xx = xe = se = sx = zero
    store(sums, 1, zero)
    store(sums, 4, zero)
    for i in range(uint64(span[0]), uint64(span[1])):
        if state[i] == UNREACHED:
            continue
        x_row, e = load(x, i, lanes), row_product(lanes, rows, i, x, zero)  # e is −E
        if lane_of[i] >= 0:
            v, lane_of[i] = load(eye, lane_of[i], lanes), -1
            e = e - v
            store(sums, 1, load(sums, 1, lanes) - e * v)
            store(sums, 4, fma(x_row, v, load(sums, 4, lanes)))
        if len(negated):
            store(negated, i, e)
        elif is_rough:
            ee, xx = fma(e, e, ee), fma(x_row, x_row, xx)
        else:
            scaled, scaled_e = x_row * (1 / s[i]), e * s[i]
            squares = scaled * scaled
            ee, se, xe = fma(e, e, ee), fma(scaled_e, scaled_e, se), fma(x_row, e, xe)
            sx, xx = sx + squares, fma(squares, (s[i] / most) ** 2, xx)
    if is_rough:
        se, sx, xx = ee * (most * most), xx * (1 / (least * least)), xx * (1 / (most * most))
    store(sums, 0, ee)
    store(sums, 2, xx)
    store(sums, 3, zero - xe)
    store(sums, 5, se)
    store(sums, 6, sx)
