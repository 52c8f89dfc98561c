"""A block of the caller's columns, solved with a supernodal factor and measured, a panel at a time, in one kernel."""

from __future__ import annotations

import numpy as np
from numpy import uint64

from dmincos.factors.passes import backward, forward
from dmincos.factors.supernodes import Supernodes
from dmincos.kernels.compiling import compiled
from dmincos.kernels.panels import Lanes, Rows, row_product
from dmincos.kernels.simd import filled, fma, load, store


@compiled
def solve_block(
    lanes: Lanes,
    factor: tuple[Supernodes, np.ndarray, float],
    rows: Rows,
    s: np.ndarray,
    order: np.ndarray,
    scratch: tuple[np.ndarray, np.ndarray, np.ndarray],
    v: np.ndarray,
    x: np.ndarray,
    sums: np.ndarray,
) -> None:
    """`v`, `x` and `sums` have each of their rows cut into panels' widths. `sums` receives the `SolveSums`."""
    (nodes, values, flush), (panel, loaded, state), n = factor, scratch, len(order)
    count, zero = len(v) // n, filled(panel, 0.0, lanes)
    for k in range(count):
        for i in range(uint64(n)):
            store(panel, i, load(v, order[i] * count + k, lanes))
        for node in range(len(loaded)):
            loaded[node] = True
        forward(lanes, nodes, values, flush, loaded, panel)
        backward(lanes, nodes, values, flush, loaded, state, s[:0], panel)
        vv = sv = ee = se = xx = sx = zero
        for i in range(uint64(n)):
            given, found, square = load(v, order[i] * count + k, lanes), load(panel, i, lanes), s[i] * s[i]
            e = given - row_product(lanes, rows, i, panel, zero)
            store(x, order[i] * count + k, found)
            of_v, of_e, of_x = given * given, e * e, found * found
            vv, ee, xx = vv + of_v, ee + of_e, xx + of_x
            sv, se, sx = fma(of_v, square, sv), fma(of_e, square, se), fma(of_x, 1 / square, sx)
        for field, row in enumerate((vv, sv, ee, se, xx, sx)):
            store(sums, field * count + k, row)
