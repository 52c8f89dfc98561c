"""A whole column-major square, factored and then inverted in place by a team of threads, a strip at a time."""

from __future__ import annotations

import numpy as np

from dmincos.kernels.compiling import compiled
from dmincos.kernels.dense import blocks
from dmincos.kernels.dense.addresses import at
from dmincos.kernels.dense.blocks import BAND
from dmincos.kernels.teams import Member, join, step_of, takes_step

STRIP, _NARROW = 2 * BAND, BAND // 2


@compiled
def factor_strip(given: np.ndarray, square: np.ndarray, first: int, failure: np.ndarray, member: Member) -> None:
    """Factor the strip from column `first` on, and update the later ones. The first strip also copies `given`.

    Each row of the arrays is a column. `square` must start as zero, and `failure` as -1; it may get a pivot's position.
    """
    n = len(square)
    while takes_step(member, 0 if first else -(-n // BAND)):
        for j in range(step_of(member) * BAND, min(step_of(member) * BAND + BAND, n)):
            for i in range(j, n):
                at(square, j * n)[i] = at(given, j * n)[i]
    c, corner = min(STRIP, n - first), at(square, first * n + first)
    r = n - first - c
    while takes_step(member, 1):
        failed = blocks.cholesky(corner, n, c, c)
        failure[0] = first + failed if failed >= 0 else -1
    while takes_step(member, -(-r // BAND)):
        low = step_of(member) * BAND
        blocks.trsm(at(corner, c + low), corner, n, min(BAND, r - low), c)
    while takes_step(member, -(-r // BAND)):
        low = step_of(member) * BAND
        below, shape = at(corner, c + low), (r - low, min(BAND, r - low), c)
        blocks.multiply((at(below, (c + low) * n), n), (below, n), (below, n, 1), shape, -1.0, keep=True, is_lower=True)
    join(member)


@compiled
def invert_strip(square: np.ndarray, first: int, room: np.ndarray, member: Member) -> None:
    """Replace that strip of the factor by the inverse's, in both triangles, once the later strips have been.

    This is the recurrence of selected inversion. `room` is two strips.
    """
    n, block = len(square), at(room, 0)  # [T; W], and then the transpose of T
    turned = at(room, STRIP * n)
    c, corner = min(STRIP, n - first), at(square, first * n + first)
    r = n - first - c
    while takes_step(member, 1):
        blocks.invert(corner, n, c)
        blocks.transpose(turned, c, corner, n, c, c)
        blocks.transpose(block, n, turned, c, c, c)
    while takes_step(member, -(-r // BAND)):
        low, rows = c + step_of(member) * BAND, min(BAND, r - step_of(member) * BAND)
        blocks.multiply((at(block, low), n), (at(corner, low), n), (block, 1, n), (rows, c, c), -1.0, keep=False)
    while takes_step(member, -(-r // BAND)):
        low, rows = c + step_of(member) * BAND, min(BAND, r - step_of(member) * BAND)
        known = at(corner, c * n + low), n
        blocks.multiply((at(corner, low), n), known, (at(block, c), 1, n), (rows, c, r), 1.0, keep=False)
        blocks.transpose(at(corner, low * n), n, at(corner, low), n, rows, c)
    while takes_step(member, -(-c // _NARROW)):
        low = step_of(member) * _NARROW
        target, shape = (at(corner, low * n + low), n), (c - low, min(_NARROW, c - low))
        blocks.multiply(target, (at(turned, low), c), (at(block, low * n), 1, n), (*shape, c), 1.0, keep=False)
        blocks.multiply(
            target, (at(corner, c * n + low), n), (at(block, low * n + c), 1, n), (*shape, r), 1.0, keep=True
        )
        for j in range(low, low + shape[1]):
            for i in range(j + 1, c):
                corner[i * n + j] = corner[j * n + i]
    join(member)
