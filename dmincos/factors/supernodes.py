"""Supernodes: groups of consecutive columns of the factor that are stored with the same rows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dmincos.factors.elimination_tree import Tree
from dmincos.kernels.compiling import compiled

_WIDEST = 384
_BATCH = 5 * 10**9  # operations
# A supernode joins its parent for this many stored zeros, plus this share of its rows.
_FREE_ZEROS, _ZEROS_PER_ROW = 6, 0.5


class Supernodes(NamedTuple):
    """Supernode s has the columns from `first[s]`, and the rows `rows[pointers[s]:pointers[s + 1]]`, its own first.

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


class Fronts(NamedTuple):
    """Who works on each supernode, and where the square block for its rows below lies in the arena.

    The last owner has the top of the tree. The others have whole subtrees, and run side by side.
    """

    owner: np.ndarray
    place: np.ndarray
    child: np.ndarray
    sibling: np.ndarray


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


def grouped(tree: Tree) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The final order of the unknowns, each supernode's first column (and then n), and its parent."""
    n = len(tree.order)
    work = np.zeros((3, n), np.int64)
    _group(tree.parent, tree.counts, float(_FREE_ZEROS), _ZEROS_PER_ROW, work)
    leader, widths = work[0], work[1]
    leaders = np.flatnonzero(leader == np.arange(n))
    widths = widths[leaders]
    pieces = -(-widths // _WIDEST)  # a wide group becomes a chain, and its children feed the first piece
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
    pointers: np.ndarray,
    columns: np.ndarray,
    of_column: np.ndarray,
    parent: np.ndarray,
    visited: np.ndarray,
    cursor: np.ndarray,
    rows: np.ndarray,
) -> None:
    """Append each row, in order, to the supernodes between its entries and its own. With no `rows`, only count."""
    for i in range(len(of_column)):
        for at in range(pointers[i], pointers[i + 1]):
            s = of_column[columns[at]]
            while s <= of_column[i] and visited[s] != i:
                if len(rows):
                    rows[cursor[s]] = i
                visited[s], cursor[s] = i, cursor[s] + 1
                s = parent[s] if s < of_column[i] else s


def supernodes_of(ordered: sp.csr_array, first: np.ndarray, parent: np.ndarray) -> Supernodes:
    """`ordered` is the matrix in the final order, with its whole diagonal."""
    count, widths = len(parent), np.diff(first)
    of_column = np.repeat(np.arange(count, dtype=np.int32), widths)
    pattern = ordered.indptr.astype(np.int64), ordered.indices.astype(np.int32, copy=False), of_column, parent
    heights = np.zeros(count, np.int64)
    _list_rows(*pattern, np.full(count, -1), heights, np.empty(0, np.int32))
    pointers = np.concatenate([[0], np.cumsum(heights)])
    rows = np.empty(pointers[-1], np.int32)
    _list_rows(*pattern, np.full(count, -1), pointers[:-1].copy(), rows)
    ends = np.cumsum(heights * widths)
    lowest = np.arange(count)
    np.minimum.at(lowest, parent[parent >= 0], np.flatnonzero(parent >= 0))
    while not np.array_equal(lowest, deeper := lowest[lowest]):  # from the first child, by doubling
        lowest = deeper
    return Supernodes(first, pointers, rows, ends[-1] - ends, parent, lowest, of_column)


@compiled
def _share_out(parent: np.ndarray, work: np.ndarray, size: np.ndarray, out: np.ndarray, peaks: np.ndarray) -> None:
    """Blocks are stacked by owner and by the parity of their depth, so a parent never covers its children."""
    owner, place, child, sibling, stack, below = out[0], out[1], out[2], out[3], out[4], out[5]
    threads, total = peaks.shape[1] // 2 - 1, 0
    for s in range(len(parent)):
        total, below[s], child[s] = total + work[s], below[s] + work[s], -1
        if parent[s] >= 0:
            below[parent[s]] += below[s]
    limit, shared, passed = total // (6 * threads) if threads > 1 else total, 1, 0
    for s in range(len(parent)):
        shared += work[s] if below[s] <= limit else 0
    for s in range(len(parent) - 1, -1, -1):
        above = parent[s]
        if below[s] > limit:
            owner[s] = threads
        elif above >= 0 and owner[above] < threads:
            owner[s] = owner[above]
        else:
            owner[s], passed = (passed + below[s] // 2) * threads // shared, passed + below[s]
        stack[s] = 2 * owner[s] + (1 - stack[above] % 2 if above >= 0 else 0)
        if above >= 0:
            sibling[s], child[above] = child[above], s
    for s in range(len(parent)):
        place[s] = peaks[0, stack[s]]
        peaks[0, stack[s]] += size[s]
        peaks[1, stack[s]] = max(peaks[1, stack[s]], peaks[0, stack[s]])
        c = child[s]
        while c >= 0:
            peaks[0, stack[c]] -= size[c] if owner[c] == owner[s] else 0
            c = sibling[c]


def _work(widths: np.ndarray, heights: np.ndarray) -> np.ndarray:
    return (widths + 40) * heights**2 + 4000


def batches(nodes: Supernodes, chosen: np.ndarray) -> list[np.ndarray]:
    """The chosen supernodes, in runs that are short enough for a call to be interrupted between them."""
    done = np.cumsum(_work(nodes.widths[chosen], nodes.heights[chosen]))
    return np.split(chosen, 1 + np.flatnonzero(np.diff(done // _BATCH)))


def fronts_of(nodes: Supernodes, threads: int) -> tuple[Fronts, int, float]:
    """Also the arena's length, and the operations at the top of the tree."""
    widths, heights = nodes.widths, nodes.heights
    work = _work(widths, heights)
    out, peaks = np.zeros((6, len(work)), np.int64), np.zeros((2, 2 * threads + 2), np.int64)
    _share_out(nodes.parent, work, (heights - widths) ** 2, out, peaks)
    out[1] += (np.cumsum(peaks[1]) - peaks[1])[out[4]]
    return Fronts(*out[:4]), int(peaks[1].sum()), float(work[out[0] == threads].sum())
