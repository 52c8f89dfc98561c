"""Steps in whole-array arithmetic, for any A that can multiply a block.

This is the reference for the compiled kernels. `advance` also runs unchanged on dask arrays.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from dmincos.kernels.steps import ColumnSums, Iterate, Program, Step

Multiply = Callable[[Any], Any]


def identity_columns(n: int, columns: slice) -> np.ndarray:
    return np.eye(n, columns.stop - columns.start, -columns.start)


def advance(
    multiply: Multiply, m: Any, v: Any, old: Iterate, step: Step, adjust: Callable[[Any], Any] | None = None
) -> tuple[Iterate, tuple[Any, ...]]:
    """Take one step. Returns the new iterate and the arguments of `inner_products` for it.

    `m` is the diagonal of M, as a column. `adjust` may change the new X before it is measured.
    """
    x, r, p, q = old.mixed(step), old.residual, None, None
    if step.length:
        if r is None or not step.carry:
            r = v - multiply(x)
        p = (step.length * m) * r
        if step.momentum:
            p = p + step.momentum * old.direction
    x = x if step.scale == 1 else step.scale * x
    x = x if p is None else x + p
    if adjust:
        x = adjust(x)
    u = multiply(x)
    if step.carry:
        q = multiply(p)
    r = v - u if q is None else r - q
    return old.followed_by(step, x, p, r), (m, v, x, u, r, multiply(m * r), q)


def inner_products(m: Any, v: Any, x: Any, u: Any, r: Any, w: Any, q: Any) -> np.ndarray:
    """One block's share of `Sums`."""
    e, mu, mw, z = v - u, m * u, m * w, m * r
    pairs = [(e, e), (e, v), (m * v, v), (m * e, e), (mu, u), (mu, v), (x / m, x), (x, e), (x, v)]
    pairs += [(z, r), (z, w), (mw, v), (mw, w)]
    pairs += [(0, 0)] * 2 if q is None else [(mw, q), (m * q, q)]
    return np.array([np.vdot(*pair) for pair in pairs])


def run_program(multiply: Multiply, m: np.ndarray, program: Program, v: np.ndarray) -> np.ndarray:
    """Apply a recorded program to the block `v`, at one product per step."""
    total = np.zeros_like(v)
    for number, stage in enumerate(program):
        target = v - multiply(total) if number else v
        state, p = Iterate(np.zeros_like(v)), np.zeros_like(v)
        for count, step in enumerate(stage.steps):
            x = state.mixed(step)
            p *= step.momentum
            if step.length:
                p += (step.length * m) * (target - multiply(x) if count else target)
            state = state.followed_by(step, step.scale * x + p)
        total += state.x
    return total


def column_sums(multiply: Multiply, x: np.ndarray, columns: slice) -> ColumnSums:
    """Measure `x`, the given columns of an approximate inverse."""
    e = identity_columns(len(x), columns) - multiply(x)
    ee, xx, xe = (np.einsum("ij,ij->j", left, right) for left, right in ((e, e), (x, x), (x, e)))
    return ColumnSums(ee, e[columns].diagonal().copy(), xx, xe, x[columns].diagonal().copy())
