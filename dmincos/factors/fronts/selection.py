"""Selected inversion: Z = A⁻¹ on the factor's pattern, by Takahashi's recurrence from the root down.

Z_RC = Z_RR·W and Z_CC = TᵀT + WᵀZ_RC. A parent hands each child its Z_RR, in the very place of the arena where the
child handed up its share of the front. What is wanted of a supernode's Z is read at once, and the rest is not kept.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmincos.factors.fronts.assembly import Assembly, Skeleton, child_rows, first_from, leading_run
from dmincos.factors.fronts.sharing import Stint, shape_of, small_run
from dmincos.factors.supernodes import Supernodes
from dmincos.kernels.compiling import called, compiled, inlined, linked
from dmincos.kernels.dense import blocks
from dmincos.kernels.dense.addresses import (
    ALL_LANES,
    HAS_MASKS,
    LANES,
    Address,
    Bytes,
    Places,
    at,
    lane_count,
    load_some,
    store_some,
)
from dmincos.kernels.teams import Member, join, step_of, takes_step

# The stages of a front. The steps of each are independent, and cover ranges of rows or of columns.
_BELOW, _CORNER, _HAND_DOWN = range(3)


class Wanted(NamedTuple):
    """Entries of the lower triangle, as a linked list for each column. Their values go to `found`."""

    head: np.ndarray
    following: np.ndarray
    rows: np.ndarray
    found: np.ndarray

    @classmethod
    def at(cls, rows: np.ndarray, columns: np.ndarray, n: int) -> Wanted:
        wanted = cls(np.full(n, -1), np.empty(len(rows), np.int64), rows.astype(np.int64), np.full(len(rows), np.nan))
        if len(rows):
            _link(columns.astype(np.int64, copy=False), wanted.head, wanted.following)
        return wanted


@compiled
def _link(columns: np.ndarray, head: np.ndarray, following: np.ndarray) -> None:
    for k in range(len(columns)):
        following[k], head[columns[k]] = head[columns[k]], k


class Numbers(NamedTuple):
    """Each owner has a row of `sums` and of `numbering`, and room from `starts` on for its Z and for [Tᵀ Wᵀ]."""

    entries: np.ndarray
    values: np.ndarray
    arena: np.ndarray
    diagonal: np.ndarray
    sums: np.ndarray  # the diagonal of A·Z is added to them
    numbering: np.ndarray
    room: np.ndarray
    starts: np.ndarray


@linked
def _mirror(square: Address, size: int, low: int, high: int) -> None:
    """Fill those rows above the diagonal."""
    for first in range(low, high, LANES):
        last = min(first + LANES, high)
        for j in range(first + 1, last):
            for i in range(first, j):
                square[j * size + i] = square[i * size + j]
        beside, below = at(square, last * size + first), at(square, first * size + last)
        blocks.transpose(beside, size, below, size, size - last, last - first)


@linked
def _hand_down(
    source: Address, stride: int, low: int, high: int, square: Address, places: Places, lanes: Bytes, count: int
) -> None:
    """Fill a child's square from the front's columns from `low` to `high`."""
    for j in range(first_from(places, count, low), count):
        if places[j] >= high:
            return
        column, target, i = at(source, places[j] * stride), at(square, j * count), j
        while i < count:
            if HAS_MASKS or lanes[i] == ALL_LANES:
                some = leading_run(lanes[i]) if HAS_MASKS else ALL_LANES
                store_some(at(target, i), some, load_some(at(column, places[i]), some))
                i += lane_count(some)
            else:
                target[i], i = column[places[i]], i + 1


@inlined
def _read(
    nodes: Supernodes, assembly: Assembly, numbers: Numbers, wanted: Wanted, s: int, owner: int, z: Address
) -> None:
    first, rows = nodes.first[s], at(nodes.rows, nodes.pointers[s])
    c, m = nodes.first[s + 1] - first, nodes.pointers[s + 1] - nodes.pointers[s]
    sums, local = at(numbers.sums, owner * numbers.sums.shape[1]), at(numbers.numbering, owner * numbers.sums.shape[1])
    pointers, own_rows, sources = at(assembly.pointers, first), at(assembly.rows, 0), at(assembly.sources, 0)
    for k in range(m if len(wanted.rows) else 0):
        local[rows[k]] = k
    for j in range(c):
        column, total = at(z, j * m), 0.0
        for k in range(pointers[j], pointers[j + 1]):
            term = at(numbers.entries, 0)[sources[k]] * column[own_rows[k]]
            total += term
            sums[rows[own_rows[k]]] += term if own_rows[k] > j else 0.0
        sums[first + j] += total
        numbers.diagonal[first + j], entry = column[j], wanted.head[first + j]
        while entry >= 0:
            k = local[wanted.rows[entry]]  # which is stale, or was never set, for a row outside the pattern
            if 0 <= k < m and rows[k] == wanted.rows[entry]:
                wanted.found[entry] = column[k]
            entry = wanted.following[entry]


@inlined
def _span(stage: int, c: int, r: int, threads: int) -> tuple[int, int]:
    """The rows or columns that the stage covers, and how many a step takes."""
    if stage == _BELOW:
        return r, blocks.BAND if threads == 1 or r > 3 * threads * blocks.BAND else blocks.BAND // 4
    if stage == _CORNER:
        return c, c if threads == 1 else 2 * LANES
    size = c + r if threads == 1 else 1 + (c + r) // (4 * threads)
    return c + r + size, size  # one step more, which reads what is wanted


@inlined
def _step(
    tree: Skeleton,
    numbers: Numbers,
    wanted: Wanted,
    s: int,
    owner: int,
    stage: int,
    low: int,
    size: int,
) -> None:
    nodes, sharing, assembly = tree
    c, r = shape_of(nodes, s)
    m, block, square = c + r, at(numbers.values, nodes.offsets[s]), at(numbers.arena, sharing.place[s])
    z, turned = at(numbers.room, numbers.starts[owner]), at(numbers.room, numbers.starts[owner] + m * c)
    if stage == _BELOW:
        rows = min(size, r - low)
        _mirror(square, r, low, low + rows)
        blocks.multiply((at(z, c + low), m), (at(square, low), r), (at(block, c), 1, m), (rows, c, r), 1.0, keep=False)
        blocks.transpose(at(turned, (c + low) * c), c, at(z, c + low), m, rows, c)
    elif stage == _CORNER:  # these rows of it, up to the diagonal
        high = min(low + size, c)
        blocks.transpose(at(turned, low * c + low), c, at(block, low * m + low), m, c - low, high - low)
        left, right = (at(turned, low * c + low), c), (at(block, low), 1, m)
        blocks.multiply((at(z, low), m), left, right, (high - low, high, m - low), 1.0, keep=False)
    elif low == 0:
        _read(nodes, assembly, numbers, wanted, s, owner, z)
    else:
        child = sharing.child[s]
        while child >= 0:
            (places, lanes, count), to = child_rows(nodes, assembly, child), at(numbers.arena, sharing.place[child])
            _hand_down(z, m, low - size, min(low, c), to, places, lanes, count)
            _hand_down(at(square, -c * r - c), r, max(low - size, c), low, to, places, lanes, count)
            child = sharing.sibling[child]


@called
def _invert_run(tree: Skeleton, numbers: Numbers, wanted: Wanted, start: int, stop: int, owner: int) -> None:
    nodes, sharing, _ = tree
    for index in range(stop - 1, start - 1, -1):
        s = sharing.sequence[index]
        c, r = shape_of(nodes, s)
        for stage in range(_HAND_DOWN + 1):
            (extent, size), low = _span(stage, c, r, np.int64(1)), np.int64(0)
            while low < extent:
                _step(tree, numbers, wanted, s, owner, stage, low, size)
                low += size


@compiled
def invert_fronts(tree: Skeleton, numbers: Numbers, wanted: Wanted, stint: Stint, member: Member) -> None:
    (runs, (start, stop)), (nodes, sharing, _), top = stint, tree, len(numbers.starts) - 1
    while start < stop:
        end = small_run(nodes, sharing.sequence, stop - 1, start - 1, -1)
        while takes_step(member, int(end < stop - 1)):
            _invert_run(tree, numbers, wanted, end + 1, stop, top)
        stop = end
        if stop < start:
            break
        s = sharing.sequence[end]
        c, r = shape_of(nodes, s)
        for stage in range(_HAND_DOWN + 1):
            extent, size = _span(stage, c, r, top)
            while takes_step(member, -(-extent // size)):
                _step(tree, numbers, wanted, s, top, stage, step_of(member) * size, size)
    while takes_step(member, len(runs)):
        run = at(runs, 3 * step_of(member))
        _invert_run(tree, numbers, wanted, run[0], run[1], run[2])
    join(member)
