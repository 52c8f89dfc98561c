"""Steps in whole-array arithmetic, for any A that can multiply a block.

This is the reference for the compiled kernels. `advance` also runs unchanged on dask arrays.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from dmincos import interrupts
from dmincos.steps import ColumnSums, Iterate, Program, Step, column_spans

Multiply = Callable[[Any], Any]

_LONG = 10_000  # entries, from which BLAS wakes its threads for an inner product


def identity_columns(n: int, columns: slice) -> np.ndarray:
    return np.eye(n, columns.stop - columns.start, -columns.start)


def unit_columns(n: int, unknowns: np.ndarray, values: np.ndarray | None = None) -> sp.csc_array:
    """Those columns of the identity, or multiples of them."""
    count = len(unknowns)
    return sp.csc_array((np.ones(count) if values is None else values, unknowns, np.arange(count + 1)), (n, count))


def positions_of(order: np.ndarray) -> np.ndarray:
    """The inverse permutation."""
    position = np.empty_like(order)
    position[order] = np.arange(len(order))
    return position


def power_of_two(sizes: Any) -> Any:
    """Positive numbers within a factor of two of these, by which dividing rounds nothing.

    Columns are brought to unit size, so that no square leaves the range and no kernel flushes them to zero.
    """
    return np.ldexp(0.5, np.frexp(np.minimum(sizes, np.finfo(float).max))[1])


def column_sizes(s: np.ndarray, block: np.ndarray) -> np.ndarray:
    """What to divide right-hand sides by, to bring S times each to unit size."""
    return power_of_two(abs(block * s[:, None]).max(axis=0))


def less_symmetric_product(tile: Any, left: tuple[np.ndarray, ...], right: tuple[np.ndarray, ...]) -> np.ndarray:
    """A tile of A − Lᵀ·R − Rᵀ·L. `left` and `right` have the columns of L and R for its rows, and for its columns.

    Each entry and its mirror image are summed alike, so a symmetric A gives an exactly symmetric matrix.
    """
    result = tile.toarray() if hasattr(tile, "toarray") else np.array(tile, order="C")
    for band in column_spans(len(result), max(1, 2**15 // result.shape[1])):
        for (left_rows, left_columns), (right_rows, right_columns) in zip(zip(*left), zip(*right)):
            result[band] -= np.outer(left_rows[band], right_columns) + np.outer(right_rows[band], left_columns)
    return result


def _column_dots(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->j", left, right)


def squares(block: np.ndarray) -> np.ndarray:
    """Each column's squared norm."""
    return np.einsum("ij,ij->j", block, block)


def _times(m: Any, block: Any, factor: float | None = None) -> Any:
    """M·block, or a multiple of it."""
    if callable(m):
        return m(block if factor is None else factor * block)
    return (m if factor is None else factor * m) * block


def advance(
    multiply: Multiply, m: Any, v: Any, old: Iterate, step: Step, adjust: Callable[[Any], Any] | None = None
) -> tuple[Iterate, tuple[Any, ...]]:
    """Take one step. Returns the new iterate and the arguments of `inner_products` for it.

    `m` is M's diagonal as a column, or a function that applies M. `adjust` may change the new X before it is measured.
    """
    x, r, p, q = old.mixed(step), old.residual, None, None
    if step.length:
        if r is None or not step.carry:
            r = v - multiply(x)
        p = _times(m, r, step.length)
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
    return old.followed_by(step, x, p, r), (m, v, x, u, r, multiply(_times(m, r)), q)


def inner_products(m: Any, v: Any, x: Any, u: Any, r: Any, w: Any, q: Any) -> np.ndarray:
    """One block's share of `Sums`."""
    e = v - u
    mu, mw, z, mv, me = (_times(m, each) for each in (u, w, r, v, e))
    pairs = [(e, e), (e, v), (mv, v), (me, e), (mu, u), (mu, v), (x if callable(m) else x / m, x), (x, e), (x, v)]
    pairs += [(z, r), (z, w), (mw, v), (mw, w)]
    pairs += [(0, 0)] * 2 if q is None else [(mw, q), (_times(m, q), q)]
    return np.array([np.vdot(*pair) for pair in pairs])


def run_program(multiply: Multiply, precondition: Multiply, program: Program, v: np.ndarray) -> np.ndarray:
    """Apply a recorded program to the block `v`, at one product and one use of M per step."""
    total = np.zeros_like(v)
    for number, stage in enumerate(program):
        target = v - multiply(total) if number else v
        state, p = Iterate(np.zeros_like(v)), np.zeros_like(v)
        for count, step in enumerate(stage.steps):
            interrupts.check()
            x = state.mixed(step)
            p *= step.momentum
            if step.length:
                p += step.length * precondition(target - multiply(x) if count else target)
            state = state.followed_by(step, step.scale * x + p)
        total += state.x
    return total


def _pieces(x: np.ndarray) -> list[tuple[slice, slice]]:
    """Contiguous parts of an array, small enough that temporaries stay in cache."""
    by_columns = x.strides[0] < x.strides[1]
    length, other = x.shape[::-1] if by_columns else x.shape
    step = max(1, 2**15 // other)
    cuts = (slice(first, first + step) for first in range(0, length, step))
    return [(slice(None), cut) if by_columns else (cut, slice(None)) for cut in cuts]


def column_sums(x: np.ndarray, image: np.ndarray, offset: int, s: np.ndarray, unit: float) -> ColumnSums:
    """Measure a piece of an approximate inverse, from its `image` under A, which is overwritten.

    The piece's first column meets the diagonal in row `offset`. `s` holds S for its rows, and `unit` is 1 / max S.
    """
    height, width = x.shape
    columns = slice(first := max(0, -offset), max(first, min(width, height - offset)))
    corner = slice(columns.start + offset, columns.stop + offset), columns
    sums, weights = np.zeros((7, width)), np.ones((2, height))
    of_e, of_x, ev, xe, xv = sums[:2], sums[2:4], sums[4], sums[5], sums[6]
    dots = partial(np.vecdot, axis=0) if x.strides[0] == image.strides[0] == 8 and height < _LONG else _column_dots
    with np.errstate(all="ignore"):
        (diagonal := np.einsum("ii->i", image[corner]))[:] -= 1  # now −E
        ev[columns], xv[columns], weights[1] = -diagonal, x[corner].diagonal(), (s * unit) ** 2
        for rows, part in _pieces(x):
            own, error, scale = x[rows, part], image[rows, part], s[rows, None]
            xe[part] -= dots(own, error)
            of_e[0, part] += dots(error, error)
            of_e[1, part] += dots(np.multiply(error, scale, out=error), error)
            of_x[:, part] += weights[:, rows] @ np.square(np.multiply(own, 1 / scale, out=error), out=error)
    return ColumnSums(of_e[0], ev, of_x[1], xe, xv, of_e[1], of_x[0])
