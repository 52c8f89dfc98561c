"""Approximate minimum degree ordering, after Amestoy, Davis and Duff (1996).

An eliminated unknown becomes an *element*: the list of the unknowns that it links. A live unknown lists its
elements, and then its direct neighbours. Unknowns with equal lists merge into one of greater weight.
"""

from __future__ import annotations

import math

import numpy as np

from dmincos.kernels.compiling import compiled, inlined

# The columns of the table, which has one row, and one cache line, for each unknown.
_WEIGHT, _LENGTH, _ELEMENTS, _DEGREE, _MARK, _OUTSIDE, _NEXT, _PREVIOUS = range(8)
_FOLLOWER, _LAST, _HASH, _SAME_HASH, _SEEN = range(8, 13)
_ABSORBED = -1  # as an element's length


@inlined
def _enlist(table: np.ndarray, heads: np.ndarray, i: int) -> None:
    after = heads[table[i, _DEGREE]]
    table[i, _NEXT], table[i, _PREVIOUS], heads[table[i, _DEGREE]] = after, -1, i
    if after >= 0:
        table[after, _PREVIOUS] = i


@inlined
def _delist(table: np.ndarray, heads: np.ndarray, i: int) -> None:
    before, after = table[i, _PREVIOUS], table[i, _NEXT]
    if after >= 0:
        table[after, _PREVIOUS] = before
    if before >= 0:
        table[before, _NEXT] = after
    else:
        heads[table[i, _DEGREE]] = after


@inlined
def _merge(table: np.ndarray, leader: int, i: int) -> None:
    """Eliminate i straight after the leader."""
    table[table[leader, _LAST], _FOLLOWER] = i
    table[leader, _LAST] = table[i, _LAST]
    table[i, _WEIGHT], table[i, _LENGTH] = 0, _ABSORBED


@inlined
def _form_element(table: np.ndarray, heads: np.ndarray, start: np.ndarray, pool: np.ndarray, p: int, end: int) -> int:
    """List, from `end` on, the live unknowns that p reaches, and absorb its elements. Returns the new end."""
    elements = table[p, _ELEMENTS]
    for k in range(elements + 1):
        source = pool[start[p] + k] if k < elements else p
        for at in range(start[source] + (0 if k < elements else elements), start[source] + table[source, _LENGTH]):
            i = pool[at]
            if table[i, _WEIGHT] > 0 and table[i, _MARK] != p:
                table[i, _MARK], pool[end] = p, i
                end += 1
                _delist(table, heads, i)
        table[source, _LENGTH] = _ABSORBED
    return end


@inlined
def _prune(table: np.ndarray, start: np.ndarray, pool: np.ndarray, p: int, i: int) -> int:
    """Drop from i's list what p now covers, and add p. Returns the weight that i reaches outside p."""
    first, kept, outside, total = start[i], start[i], 0, 0
    for at in range(first, first + table[i, _ELEMENTS]):
        e = pool[at]
        if table[e, _LENGTH] != _ABSORBED:
            if table[e, _OUTSIDE] > 0:
                pool[kept], kept, outside, total = e, kept + 1, outside + table[e, _OUTSIDE], total + e
            else:
                table[e, _LENGTH] = _ABSORBED
    boundary = kept
    for at in range(first + table[i, _ELEMENTS], first + table[i, _LENGTH]):
        j = pool[at]
        if table[j, _WEIGHT] > 0 and table[j, _MARK] != p:
            pool[kept], kept, outside, total = j, kept + 1, outside + table[j, _WEIGHT], total + j
    pool[kept] = pool[boundary]
    pool[boundary] = pool[first]
    pool[first] = p
    table[i, _ELEMENTS], table[i, _LENGTH] = boundary - first + 1, kept - first + 1
    table[i, _HASH] = total % len(table)
    return outside


@inlined
def _merge_alike(table: np.ndarray, start: np.ndarray, pool: np.ndarray, i: int) -> None:
    """Merge the unknowns with equal lists, in the chain of equal hashes from i."""
    while i >= 0 and table[i, _SAME_HASH] >= 0:
        length = table[i, _LENGTH]
        for at in range(start[i], start[i] + length):
            table[pool[at], _SEEN] = i
        j = table[i, _SAME_HASH]
        while j >= 0 and length > 0:
            is_alike = table[j, _LENGTH] == length and table[j, _ELEMENTS] == table[i, _ELEMENTS]
            for at in range(start[j], start[j] + (length if is_alike else 0)):
                is_alike &= table[pool[at], _SEEN] == i
            if is_alike:
                table[i, _WEIGHT] += table[j, _WEIGHT]
                _merge(table, i, j)
            j = table[j, _SAME_HASH]
        for at in range(start[i], start[i] + length):
            table[pool[at], _SEEN] = -1
        i = table[i, _SAME_HASH]


@inlined
def _compact(table: np.ndarray, start: np.ndarray, pool: np.ndarray, pivots: np.ndarray, count: int, end: int) -> int:
    for k in range(count):
        e = pivots[k]
        if table[e, _LENGTH] != _ABSORBED:
            for offset in range(table[e, _LENGTH]):
                pool[end + offset] = pool[start[e] + offset]
            start[e] = end
            end += table[e, _LENGTH]
    return end


@compiled
def _eliminate(
    table: np.ndarray, start: np.ndarray, pool: np.ndarray, heads: np.ndarray, hashes: np.ndarray, order: np.ndarray
) -> None:
    live, end, done, least = len(order), start[-1], 0, 0
    for i in range(len(table)):
        if table[i, _WEIGHT]:
            _enlist(table, heads, i)
    while done < live:
        while heads[least] < 0:
            least += 1
        p = heads[least]
        _delist(table, heads, p)
        table[p, _WEIGHT] = 0
        if end + live - done > len(pool):
            end = _compact(table, start, pool, order, done, start[-1])
        first, end = end, _form_element(table, heads, start, pool, p, end)

        for at in range(first, end):  # the weight of each neighbouring element that lies outside p
            i = pool[at]
            for k in range(start[i], start[i] + table[i, _ELEMENTS]):
                e = pool[k]
                if table[e, _MARK] != p:
                    table[e, _MARK], table[e, _OUTSIDE] = p, table[e, _DEGREE]
                table[e, _OUTSIDE] -= table[i, _WEIGHT]
        size = 0
        for at in range(first, end):
            i = pool[at]
            outside = _prune(table, start, pool, p, i)
            if outside:
                size += table[i, _WEIGHT]
                table[i, _DEGREE] = min(table[i, _DEGREE], outside)
                table[i, _SAME_HASH], hashes[table[i, _HASH]] = hashes[table[i, _HASH]], i
            else:
                _merge(table, p, i)
        for at in range(first, end):
            if table[pool[at], _WEIGHT]:
                _merge_alike(table, start, pool, hashes[table[pool[at], _HASH]])
                hashes[table[pool[at], _HASH]] = -1

        i = p
        while i >= 0:
            order[done], done, i = i, done + 1, table[i, _FOLLOWER]
        kept = first
        for at in range(first, end):
            i = pool[at]
            if table[i, _WEIGHT]:
                table[i, _DEGREE] = min(table[i, _DEGREE] + size, live - done) - table[i, _WEIGHT]
                _enlist(table, heads, i)
                pool[kept], kept, least = i, kept + 1, min(least, table[i, _DEGREE])
        start[p], table[p, _LENGTH], table[p, _DEGREE], end = first, kept - first, size, kept


def minimum_degree(pointers: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """An elimination order for a symmetric graph without loops. Hubs, which would slow the search, come last."""
    n, degrees = len(pointers) - 1, np.diff(pointers)
    is_hub = degrees > max(16, 10 * math.sqrt(n))
    table = np.full((n, 16), -1, np.int32)
    table[:, _WEIGHT], table[:, _ELEMENTS], table[:, _LAST] = ~is_hub, 0, np.arange(n)
    table[:, _LENGTH] = table[:, _DEGREE] = degrees
    pool = np.empty(2 * len(neighbours) + 3 * n, np.int32)
    pool[: len(neighbours)] = neighbours
    heads, hashes = np.full((2, n + 1), -1, np.int32)
    order = np.empty(n - int(is_hub.sum()), np.int64)
    _eliminate(table, pointers.astype(np.int64), pool, heads, hashes, order)
    return np.concatenate([order, np.flatnonzero(is_hub)])
