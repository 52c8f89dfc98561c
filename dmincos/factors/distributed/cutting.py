"""From a supernodal tree to its `Cut`."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from dmincos.factors.distributed.cut import (
    Bundle,
    Corners,
    Cut,
    Front,
    Overlap,
    Piece,
    descendants,
    groups,
    ranges,
    work_of,
)
from dmincos.factors.layout import Layout
from dmincos.factors.supernodes import Supernodes

_HANDING_UP = 200  # operations that take as long as it does to hand one number of a square to a parent
_MOST_ABOVE = 100_000  # supernodes. A tree with more is mostly one long path, which workers cannot share


def _summed_over_subtrees(nodes: Supernodes, values: np.ndarray) -> np.ndarray:
    running = np.append(0, np.cumsum(values))
    return running[1:] - running[nodes.lowest]


def _weights(layout: Layout) -> np.ndarray:
    """Each supernode's memory, in numbers.

    A tiny supernode's indices and entries of A, with the task's copies of them, outweigh its factor.
    """
    nodes = layout.nodes
    return nodes.widths * (nodes.heights + 10) + nodes.heights + 2 * np.diff(layout.pointers[nodes.first]) + 30


def _merged(nodes: Supernodes, above: np.ndarray) -> dict[int, list[int]]:
    """The supernodes of each front, by its last. A child joins its parent if its zeros cost less than handing up."""
    members: dict[int, list[int]] = {}
    waiting: dict[int, list[tuple[int, int, int]]] = defaultdict(list)
    for s, c, m, parent in zip(
        *(each.tolist() for each in (above, *(a[above] for a in (nodes.widths, nodes.heights, nodes.parent))))
    ):
        members[s] = [s]
        for child, width, rest in sorted(waiting.pop(s, ()), key=lambda each: -each[2]):
            if width * ((m + width / 2) ** 2 - (rest + width / 2) ** 2) <= _HANDING_UP * rest**2:
                members[child] += members[s]
                members[s], c, m = members.pop(child), c + width, m + width
        waiting[parent].append((s, c, m - c))
    return members


def _rows_below(nodes: Supernodes, chosen: np.ndarray) -> np.ndarray:
    own = nodes.first[chosen + 1] - nodes.first[chosen]
    return nodes.rows[ranges(nodes.pointers[chosen] + own, nodes.pointers[chosen + 1])]


def _columns(nodes: Supernodes, chosen: np.ndarray) -> np.ndarray:
    return ranges(nodes.first[chosen], nodes.first[chosen + 1])


def _by_tile_above(parent: Front, rows: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    places = parent.rows.searchsorted(rows)
    for above, members in groups(parent.edges.searchsorted(places, "right") - 1):
        yield above, places[members] - parent.edges[above]


def _front(own: np.ndarray, rest: np.ndarray, parent: Front | None, tile: int) -> Front:
    """The rest is cut only where the parent's tiles are, so each of those takes from one tile of this front."""
    count = -(-len(own) // tile)
    sizes, overlaps = np.diff(np.arange(count + 1) * len(own) // count).tolist(), list[Overlap]()
    for above, places in _by_tile_above(parent, rest) if parent else ():
        if not overlaps or sizes[-1] + len(places) > tile:
            sizes.append(0)
        overlaps.append(Overlap(len(sizes) - 1, slice(sizes[-1], sizes[-1] + len(places)), above, places))
        sizes[-1] += len(places)
    rows = np.concatenate([own, rest])
    return Front(rows, np.cumsum([0, *sizes]), count, np.tri(len(sizes), dtype=bool), overlaps=overlaps)


def _shares(corners: Corners, parent: Front) -> dict[tuple[int, int], int]:
    tiles = parent.edges.searchsorted(corners.places, "right") - 1
    counts = sp.csr_array(
        (np.ones(len(tiles), np.int64), tiles, corners.pointers.copy()), (len(corners.pointers) - 1, parent.count)
    )
    pairs = np.tril((counts.T @ counts).toarray())
    np.fill_diagonal(pairs, (pairs.diagonal() + counts.sum(axis=0)) // 2)
    return {(i, j): int(pairs[i, j]) for j, i in np.argwhere(pairs.T).tolist()}


def _bundle(nodes: Supernodes, roots: np.ndarray, parent: Front | None) -> Bundle:
    members, below = ranges(nodes.lowest[roots], roots + 1), _rows_below(nodes, roots)
    widths, heights = (each[members + 1] - each[members] for each in (nodes.first, nodes.pointers))
    rests = (heights - widths)[members.searchsorted(roots)]
    corners = Corners(np.append(0, np.cumsum(rests)), parent.rows.searchsorted(below) if parent else np.empty(0, int))
    flops = float((heights.astype(float) ** 3 - (heights - widths).astype(float) ** 3).sum() / 3)
    bundle = Bundle(members, _columns(nodes, members), np.unique(below), corners, int(widths @ heights), flops)
    if parent:
        bundle.shares, first = _shares(corners, parent), len(bundle.own)
        for above, places in _by_tile_above(parent, bundle.boundary):
            bundle.overlaps.append(Overlap(0, slice(first, first := first + len(places)), above, places))
    return bundle


def _packed(roots: np.ndarray, sizes: np.ndarray, limit: float) -> Iterator[np.ndarray]:
    ends, first = np.cumsum(sizes[roots]), 0
    while first < len(roots):
        stop = max(first + 1, int(ends.searchsorted(ends[first] - sizes[roots[first]] + limit, "right")))
        yield roots[first:stop]
        first = stop


def cut_of(layout: Layout, limit: float, tile: int) -> Cut | None:
    """A bundle, with what it hands up, has at most `limit` numbers. Nothing, if the tree is too deep to cut."""
    nodes = layout.nodes
    sizes = _summed_over_subtrees(nodes, _weights(layout)) + nodes.heights**2
    is_above = _summed_over_subtrees(nodes, sizes > limit) > 0
    if is_above.sum() > _MOST_ABOVE:
        return None
    members, fronts = _merged(nodes, np.flatnonzero(is_above)), dict[int, Front]()
    last_of = np.full(len(is_above) + 1, -1)  # for each supernode above the cut, and at −1 for none
    for last in sorted(members, reverse=True):
        last_of[members[last]], parent = last, fronts.get(int(last_of[nodes.parent[last]]))
        own = _columns(nodes, np.sort(members[last]))
        fronts[last] = _front(own, _rows_below(nodes, np.array([last])), parent, tile)
        if parent:
            parent.children.append(fronts[last])

    roots, tops = np.flatnonzero(~is_above & np.append(is_above, True)[nodes.parent]), list[Piece]()
    for last, chosen in groups(last_of[nodes.parent[roots]]):
        front = fronts.get(last)
        bundles = [_bundle(nodes, each, front) for each in _packed(roots[chosen], sizes, limit)]
        (front.bundles if front else tops).extend(bundles)
    for last, front in sorted(fronts.items()):
        front.children.sort(key=lambda child: -child.work)  # the heavier first, while nothing else waits in memory
        front.work = work_of(front) + sum(piece.work for piece in front.below)
        tops += [front] if nodes.parent[last] < 0 else []
    pieces = list(descendants(tops))[::-1]
    return Cut(layout.order, layout.position, pieces, tile)
