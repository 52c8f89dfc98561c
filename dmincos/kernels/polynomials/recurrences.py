"""Steps of three-term recurrences on a panel, for A = I + N. The kernels are given the rows of N."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import uint64

from dmincos.kernels.compiling import compiled, inlined
from dmincos.kernels.panels import Lanes, Rows, row_product
from dmincos.kernels.simd import filled, fma, lane_sum, load, store
from dmincos.kernels.teams import Member, join, step_of, takes_step


@inlined
def stepped_row(lanes: Lanes, rows: Rows, i: Any, a: float, b: float, x: np.ndarray, rest: Any) -> Any:
    """Row i of a·A·x + b·x, plus the `rest`."""
    own = load(x, i, lanes)
    return fma(a, row_product(lanes, rows, i, x, own), fma(b, own, rest))


@inlined
def _rows_of_part(n: int, parts: int, part: int) -> tuple[Any, Any]:
    return uint64(part * n // parts), uint64((part + 1) * n // parts)


@compiled
def clenshaw_step(
    lanes: Lanes,
    rows: Rows,
    step: np.ndarray,
    v: np.ndarray,
    x: np.ndarray,
    previous: np.ndarray,
    parts: int,
    member: Member,
) -> None:
    """One thread's share of previous ← a·A·x + b·x − previous + c·v."""
    a, b, c = step[0], step[1], step[2]
    while takes_step(member, parts):
        first, last = _rows_of_part(len(x), parts, step_of(member))
        for i in range(first, last):
            rest = load(v, i, lanes) * c - load(previous, i, lanes)
            store(previous, i, stepped_row(lanes, rows, i, a, b, x, rest))
    join(member)


@compiled
def lanczos_step(
    lanes: Lanes, rows: Rows, a: float, b: float, x: np.ndarray, previous: np.ndarray, sums: np.ndarray, member: Member
) -> None:
    """One thread's share of a `LanczosStep`. Each range of rows leaves its inner product and its square in `sums`."""
    parts = sums.shape[1]
    while takes_step(member, parts):
        (first, last), total = _rows_of_part(len(x), parts, step_of(member)), filled(x, 0.0, lanes)
        for i in range(first, last):
            row = stepped_row(lanes, rows, i, a, 0.0, x, load(previous, i, lanes) * -b)
            store(previous, i, row)
            total = fma(row, load(x, i, lanes), total)
        sums[0, step_of(member)] = lane_sum(total)
    while takes_step(member, parts):
        (first, last), total = _rows_of_part(len(x), parts, step_of(member)), filled(x, 0.0, lanes)
        share = 0.0
        for part in range(parts):
            share += sums[0, part] * a * a
        for i in range(first, last):
            row = fma(-share, load(x, i, lanes), load(previous, i, lanes))
            store(previous, i, row)
            total = fma(row, row, total)
        sums[1, step_of(member)] = lane_sum(total)
    join(member)
