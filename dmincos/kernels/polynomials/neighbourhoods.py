"""Work on a few sparse vectors with only the rows near them: exact entries of a polynomial in A, and rough solves.

An entry of a polynomial of degree 2·r + 1 sums over walks of that length between two unknowns. Every point of such a
walk is within r links of an end. So a group of vectors needs only the *ball* of that radius around their unknowns.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import uint64

from dmincos.kernels.compiling import called, compiled
from dmincos.kernels.csr_checks import Compressed
from dmincos.kernels.dense.addresses import at
from dmincos.kernels.panels import Lanes, Rows
from dmincos.kernels.polynomials.recurrences import stepped_row
from dmincos.kernels.simd import OFFSET_UNIT, filled, fma, load, store

# A ball's unknowns, nearest first; each unknown's place in that list, or 0; and where each radius ends in it.
# Place 0 stands for all that is outside.
Ball = tuple[np.ndarray, np.ndarray, np.ndarray]
Room = tuple[np.ndarray, Rows]  # for a ball's panels, and its rows in its own numbering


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


@compiled
def _with_room(rows: Rows, ball: Ball, width: int, room: Room) -> Room:
    """Widen the ball from its centre, and copy its rows into the room, or into a larger one."""
    members, _, ends = ball
    for radius in range(1, len(ends)):
        _widen(rows, ball, radius)
    size = ends[len(ends) - 1]
    nonzeros, local = _nonzeros(rows, members, size), room[1]
    if size >= len(local[0]) or nonzeros > len(local[1]):
        local = np.empty(2 * size, rows[0].dtype), np.empty(2 * nonzeros, rows[1].dtype), np.empty(2 * nonzeros)
        room = np.empty(6 * size * width + 8), local
    _extract(rows, ball, local)
    return room


@compiled
def _solved_in_room(
    lanes: Lanes, room: Room, ball: Ball, steps: np.ndarray, radii: np.ndarray, vectors: Compressed, first: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Run Clenshaw's steps on a group of vectors, each on the rows within its radius.

    Returns three panels: the result, one that is spare, and the vectors on the ball's centre.
    """
    (_, places, ends), width, rows = ball, len(lanes), room[1]
    size, start = ends[len(ends) - 1] * width, -np.int64(room[0].ctypes.data) % 64 // 8  # on a cache line
    panels = room[0][start : start + 2 * size + ends[0] * width]
    panels[:] = 0
    x, previous, v = panels[:size], panels[size : 2 * size], panels[2 * size :]
    for k in range(first, min(first + width, len(vectors[0]) - 1)):
        for entry in range(vectors[0][k], vectors[0][k + 1]):
            v[places[vectors[1][entry]] * width + k - first] = vectors[2][entry]
    for k in range(len(steps)):
        _step(lanes, rows, (ends[0], ends[radii[k]]), (steps[k, 0], steps[k, 1], steps[k, 2]), v, x, previous)
        x, previous = previous, x
    return x, previous, v


@called
def _step(lanes: Lanes, rows: Rows, ends: Any, step: Any, v: np.ndarray, x: np.ndarray, previous: np.ndarray) -> None:
    """previous ← a·A·x + b·x − previous + c·v. `ends` has where the rows of v end, and where those to be set do."""
    (a, b, c), zero = step, filled(x, 0.0, lanes)
    for i in range(uint64(1), uint64(ends[1])):
        rest = (load(v, i, lanes) * c if i < uint64(ends[0]) else zero) - load(previous, i, lanes)
        store(previous, i, stepped_row(lanes, rows, i, a, b, x, rest))


@compiled
def local_products(
    lanes: Lanes,
    rows: Rows,
    steps: np.ndarray,
    radii: np.ndarray,
    vectors: Compressed,
    partners: Compressed,
    first_partner: np.ndarray,
    ball: Ball,
    out: np.ndarray,
) -> None:
    """Each partner's product with the polynomial times its vector. `first_partner` has where each vector's begin."""
    (_, places, ends), width, count = ball, len(lanes), len(first_partner) - 1
    room = np.empty(0), (np.empty(0, rows[0].dtype), np.empty(0, rows[1].dtype), np.empty(0))
    for first in range(0, count, width):
        last = min(first + width, count)
        _add_unknowns(vectors, first, last, ball)
        _add_unknowns(partners, first_partner[first], first_partner[last], ball)
        room = _with_room(rows, ball, width, room)
        x = _solved_in_room(lanes, room, ball, steps, radii, vectors, first)[0]
        for k in range(first, last):
            for partner in range(first_partner[k], first_partner[k + 1]):
                total = 0.0
                for entry in range(partners[0][partner], partners[0][partner + 1]):
                    total += partners[2][entry] * x[places[partners[1][entry]] * width + k - first]
                out[partner] = total
        _empty(ball, len(ends) - 1)


@called
def _squared_products(lanes: Lanes, w: np.ndarray, ball: Ball, draws: np.ndarray, row_of: np.ndarray) -> Any:
    """For each column of w, the sum of its squared products with the draws, which are taken four at a time."""
    (members, _, ends), zero = ball, filled(w, 0.0, lanes)
    total = zero
    for first in range(0, draws.shape[1], 4):
        a = b = c = d = zero
        for i in range(uint64(1), uint64(ends[len(ends) - 1])):
            row, own = load(w, i, lanes), at(draws, np.int64(row_of[members[i]]) * draws.shape[1] + first)
            a, b, c, d = fma(own[0], row, a), fma(own[1], row, b), fma(own[2], row, c), fma(own[3], row, d)
        total = fma(a, a, fma(b, b, fma(c, c, fma(d, d, total))))
    return total


@compiled
def local_solves(
    lanes: Lanes,
    rows: Rows,
    steps: np.ndarray,
    radii: np.ndarray,
    vectors: Compressed,
    ball: Ball,
    draws: np.ndarray,
    row_of: np.ndarray,
    out: np.ndarray,
) -> None:
    """Solve roughly for each vector v, with all but the ball's outermost rows, and take the residual w = v − A·x.

    Each group gets two rows of `out`: (v + w)ᵀx, and the sum of (wᵀ·draw)². `row_of` has each unknown's row of `draws`.
    """
    ends, width, count = ball[2], len(lanes), len(vectors[0]) - 1
    room = np.empty(0), (np.empty(0, rows[0].dtype), np.empty(0, rows[1].dtype), np.empty(0))
    for first in range(0, count, width):
        _add_unknowns(vectors, first, min(first + width, count), ball)
        room = _with_room(rows, ball, width, room)
        x, w, v = _solved_in_room(lanes, room, ball, steps, radii, vectors, first)
        w[:] = 0
        _step(lanes, room[1], (ends[0], ends[len(ends) - 1]), (-1.0, 0.0, 1.0), v, x, w)
        total = filled(x, 0.0, lanes)
        for i in range(1, ends[len(ends) - 1]):
            total = fma(
                load(x, i, lanes), load(w, i, lanes) + load(v, i, lanes) if i < ends[0] else load(w, i, lanes), total
            )
        store(out, first // width * 2, total)
        store(out, first // width * 2 + 1, _squared_products(lanes, w, ball, draws, row_of))
        _empty(ball, len(ends) - 1)
