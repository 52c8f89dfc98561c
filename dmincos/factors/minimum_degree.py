"""Approximate minimum degree ordering, after Amestoy, Davis and Duff (1996).

An eliminated unknown becomes an *element*: the list of the unknowns that it links. A live unknown lists its
elements, and then its direct neighbours. Unknowns with equal lists merge into one of greater weight.

Pruning a long list at each neighbour's elimination would take quadratic time, as for the levels of a crossed effect.
So an unknown whose degree is far above the pivot's goes *stale*: its list is left alone, and its degree is only
bounded from below, until that bound is the least.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from dmincos.kernels.compiling import compiled, inlined
from dmincos.kernels.dense.addresses import Places, at

# The columns of the table, which has one row, and one cache line, for each unknown.
_WEIGHT, _LENGTH, _ELEMENTS, _DEGREE, _MARK, _OUTSIDE, _NEXT, _PREVIOUS = range(8)
_FOLLOWER, _LAST, _HASH, _SAME_HASH, _SEEN, _HEIR, _KIND = range(8, 15)
_COLUMNS = 16
_ABSORBED = -1  # as an element's length. Its heir is the element that took it in
_FRESH, _STALE, _HALO = range(3)  # the kinds of live unknowns
_LONG_LIST, _FAR_ABOVE = 200, 16  # a length, and a ratio of degrees, from which an unknown goes stale


@inlined
def _of(table: np.ndarray, i: int) -> Places:
    """An unknown's row of the table, by address, which spares every look the test for a negative index."""
    return at(table, _COLUMNS * np.int64(i))


@inlined
def _enlist(table: np.ndarray, heads: Places, i: int) -> None:
    if _of(table, i)[_KIND] == _HALO:
        return
    after = heads[_of(table, i)[_DEGREE]]
    _of(table, i)[_NEXT], _of(table, i)[_PREVIOUS], heads[_of(table, i)[_DEGREE]] = after, -1, i
    if after >= 0:
        _of(table, after)[_PREVIOUS] = i


@inlined
def _delist(table: np.ndarray, heads: Places, i: int) -> None:
    if _of(table, i)[_KIND] == _HALO:
        return
    before, after = _of(table, i)[_PREVIOUS], _of(table, i)[_NEXT]
    if after >= 0:
        _of(table, after)[_PREVIOUS] = before
    if before >= 0:
        _of(table, before)[_NEXT] = after
    else:
        heads[_of(table, i)[_DEGREE]] = after


@inlined
def _merge(table: np.ndarray, leader: int, i: int) -> None:
    """Eliminate i straight after the leader."""
    _of(table, _of(table, leader)[_LAST])[_FOLLOWER] = i
    _of(table, leader)[_LAST] = _of(table, i)[_LAST]
    _of(table, i)[_WEIGHT], _of(table, i)[_LENGTH], _of(table, i)[_HEIR] = 0, _ABSORBED, leader


@inlined
def _last_heir(table: np.ndarray, i: int) -> int:
    while _of(table, i)[_LENGTH] == _ABSORBED:
        heir = _of(table, i)[_HEIR]
        if _of(table, heir)[_LENGTH] == _ABSORBED:
            _of(table, i)[_HEIR] = _of(table, heir)[_HEIR]
        i = heir
    return i


@inlined
def _refresh(table: np.ndarray, start: Any, pool: Places, i: int) -> int:
    """Replace each entry of a stale list by what it has become, with the elements first. Returns i's degree."""
    first, boundary, kept, degree = start[i], start[i], start[i], 0
    for place in range(first, first + _of(table, i)[_LENGTH]):
        j = _last_heir(table, pool[place])
        weight = _of(table, j)[_WEIGHT]
        reached = weight if weight else _of(table, j)[_DEGREE] - _of(table, i)[_WEIGHT]
        if reached > 0 and _of(table, j)[_SEEN] != i:
            _of(table, j)[_SEEN], pool[kept], kept, degree = i, j, kept + 1, degree + reached
            if not weight:
                pool[kept - 1] = pool[boundary]
                pool[boundary], boundary = j, boundary + 1
    for place in range(first, kept):
        _of(table, pool[place])[_SEEN] = -1
    _of(table, i)[_ELEMENTS], _of(table, i)[_LENGTH], _of(table, i)[_KIND] = boundary - first, kept - first, _FRESH
    return degree


@inlined
def _form_element(table: np.ndarray, heads: Places, start: Any, pool: Places, p: int, end: int) -> int:
    """List, from `end` on, the live unknowns that p reaches, and absorb its elements. Returns the new end."""
    elements = _of(table, p)[_ELEMENTS]
    for k in range(elements + 1):
        source = pool[start[p] + k] if k < elements else p
        for place in range(
            start[source] + (0 if k < elements else elements), start[source] + _of(table, source)[_LENGTH]
        ):
            i = pool[place]
            if _of(table, i)[_WEIGHT] > 0 and _of(table, i)[_MARK] != p:
                _of(table, i)[_MARK], pool[end] = p, i
                end += 1
                _delist(table, heads, i)
        _of(table, source)[_LENGTH], _of(table, source)[_HEIR] = _ABSORBED, p
    return end


@inlined
def _prune(table: np.ndarray, start: Any, pool: Places, p: int, i: int, n: int) -> int:
    """Drop from i's list what p now covers, and add p. Returns the weight that i reaches outside p."""
    first, kept, outside, total = start[i], start[i], 0, 0
    for place in range(first, first + _of(table, i)[_ELEMENTS]):
        e = pool[place]
        if _of(table, e)[_LENGTH] != _ABSORBED:
            if _of(table, e)[_OUTSIDE] > 0:
                pool[kept], kept, outside, total = e, kept + 1, outside + _of(table, e)[_OUTSIDE], total + e
            else:
                _of(table, e)[_LENGTH], _of(table, e)[_HEIR] = _ABSORBED, p
    boundary = kept
    for place in range(first + _of(table, i)[_ELEMENTS], first + _of(table, i)[_LENGTH]):
        j = pool[place]
        if _of(table, j)[_WEIGHT] > 0 and _of(table, j)[_MARK] != p:
            pool[kept], kept, outside, total = j, kept + 1, outside + _of(table, j)[_WEIGHT], total + j
    pool[kept] = pool[boundary]
    pool[boundary] = pool[first]
    pool[first] = p
    _of(table, i)[_ELEMENTS], _of(table, i)[_LENGTH] = boundary - first + 1, kept - first + 1
    _of(table, i)[_HASH] = total % n
    return outside


@inlined
def _merge_alike(table: np.ndarray, start: Any, pool: Places, i: int) -> None:
    """Merge the unknowns with equal lists, in the chain of equal hashes from i."""
    while i >= 0 and _of(table, i)[_SAME_HASH] >= 0:
        length = _of(table, i)[_LENGTH]
        for place in range(start[i], start[i] + length):
            _of(table, pool[place])[_SEEN] = i
        j = _of(table, i)[_SAME_HASH]
        while j >= 0 and length > 0:
            is_alike = _of(table, j)[_LENGTH] == length and _of(table, j)[_ELEMENTS] == _of(table, i)[_ELEMENTS]
            for place in range(start[j], start[j] + (length if is_alike else 0)):
                is_alike &= _of(table, pool[place])[_SEEN] == i
            if is_alike:
                _of(table, i)[_WEIGHT] += _of(table, j)[_WEIGHT]
                _merge(table, i, j)
            j = _of(table, j)[_SAME_HASH]
        for place in range(start[i], start[i] + length):
            _of(table, pool[place])[_SEEN] = -1
        i = _of(table, i)[_SAME_HASH]


@inlined
def _compact(table: np.ndarray, start: Any, pool: Places, pivots: np.ndarray, count: int, end: int) -> int:
    for k in range(count):
        e = pivots[k]
        if _of(table, e)[_LENGTH] != _ABSORBED:
            for offset in range(_of(table, e)[_LENGTH]):
                pool[end + offset] = pool[start[e] + offset]
            start[e] = end
            end += _of(table, e)[_LENGTH]
    return end


@compiled
def _eliminate(
    table: np.ndarray, start: np.ndarray, pool: np.ndarray, heads: np.ndarray, hashes: np.ndarray, order: np.ndarray
) -> None:
    n, room, edge, end, done, least, live = len(table), len(pool), start[-1], start[-1], 0, 0, 0
    start, pool, heads, hashes = at(start, 0), at(pool, 0), at(heads, 0), at(hashes, 0)
    for i in range(n):
        if _of(table, i)[_WEIGHT]:
            _enlist(table, heads, i)
            live += 1
    while done < len(order):
        while heads[least] < 0:
            least += 1
        p = heads[least]
        _delist(table, heads, p)
        if _of(table, p)[_KIND] == _STALE:
            _of(table, p)[_DEGREE] = min(_refresh(table, start, pool, p), live - done - _of(table, p)[_WEIGHT])
            _enlist(table, heads, p)
            least = min(least, _of(table, p)[_DEGREE])
            continue
        _of(table, p)[_WEIGHT] = 0
        if end + live - done > room:
            end = _compact(table, start, pool, order, done, edge)
        first, end = end, _form_element(table, heads, start, pool, p, end)

        for place in range(first, end):  # the weight of each neighbouring element that lies outside p
            i = pool[place]
            is_far = _of(table, i)[_LENGTH] > _LONG_LIST and _of(table, i)[_DEGREE] > _FAR_ABOVE * least
            if is_far and _of(table, i)[_KIND] == _FRESH:
                _of(table, i)[_KIND], _of(table, i)[_ELEMENTS], _of(table, i)[_HASH] = _STALE, 0, i
            for k in range(start[i], start[i] + _of(table, i)[_ELEMENTS]):
                e = pool[k]
                if _of(table, e)[_MARK] != p:
                    _of(table, e)[_MARK], _of(table, e)[_OUTSIDE] = p, _of(table, e)[_DEGREE]
                _of(table, e)[_OUTSIDE] -= _of(table, i)[_WEIGHT]
        size = 0
        for place in range(first, end):
            i = pool[place]
            outside = 0 if _of(table, i)[_KIND] == _STALE else _prune(table, start, pool, p, i, n)
            if _of(table, i)[_KIND] != _FRESH:
                size += _of(table, i)[_WEIGHT]
            elif outside:
                size += _of(table, i)[_WEIGHT]
                _of(table, i)[_DEGREE] = min(_of(table, i)[_DEGREE], outside)
                _of(table, i)[_SAME_HASH], hashes[_of(table, i)[_HASH]] = hashes[_of(table, i)[_HASH]], i
            else:
                _merge(table, p, i)
        for place in range(first, end):
            if _of(table, pool[place])[_WEIGHT] and _of(table, pool[place])[_KIND] == _FRESH:
                _merge_alike(table, start, pool, hashes[_of(table, pool[place])[_HASH]])
                hashes[_of(table, pool[place])[_HASH]] = -1

        i, earlier = p, done
        while i >= 0:
            order[done], done, i = i, done + 1, _of(table, i)[_FOLLOWER]
        kept = first
        for place in range(first, end):
            i = pool[place]
            if _of(table, i)[_WEIGHT]:
                degree, weight = _of(table, i)[_DEGREE], _of(table, i)[_WEIGHT]
                if _of(table, i)[_KIND] == _STALE:
                    _of(table, i)[_DEGREE] = max(degree - (done - earlier), size - weight)
                else:
                    _of(table, i)[_DEGREE] = min(degree + size, live - done) - weight
                _enlist(table, heads, i)
                pool[kept], kept, least = i, kept + 1, min(least, _of(table, i)[_DEGREE])
        start[p], _of(table, p)[_LENGTH], _of(table, p)[_DEGREE], end = first, kept - first, size, kept


def hubs_of(pointers: np.ndarray) -> np.ndarray:
    """Whether each unknown is linked to so many that it should simply come last."""
    return np.diff(pointers) > max(16, 10 * math.sqrt(len(pointers) - 1))


def minimum_degree(pointers: np.ndarray, neighbours: np.ndarray, halo: int = 0) -> np.ndarray:
    """An elimination order for a symmetric graph without loops.

    Its last `halo` unknowns will be eliminated later. They count in degrees, and are left out of the order.
    """
    n = len(pointers) - 1
    is_hub, is_own = hubs_of(pointers), np.arange(n) < n - halo
    table = np.full((n, _COLUMNS), -1, np.int32)
    table[:, _WEIGHT], table[:, _ELEMENTS], table[:, _LAST] = ~is_hub, 0, np.arange(n)
    table[:, _LENGTH] = table[:, _DEGREE] = np.diff(pointers) * ~is_hub
    table[:, _KIND] = np.where(is_own, _FRESH, _HALO)
    pool = np.empty(2 * len(neighbours) + 3 * n, np.int32)
    pool[: len(neighbours)] = neighbours
    heads, hashes = np.full((2, n + 1), -1, np.int32)
    order = np.empty(np.count_nonzero(is_own & ~is_hub), np.int64)
    _eliminate(table, pointers.astype(np.int64), pool, heads, hashes, order)
    return np.concatenate([order, np.flatnonzero(is_own & is_hub)])
