"""Improving a separator by moves, after Fiduccia and Mattheyses (1982), and Hendrickson and Rothberg (1998).

A move takes a node from the separator to one side, and pulls its neighbours on the other side into the separator.
A pass makes the best moves to one side, even at a loss, and then goes back to the best state that it has seen.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from dmincos.factors.dissection.graphs import WeightedGraph
from dmincos.kernels.compiling import compiled, inlined
from dmincos.kernels.dense.addresses import Places, at

SEPARATOR = 2  # beside the sides 0 and 1
_MOST_PASSES, _MOST_IN_VAIN = 12, 300  # the second counts moves
_MOST_UNEVEN = 0.35  # the sides' difference, over their sum
_GAIN = 2**32  # a key is the gain times this, plus the time of its last change: of equal moves, the latest goes first

Sizes = tuple[int, int, int]  # the weights of the side that grows, of the other, and of the separator
Heap = tuple[Places, Any, Places]  # its nodes, their keys, and each node's place in it


@inlined
def _cost(sizes: Sizes) -> float:
    grown, shrunk, cut = sizes
    uneven = (abs(grown - shrunk) + 0.01) / (grown + shrunk + 0.01)
    return (cut + 0.01) * (1 + uneven * uneven / 2) + (grown + shrunk + cut) * max(uneven - _MOST_UNEVEN, 0)


@inlined
def _sift_up(heap: Heap, i: int, key: int) -> None:
    nodes, keys, place = heap
    k = place[i]
    while k and keys[(k - 1) // 2] < key:
        above = (k - 1) // 2
        nodes[k], keys[k], place[nodes[above]], k = nodes[above], keys[above], k, above
    nodes[k], keys[k], place[i] = i, key, k


@inlined
def _pop(heap: Heap, left: int) -> int:
    """Take out the best node, which leaves so many."""
    nodes, keys, place = heap
    best, k = nodes[0], 0
    while 2 * k + 1 < left:
        child = 2 * k + 1 + ((2 * k + 2 < left) & (keys[2 * k + 2] > keys[2 * k + 1]))
        if keys[child] <= keys[left]:
            break
        nodes[k], keys[k], place[nodes[child]], k = nodes[child], keys[child], k, child
    nodes[k], keys[k], place[nodes[left]] = nodes[left], keys[left], k
    return best


@inlined
def _pass(
    graph: WeightedGraph, side: Any, to: int, best: Sizes, heap: Heap, listed: Places, count: int, moved: Places
) -> tuple[Sizes, int]:
    """The new sizes and count, from so many `listed` nodes of the separator. Nodes move to the side `to`.

    Those in ``listed[entered:count]`` have just been pulled into the separator, and are not yet in the heap.
    """
    pointers, neighbours, weights = at(graph.pointers, 0), at(graph.neighbours, 0), at(graph.weights, 0)
    (_, keys, place), sizes, least, patience = heap, best, _cost(best), min(count + 10, _MOST_IN_VAIN)
    waiting, clock, entered, moves, kept_moves, kept_count = 0, 0, 0, 0, 0, count
    while True:
        for k in range(entered, count):
            i = listed[k]
            side[i], gain = SEPARATOR, weights[i]
            for link in range(pointers[i], pointers[i + 1]):
                j = neighbours[link]
                gain -= weights[j] * (side[j] == 1 - to)
                if moves and side[j] == SEPARATOR:  # a move of j need no longer pull i
                    clock += 1
                    _sift_up(heap, j, (keys[place[j]] // _GAIN + weights[i]) * _GAIN + clock)
            place[i], waiting, clock = waiting, waiting + 1, clock + 1
            _sift_up(heap, i, gain * _GAIN + clock)
        if not waiting or moves - kept_moves > patience:
            break
        i, waiting, entered = _pop(heap, waiting - 1), waiting - 1, count
        side[i], moved[moves], moves, pulled = to, i, moves + 1, 0
        for link in range(pointers[i], pointers[i + 1]):
            j = neighbours[link]
            listed[count], is_pulled = j, side[j] == 1 - to
            count, pulled = count + is_pulled, pulled + weights[j] * is_pulled
        sizes = sizes[0] + weights[i], sizes[1] - pulled, sizes[2] + pulled - weights[i]
        if _cost(sizes) < least:
            best, least, kept_moves, kept_count = sizes, _cost(sizes), moves, count
    for k in range(kept_moves, moves):  # back to the best state
        side[moved[k]] = SEPARATOR
    for k in range(kept_count, count):
        side[listed[k]] = 1 - to
    count = 0
    for k in range(kept_count):
        listed[count], count = listed[k], count + (side[listed[k]] == SEPARATOR)
    return best, count


@compiled
def _improve(graph: WeightedGraph, sides: np.ndarray, work: np.ndarray, keys: np.ndarray) -> float:
    heap, listed, moved = (at(work[0], 0), at(keys, 0), at(work[1], 0)), at(work[2], 0), at(work[3], 0)
    count = first = second = total = 0
    for i in range(len(sides)):
        listed[count], count, weight = i, count + (sides[i] == SEPARATOR), graph.weights[i]
        first, second, total = first + weight * (sides[i] == 0), second + weight * (sides[i] == 1), total + weight
    to, sizes, idle = int(second < first), (min(first, second), max(first, second), total - first - second), 0
    for _ in range(_MOST_PASSES):
        found, count = _pass(graph, at(sides, 0), to, sizes, heap, listed, count, moved)
        idle = 0 if _cost(found) < 0.999 * _cost(sizes) else idle + 1
        to, sizes = 1 - to, (found[1], found[0], found[2])
        if idle == 2:
            break
    return _cost(sizes)


def improve(graph: WeightedGraph, sides: np.ndarray) -> float:
    """Improve the nodes' sides in place. Returns their cost: the separator's weight, and more if they are uneven."""
    return _improve(graph, sides, np.empty((4, graph.n + 1), np.int32), np.empty(graph.n + 1, np.int64))
