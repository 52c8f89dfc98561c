"""Approximate minimum degree ordering, after Amestoy, Davis and Duff (1996).

An eliminated unknown becomes an *element*: the list of the unknowns that it links. A live unknown lists its
elements, and then its direct neighbours. Unknowns with equal lists merge into one of greater weight.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from dmincos.kernels.compiling import compiled, inlined
from dmincos.kernels.dense.addresses import Places, at

# The columns of the table, which has one row, and one cache line, for each unknown.
_WEIGHT, _LENGTH, _ELEMENTS, _DEGREE, _MARK, _OUTSIDE, _NEXT, _PREVIOUS = range(8)
_FOLLOWER, _LAST, _HASH, _SAME_HASH, _SEEN = range(8, 13)
_COLUMNS = 16
_ABSORBED = -1  # as an element's length


@inlined
def _of(table: np.ndarray, i: int) -> Places:
    """An unknown's row of the table, by address, which spares every look the test for a negative index."""
    return at(table, _COLUMNS * np.int64(i))


@inlined
def _enlist(table: np.ndarray, heads: Places, i: int) -> None:
    after = heads[_of(table, i)[_DEGREE]]
    _of(table, i)[_NEXT], _of(table, i)[_PREVIOUS], heads[_of(table, i)[_DEGREE]] = after, -1, i
    if after >= 0:
        _of(table, after)[_PREVIOUS] = i


@inlined
def _delist(table: np.ndarray, heads: Places, i: int) -> None:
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
    _of(table, i)[_WEIGHT], _of(table, i)[_LENGTH] = 0, _ABSORBED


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
        _of(table, source)[_LENGTH] = _ABSORBED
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
                _of(table, e)[_LENGTH] = _ABSORBED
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
    live, n, room, edge, end, done, least = len(order), len(table), len(pool), start[-1], start[-1], 0, 0
    start, pool, heads, hashes = at(start, 0), at(pool, 0), at(heads, 0), at(hashes, 0)
    for i in range(n):
        if _of(table, i)[_WEIGHT]:
            _enlist(table, heads, i)
    while done < live:
        while heads[least] < 0:
            least += 1
        p = heads[least]
        _delist(table, heads, p)
        _of(table, p)[_WEIGHT] = 0
        if end + live - done > room:
            end = _compact(table, start, pool, order, done, edge)
        first, end = end, _form_element(table, heads, start, pool, p, end)

        for place in range(first, end):  # the weight of each neighbouring element that lies outside p
            i = pool[place]
            for k in range(start[i], start[i] + _of(table, i)[_ELEMENTS]):
                e = pool[k]
                if _of(table, e)[_MARK] != p:
                    _of(table, e)[_MARK], _of(table, e)[_OUTSIDE] = p, _of(table, e)[_DEGREE]
                _of(table, e)[_OUTSIDE] -= _of(table, i)[_WEIGHT]
        size = 0
        for place in range(first, end):
            i = pool[place]
            outside = _prune(table, start, pool, p, i, n)
            if outside:
                size += _of(table, i)[_WEIGHT]
                _of(table, i)[_DEGREE] = min(_of(table, i)[_DEGREE], outside)
                _of(table, i)[_SAME_HASH], hashes[_of(table, i)[_HASH]] = hashes[_of(table, i)[_HASH]], i
            else:
                _merge(table, p, i)
        for place in range(first, end):
            if _of(table, pool[place])[_WEIGHT]:
                _merge_alike(table, start, pool, hashes[_of(table, pool[place])[_HASH]])
                hashes[_of(table, pool[place])[_HASH]] = -1

        i = p
        while i >= 0:
            order[done], done, i = i, done + 1, _of(table, i)[_FOLLOWER]
        kept = first
        for place in range(first, end):
            i = pool[place]
            if _of(table, i)[_WEIGHT]:
                _of(table, i)[_DEGREE] = min(_of(table, i)[_DEGREE] + size, live - done) - _of(table, i)[_WEIGHT]
                _enlist(table, heads, i)
                pool[kept], kept, least = i, kept + 1, min(least, _of(table, i)[_DEGREE])
        start[p], _of(table, p)[_LENGTH], _of(table, p)[_DEGREE], end = first, kept - first, size, kept


def minimum_degree(pointers: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """An elimination order for a symmetric graph without loops. Hubs, which would slow the search, come last."""
    n, degrees = len(pointers) - 1, np.diff(pointers)
    is_hub = degrees > max(16, 10 * math.sqrt(n))
    table = np.full((n, _COLUMNS), -1, np.int32)
    table[:, _WEIGHT], table[:, _ELEMENTS], table[:, _LAST] = ~is_hub, 0, np.arange(n)
    table[:, _LENGTH] = table[:, _DEGREE] = degrees
    pool = np.empty(2 * len(neighbours) + 3 * n, np.int32)
    pool[: len(neighbours)] = neighbours
    heads, hashes = np.full((2, n + 1), -1, np.int32)
    order = np.empty(n - int(is_hub.sum()), np.int64)
    _eliminate(table, pointers.astype(np.int64), pool, heads, hashes, order)
    return np.concatenate([order, np.flatnonzero(is_hub)])
