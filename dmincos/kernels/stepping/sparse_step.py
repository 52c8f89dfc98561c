"""One step on one float64 panel, fused with the inner products of the new iterate."""

from __future__ import annotations

import numpy as np

from dmincos.kernels.compiling import compiled
from dmincos.kernels.panels import Lanes, Rows, load_within, row_product
from dmincos.kernels.simd import filled, fma, lane_sum, load, store

Panels = tuple[np.ndarray, np.ndarray, np.ndarray]


@compiled
def update(
    lanes: Lanes,
    rows: Rows,
    m: np.ndarray,
    v: np.ndarray,
    v_span: tuple[int, int],
    coefficients: tuple[float, float, float],
    carry: bool,
    was_carried: bool,
    old: Panels,
    new: Panels,
) -> None:
    """Write X⁺ and, if `carry`, P⁺ and the residual that it was built from. Panels come as (X, P, R)."""
    scale, momentum, length = coefficients
    x = old[0]
    zero = filled(x, 0.0, lanes)
    for i in range(len(x)):
        r = zero
        if was_carried:
            r = load(old[2], i, lanes)
        elif length != 0:
            r = load_within(lanes, v, i, v_span) - row_product(lanes, rows, i, x, zero)
        p = r * (length * m[i])
        if momentum != 0:
            p = fma(momentum, load(old[1], i, lanes), p)
        store(new[0], i, fma(scale, load(x, i, lanes), p))
        if carry:
            store(new[1], i, p)
            store(new[2], i, r)


@compiled
def measure(
    lanes: Lanes,
    rows: Rows,
    m: np.ndarray,
    v: np.ndarray,
    v_span: tuple[int, int],
    carry: bool,
    new: Panels,
    z: np.ndarray,
    q: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add the panel's share of `Sums` to `sums` and, if `carry`, bring R up to date. `z` and `q` are scratch."""
    x = new[0]
    zero = filled(x, 0.0, lanes)
    plain_ee = plain_ev = vv = ee = uu = uv = xx = xe = xv = rr = zero
    for i in range(len(x)):
        x_row = load(x, i, lanes)
        u = row_product(lanes, rows, i, x, zero)
        e = zero - u
        mu = u * m[i]
        if v_span[0] <= i < v_span[1]:
            v_row = load(v, i, lanes)
            e = v_row - u
            plain_ev = fma(e, v_row, plain_ev)
            vv = fma(v_row * m[i], v_row, vv)
            uv = fma(mu, v_row, uv)
            xv = fma(x_row, v_row, xv)
        z_row = e * m[i]
        plain_ee = fma(e, e, plain_ee)
        ee = fma(z_row, e, ee)
        uu = fma(mu, u, uu)
        xx = fma(x_row * (1 / m[i]), x_row, xx)
        xe = fma(x_row, e, xe)
        if carry:
            q_row = row_product(lanes, rows, i, new[1], zero)
            r = load(new[2], i, lanes) - q_row
            store(q, i, q_row)
            store(new[2], i, r)
            z_row = r * m[i]
            rr = fma(z_row, r, rr)
        store(z, i, z_row)
    for field, row in enumerate((plain_ee, plain_ev, vv, ee, uu, uv, xx, xe, xv, rr if carry else ee)):
        sums[field] += lane_sum(row)

    rw = vw = ww = wq = qq = zero
    for i in range(len(x)):
        w = row_product(lanes, rows, i, z, zero)
        mw = w * m[i]
        rw = fma(load(z, i, lanes), w, rw)
        vw = fma(mw, load_within(lanes, v, i, v_span), vw)
        ww = fma(mw, w, ww)
        if carry:
            q_row = load(q, i, lanes)
            wq = fma(mw, q_row, wq)
            qq = fma(q_row * m[i], q_row, qq)
    for field, row in enumerate((rw, vw, ww, wq, qq)):
        sums[10 + field] += lane_sum(row)
