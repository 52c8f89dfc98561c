"""The numbers of a supernodal factor, front by front.

A supernode with columns C and rows R below has the front F. It stores T = L_CC⁻¹ above W = −L_RC·T, so that both
passes of a solve are plain products, and hands F_RR − L_RC·L_RCᵀ to its parent. Only lower triangles are read.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmincos.factors.fronts.assembly import Skeleton, child_rows, first_from
from dmincos.factors.fronts.sharing import Stint, shape_of, small_run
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
    load_spread,
    store_some,
)
from dmincos.kernels.teams import Member, join, step_of, takes_step

# The stages of a front. The steps of each are independent, and cover ranges of columns or of rows.
_ASSEMBLE, _PIVOT, _DIVIDE, _UPDATE, _FINISH = range(5)


class Numbers(NamedTuple):
    entries: np.ndarray
    diagonal_shift: np.ndarray  # for the diagonal, or empty
    values: np.ndarray
    pivots: np.ndarray  # T's diagonal
    arena: np.ndarray
    failures: np.ndarray  # for each owner, the position of a pivot that is not positive, or else -1


@linked
def _extend(
    target: Address, stride: int, low: int, high: int, square: Address, places: Places, lanes: Bytes, count: int
) -> None:
    """Add a child's square to the front's columns from `low` to `high`."""
    for j in range(first_from(places, count, low), count):
        if places[j] >= high:
            return
        column, source, i = at(target, places[j] * stride), at(square, j * count), j
        while i < count:
            some, to = lanes[i], at(column, places[i])
            if HAS_MASKS:
                store_some(to, some, load_some(to, some) + load_spread(at(source, i), some))
                i += lane_count(some)
            elif some == ALL_LANES:
                store_some(to, ALL_LANES, load_some(to, ALL_LANES) + load_some(at(source, i), ALL_LANES))
                i += LANES
            else:
                to[0], i = to[0] + source[i], i + 1


@inlined
def _span(stage: int, c: int, r: int, threads: int) -> tuple[int, int]:
    """The rows or columns that the stage covers, and how many a step takes."""
    if stage == _ASSEMBLE:
        return c, c if threads == 1 else 1 + c // (2 * threads)
    if stage == _PIVOT:
        return 1, 1
    size = blocks.BAND if threads == 1 or r > 3 * threads * blocks.BAND else blocks.BAND // (2 if r > 150 else 4)
    return r + size if stage == _UPDATE else r, size  # one step more, which inverts the triangle


@inlined
def _step(tree: Skeleton, numbers: Numbers, s: int, stage: int, low: int, size: int) -> int:
    nodes, sharing, assembly = tree
    first, block = at(nodes.first, s)[0], at(numbers.values, at(nodes.offsets, s)[0])
    c, r = shape_of(nodes, s)
    m, target, stride, high = c + r, block, c + r, min(low + size, c)
    if stage == _PIVOT:
        failed = blocks.cholesky(block, m, c, c)
        return first + failed if failed >= 0 else -1
    if stage == _DIVIDE:
        blocks.trsm(at(block, c + low), block, m, min(size, r - low), c)
        return -1
    if stage == _FINISH:
        blocks.times_negated_triangle(at(block, c + low), block, m, min(size, r - low), c)
        return -1
    if stage == _ASSEMBLE:
        pointers, rows, sources = at(assembly.pointers, first), at(assembly.rows, 0), at(assembly.sources, 0)
        blocks.clear(at(block, low * m), (high - low) * m)
        for j in range(low, high):
            for k in range(pointers[j], pointers[j + 1]):
                block[j * m + rows[k]] = at(numbers.entries, 0)[sources[k]]
            if len(numbers.diagonal_shift):
                block[j * m + j] += numbers.diagonal_shift[first + j]
    elif low == 0:
        blocks.invert(block, m, c)
        for j in range(c):
            at(numbers.pivots, first)[j] = block[j * m + j]
        return -1
    else:  # the children's shares of F_RR come last, so that nothing need clear it first
        low, stride = c + low - size, r
        high, below = min(low + size, m), at(block, low)
        target = at(numbers.arena, at(sharing.place, s)[0] - c * r - c)
        shape = m - low, high - low, c
        blocks.multiply(
            (at(target, low * r + low), r), (below, m), (below, m, 1), shape, -1.0, keep=False, is_lower=True
        )
    child = at(sharing.child, s)[0]
    while child >= 0:
        places, lanes, count = child_rows(nodes, assembly, child)
        _extend(target, stride, low, high, at(numbers.arena, at(sharing.place, child)[0]), places, lanes, count)
        child = at(sharing.sibling, child)[0]
    return -1


@called
def _factor_run(tree: Skeleton, numbers: Numbers, start: int, stop: int) -> int:
    nodes, sharing, _ = tree
    for index in range(start, stop):
        s = at(sharing.sequence, index)[0]
        c, r = shape_of(nodes, s)
        for stage in range(_FINISH + 1):
            (extent, size), low = _span(stage, c, r, np.int64(1)), np.int64(0)
            while low < extent:
                failed = _step(tree, numbers, s, stage, low, size)
                if failed >= 0:
                    return failed
                low += size
    return -1


@inlined
def _has_failed(failures: np.ndarray) -> bool:
    found = False
    for owner in range(len(failures)):
        found |= failures[owner] >= 0
    return found


@compiled
def factor_fronts(tree: Skeleton, numbers: Numbers, stint: Stint, member: Member) -> None:
    (runs, (start, stop)), (nodes, sharing, _), failures = stint, tree, numbers.failures
    while takes_step(member, len(runs)):
        run = at(runs, 3 * step_of(member))
        failures[run[2]] = _factor_run(tree, numbers, run[0], run[1])
    while start < stop:
        end = small_run(nodes, sharing.sequence, start, stop, 1)
        while takes_step(member, int(end > start)):
            if not _has_failed(failures):
                failures[-1] = _factor_run(tree, numbers, start, end)
        start = end + 1
        if end == stop:
            break
        s = sharing.sequence[end]
        c, r = shape_of(nodes, s)
        for stage in range(_FINISH + 1):
            extent, size = _span(stage, c, r, len(failures) - 1)
            while takes_step(member, -(-extent // size)):
                failed = -1 if _has_failed(failures) else _step(tree, numbers, s, stage, step_of(member) * size, size)
                if failed >= 0:
                    failures[-1] = failed
    join(member)
