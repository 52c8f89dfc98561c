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
def factor_square(given: np.ndarray, square: np.ndarray, failure: np.ndarray, member: Member) -> None:
    """Each row of the arrays is a column. `square` must be zero, and `failure` -1; it may get a pivot's position."""
    n = len(square)
    while takes_step(member, -(-n // BAND)):
        for j in range(step_of(member) * BAND, min(step_of(member) * BAND + BAND, n)):
            for i in range(j, n):
                at(square, j * n)[i] = at(given, j * n)[i]
    for first in range(0, n, STRIP):
        c, corner = min(STRIP, n - first), at(square, first * n + first)
        r = n - first - c
        while takes_step(member, 1):
            failed = blocks.cholesky(corner, n, c, c) if failure[0] < 0 else -1
            failure[0] = first + failed if failed >= 0 else failure[0]
        while takes_step(member, -(-r // BAND)):
            low = step_of(member) * BAND
            blocks.divide(at(corner, c + low), corner, n, min(BAND, r - low), c)
        while takes_step(member, -(-r // BAND)):
            low = step_of(member) * BAND
            below, shape = at(corner, c + low), (r - low, min(BAND, r - low), c if failure[0] < 0 else 0)
            blocks.multiply((at(below, (c + low) * n), n), (below, n), (below, n, 1), shape, -1.0, True, True)
    join(member)


@compiled
def invert_square(square: np.ndarray, room: np.ndarray, member: Member) -> None:
    """By the recurrence of selected inversion, which fills both triangles. `room` is two strips."""
    n, block = len(square), at(room, 0)  # [T; W], and then the transpose of T
    turned = at(room, STRIP * n)
    for first in range((n - 1) // STRIP * STRIP, -1, -STRIP):
        c, corner = min(STRIP, n - first), at(square, first * n + first)
        r = n - first - c
        while takes_step(member, 1):
            blocks.invert(corner, n, c)
            blocks.transpose(turned, c, corner, n, c, c)
            blocks.transpose(block, n, turned, c, c, c)
        while takes_step(member, -(-r // BAND)):
            low, rows = c + step_of(member) * BAND, min(BAND, r - step_of(member) * BAND)
            blocks.multiply((at(block, low), n), (at(corner, low), n), (block, 1, n), (rows, c, c), -1.0, False)
        while takes_step(member, -(-r // BAND)):
            low, rows = c + step_of(member) * BAND, min(BAND, r - step_of(member) * BAND)
            known = at(corner, c * n + low), n
            blocks.multiply((at(corner, low), n), known, (at(block, c), 1, n), (rows, c, r), 1.0, False)
            blocks.transpose(at(corner, low * n), n, at(corner, low), n, rows, c)
        while takes_step(member, -(-c // _NARROW)):
            low = step_of(member) * _NARROW
            target, shape = (at(corner, low * n + low), n), (c - low, min(_NARROW, c - low))
            blocks.multiply(target, (at(turned, low), c), (at(block, low * n), 1, n), (*shape, c), 1.0, False)
            blocks.multiply(
                target, (at(corner, c * n + low), n), (at(block, low * n + c), 1, n), (*shape, r), 1.0, True
            )
            for j in range(low, low + shape[1]):
                for i in range(j + 1, c):
                    corner[i * n + j] = corner[j * n + i]
    join(member)
