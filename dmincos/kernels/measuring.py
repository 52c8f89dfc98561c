"""The residual of a panel of the inverse's columns, and its sums, without storing the identity or the product."""

from __future__ import annotations

import numpy as np

from dmincos.kernels.compiling import compiled
from dmincos.kernels.panels import Lanes, Rows, lanes_of, row_product
from dmincos.kernels.simd import filled, fma, load, store
from dmincos.steps import ColumnSums


@compiled
def _measure(
    lanes: Lanes,
    rows: Rows,
    s: np.ndarray,
    unit: float,
    lane_of: np.ndarray,
    eye: np.ndarray,
    x: np.ndarray,
    span: tuple[int, int],
    sums: np.ndarray,
    negated: np.ndarray,
) -> None:
    zero = filled(x, 0.0, lanes)
    ee = xx = xe = se = sx = zero
    for i in range(span[0], span[1]):
        x_row, e = load(x, i, lanes), row_product(lanes, rows, i, x, zero)  # e is −E
        if lane_of[i] >= 0:
            v = load(eye, lane_of[i], lanes)
            e = e - v
            store(sums, 1, load(sums, 1, lanes) - e * v)
            store(sums, 4, fma(x_row, v, load(sums, 4, lanes)))
        if len(negated):
            store(negated, i, e)
        scaled_e, scaled_x, unit_x = e * s[i], x_row * (1 / s[i]), x_row * unit
        ee, xe, xx = fma(e, e, ee), fma(x_row, e, xe), fma(unit_x, unit_x, xx)
        se, sx = fma(scaled_e, scaled_e, se), fma(scaled_x, scaled_x, sx)
    store(sums, 0, ee)
    store(sums, 2, xx)
    store(sums, 3, zero - xe)
    store(sums, 5, se)
    store(sums, 6, sx)


class Gauge:
    """One thread's means to measure panels. `rows` and `s` are A and S in the panels' order."""

    def __init__(self, rows: Rows, s: np.ndarray, width: int) -> None:
        self._fixed = lanes_of(width), rows, s, 1 / s.max()
        self._lane_of, self._eye = np.full(len(s), -1, np.int8), np.eye(width)

    def measure(
        self, x: np.ndarray, positions: np.ndarray, span: tuple[int, int], negated: np.ndarray | None = None
    ) -> np.ndarray:
        """The fields of `ColumnSums` for the identity's columns at `positions`. `negated` receives −E.

        `span` must cover A·X as well as X.
        """
        sums = np.zeros((len(ColumnSums._fields), len(self._eye)))
        self._lane_of[positions] = np.arange(len(positions))
        _measure(*self._fixed, self._lane_of, self._eye, x, span, sums, x[:0] if negated is None else negated)
        self._lane_of[positions] = -1
        return sums[:, : len(positions)]
