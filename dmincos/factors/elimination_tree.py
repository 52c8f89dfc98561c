"""The elimination tree of an ordered graph, and the factor's column counts, in about the time to read the graph."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmincos.kernels.arrays import positions_of
from dmincos.kernels.compiling import compiled
from dmincos.kernels.dense.addresses import at


class Graph(NamedTuple):
    """The pattern of a symmetric matrix without its diagonal."""

    pointers: np.ndarray
    neighbours: np.ndarray


class Tree(NamedTuple):
    """An elimination tree. Position k eliminates the unknown `order[k]`. Every subtree takes consecutive positions."""

    order: np.ndarray
    parent: np.ndarray
    counts: np.ndarray  # of each column of the factor, with its diagonal


@compiled
def _grow(
    pointers: np.ndarray, neighbours: np.ndarray, order: np.ndarray, position: np.ndarray, out: np.ndarray
) -> None:
    """Find the elimination tree by Liu's algorithm, and then each node's place in a postorder."""
    parent, shortcut, size, place = at(out[0], 0), at(out[1], 0), at(out[2], 0), at(out[3], 0)
    neighbours, position = at(neighbours, 0), at(position, 0)
    for k in range(len(order)):
        parent[k], shortcut[k], size[k] = -1, -1, 1
        for link in range(pointers[order[k]], pointers[order[k] + 1]):
            j = position[neighbours[link]]
            while 0 <= j < k:
                above, shortcut[j] = shortcut[j], k
                if above < 0:
                    parent[j] = k
                    size[k] += size[j]
                j = above
    free, top = shortcut, len(order)  # the end of the room left in each subtree
    for k in range(len(order) - 1, -1, -1):
        if parent[k] < 0:
            place[k], top = top - 1, top - size[k]
        else:
            place[k] = free[parent[k]] - 1
            free[parent[k]] -= size[k]
        free[k] = place[k]


@compiled
def _count(
    pointers: np.ndarray,
    neighbours: np.ndarray,
    order: np.ndarray,
    position: np.ndarray,
    parent: np.ndarray,
    out: np.ndarray,
) -> None:
    """Count each column's nonzeros, by Gilbert, Ng and Peyton's idea.

    Row i of the factor is a subtree, so a column counts the subtrees through it.

    Each adds 1 at its entries of A, and takes 1 away where two consecutive ones meet and above its root.
    """
    counts, last_entry, merged = at(out[0], 0), at(out[1], 0), at(out[2], 0)
    neighbours, position = at(neighbours, 0), at(position, 0)
    for k in range(len(order)):
        counts[k], last_entry[k], merged[k] = 0, -1, k
    for k in range(len(order)):
        if last_entry[k] < 0:
            counts[k] += 1
        for link in range(pointers[order[k]], pointers[order[k] + 1]):
            i = position[neighbours[link]]
            if i > k:
                meeting, last_entry[i] = last_entry[i], k
                counts[k] += 1
                if meeting >= 0:
                    while merged[meeting] != meeting:
                        merged[meeting] = merged[merged[meeting]]
                        meeting = merged[meeting]
                    counts[meeting] -= 1
        if parent[k] >= 0:
            counts[parent[k]] += counts[k] - 1
            merged[k] = parent[k]


def elimination_tree(graph: Graph, order: np.ndarray) -> Tree:
    work = np.empty((4, len(order)), np.int64)
    _grow(*graph, order, positions_of(order), work)
    old_parent, place = work[0], work[3]
    sequence = positions_of(place)
    order, parent = order[sequence], np.where(old_parent < 0, -1, place[old_parent])[sequence]
    _count(*graph, order, positions_of(order), parent, work)
    return Tree(order, parent, work[0].copy())
