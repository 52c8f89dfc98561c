"""Supernodes: groups of consecutive columns of the factor that are stored with the same rows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmincos.factors.elimination_tree import Tree
from dmincos.kernels.compiling import compiled
from dmincos.kernels.dense.addresses import at
from dmincos.kernels.dense.blocks import MOST_TERMS

# A supernode joins its parent for this many stored zeros, plus this share of its rows.
_FREE_ZEROS, _ZEROS_PER_ROW = 6, 0.5


class Supernodes(NamedTuple):
    """The supernodes of a factor.

    Supernode s has the columns from `first[s]`, and the rows `rows[pointers[s]:pointers[s + 1]]`, its own first.

    Its numbers are a column-major block at `offsets[s]`. Blocks lie in reverse, as the backward pass reads them.
    """

    first: np.ndarray
    pointers: np.ndarray
    rows: np.ndarray
    offsets: np.ndarray
    parent: np.ndarray
    lowest: np.ndarray  # the first supernode of its subtree
    of_column: np.ndarray

    @property
    def widths(self) -> np.ndarray:
        return np.diff(self.first)

    @property
    def heights(self) -> np.ndarray:
        return np.diff(self.pointers)

    def diagonal_places(self) -> np.ndarray:
        node = self.of_column
        return self.offsets[node] + (np.arange(len(node)) - self.first[node]) * (self.heights[node] + 1)


@compiled
def _group(parent: np.ndarray, counts: np.ndarray, free_zeros: float, zeros_per_row: float, out: np.ndarray) -> None:
    """Give each column the last column of its group as its leader."""
    leader, width, has_heir = out[0], out[1], out[2]
    for k in range(len(parent) - 1, -1, -1):
        above, leader[k] = parent[k], k
        if above >= 0 and counts[k] == counts[above] + 1 and not has_heir[above]:
            leader[k], has_heir[above] = leader[above], 1
        width[leader[k]] += 1
    for k in range(len(parent)):
        if leader[k] == k and parent[k] >= 0:
            above = leader[parent[k]]
            if width[k] * (width[above] + counts[above] - counts[k]) <= free_zeros + zeros_per_row * counts[k]:
                leader[k] = above
                width[above] += width[k]
    for k in range(len(parent) - 1, -1, -1):
        leader[k] = leader[leader[k]]


def grouped(tree: Tree, widest: int = MOST_TERMS) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The final order of the unknowns, each supernode's first column (and then n), and its parent."""
    n = len(tree.order)
    work = np.zeros((3, n), np.int64)
    _group(tree.parent, tree.counts, float(_FREE_ZEROS), _ZEROS_PER_ROW, work)
    leader, widths = work[0], work[1]
    leaders = np.flatnonzero(leader == np.arange(n))
    widths = widths[leaders]
    pieces = -(-widths // widest)  # a wide group becomes a chain, and its children feed the first piece
    first_piece, group = np.cumsum(pieces) - pieces, np.repeat(np.arange(len(leaders)), pieces)
    piece = np.arange(len(group)) - first_piece[group]
    first = (np.cumsum(widths) - widths)[group] + piece * widths[group] // pieces[group]
    first_piece_of = np.empty(n, np.int64)
    first_piece_of[leaders] = first_piece
    parent, above = np.arange(1, len(group) + 1), tree.parent[leaders]
    parent[first_piece + pieces - 1] = np.where(above < 0, -1, first_piece_of[leader[above]])
    return tree.order[np.argsort(leader, kind="stable")], np.append(first, n), parent


@compiled
def _list_rows(
    pattern: tuple[np.ndarray, np.ndarray],
    of_column: np.ndarray,
    parent: np.ndarray,
    visited: np.ndarray,
    cursor: np.ndarray,
    rows: np.ndarray,
) -> None:
    """Append each row, in order, to the supernodes between its entries and its own. Or count, if `rows` is tiny."""
    pointers, columns, owner, above = pattern[0], at(pattern[1], 0), at(of_column, 0), at(parent, 0)
    step = min(len(rows) - 1, 1)
    visited, cursor, rows = at(visited, 0), at(cursor, 0), at(rows, 0)
    for i in range(len(of_column)):
        own = owner[i]
        rows[step * cursor[own]], visited[own], cursor[own] = i, i, cursor[own] + 1
        for k in range(pointers[i], pointers[i + 1]):
            s = np.int64(min(owner[columns[k]], own))
            while visited[s] != i:
                rows[step * cursor[s]], visited[s], cursor[s] = i, i, cursor[s] + 1
                s = above[s]


def supernodes_of(pattern: tuple[np.ndarray, np.ndarray], first: np.ndarray, parent: np.ndarray) -> Supernodes:
    """The supernodes of a pattern that is in the final order."""
    count, widths = len(parent), np.diff(first)
    of_column = np.repeat(np.arange(count, dtype=np.int32), widths)
    heights = np.zeros(count, np.int64)
    _list_rows(pattern, of_column, parent, np.full(count, -1), heights, np.empty(1, np.int32))
    pointers = np.concatenate([[0], np.cumsum(heights)])
    rows = np.empty(pointers[-1], np.int32)
    _list_rows(pattern, of_column, parent, np.full(count, -1), pointers[:-1].copy(), rows)
    ends = np.cumsum(heights * widths)
    lowest = np.arange(count)
    np.minimum.at(lowest, parent[parent >= 0], np.flatnonzero(parent >= 0))
    while not np.array_equal(lowest, deeper := lowest[lowest]):  # from the first child, by doubling
        lowest = deeper
    return Supernodes(first, pointers, rows, ends[-1] - ends, parent, lowest, of_column)
