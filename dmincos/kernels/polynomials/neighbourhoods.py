"""Exact entries of a polynomial in A, from only the rows near them.

An entry of a polynomial of degree 2·r + 1 sums over walks of that length between two unknowns. None of those strays
more than r links from both. So a group of sparse vectors needs only the *ball* of that radius around their unknowns.
"""

from __future__ import annotations

import numpy as np
from numpy import uint64

from dmincos.kernels.compiling import called, compiled
from dmincos.kernels.csr_checks import Compressed
from dmincos.kernels.panels import Lanes, Rows
from dmincos.kernels.polynomials.recurrences import stepped_row
from dmincos.kernels.simd import OFFSET_UNIT, filled, load, store

# A ball's unknowns, nearest first; each unknown's place in that list, or 0; and where each radius ends in it.
# Place 0 stands for all that is outside.
Ball = tuple[np.ndarray, np.ndarray, np.ndarray]


@called
def _add_unknowns(vectors: Compressed, first: int, last: int, ball: Ball) -> None:
    """Put the unknowns of those vectors at the ball's centre."""
    members, places, ends = ball
    for entry in range(vectors[0][first], vectors[0][last]):
        j = vectors[1][entry]
        if not places[j]:
            members[ends[0]], places[j] = j, ends[0]
            ends[0] += 1


@called
def _widen(rows: Rows, ball: Ball, radius: int) -> None:
    members, places, ends = ball
    count = ends[radius - 1]
    for place in range(ends[radius - 2] if radius > 1 else 1, ends[radius - 1]):
        for entry in range(rows[0][members[place]], rows[0][members[place] + 1]):
            j = rows[1][entry] // uint64(OFFSET_UNIT)
            if not places[j]:
                members[count], places[j] = j, count
                count += 1
    ends[radius] = count


@called
def _nonzeros(rows: Rows, members: np.ndarray, count: int) -> int:
    total = 0
    for place in range(1, count):
        total += int(np.int64(rows[0][members[place] + 1] - rows[0][members[place]]))
    return total


@called
def _empty(ball: Ball, radius: int) -> None:
    members, places, ends = ball
    for place in range(1, ends[radius]):
        places[members[place]] = 0
    ends[0] = 1


@compiled
def measure_ball(rows: Rows, centre: Compressed, ball: Ball, most: float, sizes: np.ndarray) -> None:
    """Fill `sizes` with the ball's rows and nonzeros at each radius, until it has over `most` nonzeros."""
    _add_unknowns(centre, 0, len(centre[0]) - 1, ball)
    for radius in range(len(sizes)):
        if radius:
            _widen(rows, ball, radius)
        sizes[radius, 0], sizes[radius, 1] = ball[2][radius], _nonzeros(rows, ball[0], ball[2][radius])
        if sizes[radius, 1] > most or radius == len(sizes) - 1:
            _empty(ball, radius)
            return


@called
def _extract(rows: Rows, ball: Ball, local: Rows) -> None:
    """Copy the ball's rows, in its own numbering."""
    (members, places, ends), used = ball, uint64(0)
    local[0][0] = local[0][1] = 0
    for place in range(1, ends[len(ends) - 1]):
        for entry in range(rows[0][members[place]], rows[0][members[place] + 1]):
            local[1][used] = places[rows[1][entry] // uint64(OFFSET_UNIT)] * OFFSET_UNIT
            local[2][used] = rows[2][entry]
            used += uint64(1)
        local[0][place + 1] = used


@called
def _run_steps(
    lanes: Lanes, rows: Rows, ends: np.ndarray, steps: np.ndarray, v: np.ndarray, x: np.ndarray, previous: np.ndarray
) -> None:
    """Clenshaw's steps, each on the rows that it reaches and that can still reach the centre. They end in `x`."""
    zero = filled(x, 0.0, lanes)
    if len(steps) % 2:
        x, previous = previous, x
    for k in range(len(steps)):
        a, b, c = steps[k, 0], steps[k, 1], steps[k, 2]
        for i in range(uint64(1), uint64(ends[min(k, len(steps) - 1 - k)])):
            rest = (load(v, i, lanes) * c if i < uint64(ends[0]) else zero) - load(previous, i, lanes)
            store(previous, i, stepped_row(lanes, rows, i, a, b, x, rest))
        x, previous = previous, x


@compiled
def local_products(
    lanes: Lanes,
    rows: Rows,
    steps: np.ndarray,
    vectors: Compressed,
    partners: Compressed,
    first_partner: np.ndarray,
    ball: Ball,
    out: np.ndarray,
) -> None:
    """Each partner's product with the polynomial times its vector. `first_partner` has where each vector's begin."""
    (_, places, ends), width, count = ball, len(lanes), len(first_partner) - 1
    room, local = np.empty(0), (np.empty(0, rows[0].dtype), np.empty(0, rows[1].dtype), np.empty(0))
    for first in range(0, count, width):
        last = min(first + width, count)
        _add_unknowns(vectors, first, last, ball)
        _add_unknowns(partners, first_partner[first], first_partner[last], ball)
        for radius in range(1, len(ends)):
            _widen(rows, ball, radius)
        size = ends[len(ends) - 1]
        nonzeros = _nonzeros(rows, ball[0], size)
        if size >= len(local[0]) or nonzeros > len(local[1]):
            room = np.empty(6 * size * width + 8)
            local = np.empty(2 * size, rows[0].dtype), np.empty(2 * nonzeros, rows[1].dtype), np.empty(2 * nonzeros)
        _extract(rows, ball, local)

        start = -np.int64(room.ctypes.data) % 64 // 8  # on a cache line
        panels = room[start : start + (2 * size + ends[0]) * width]
        panels[:] = 0
        x, previous, v = panels[: size * width], panels[size * width :], panels[2 * size * width :]
        for k in range(first, last):
            for entry in range(vectors[0][k], vectors[0][k + 1]):
                v[places[vectors[1][entry]] * width + k - first] = vectors[2][entry]
        _run_steps(lanes, local, ends, steps, v, x, previous)
        for k in range(first, last):
            for partner in range(first_partner[k], first_partner[k + 1]):
                total = 0.0
                for entry in range(partners[0][partner], partners[0][partner + 1]):
                    total += partners[2][entry] * x[places[partners[1][entry]] * width + k - first]
                out[partner] = total
        _empty(ball, len(ends) - 1)
