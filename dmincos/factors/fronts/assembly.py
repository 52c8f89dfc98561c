"""Where the matrix's entries, and each child's rows below, lie in a front."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmincos.factors.fronts.sharing import Sharing
from dmincos.factors.supernodes import Supernodes
from dmincos.kernels.compiling import compiled, inlined
from dmincos.kernels.dense.addresses import LANES, Address, at


class Assembly(NamedTuple):
    """The first three are the matrix's lower triangle, by columns. The others run beside `Supernodes.rows`."""

    pointers: np.ndarray
    rows: np.ndarray  # counted within the front
    sources: np.ndarray  # among the matrix's entries
    places: np.ndarray  # of a row below, in the parent's front
    lanes: np.ndarray  # which of the LANES rows from there on are the child's

    @classmethod
    def of(
        cls, nodes: Supernodes, sharing: Sharing, pattern: tuple[np.ndarray, np.ndarray, np.ndarray], height: int
    ) -> Assembly:
        """The assembly for these supernodes.

        `pattern` has the pointers, columns and sources of the matrix in the order of elimination.
        """
        pointers, columns, sources = pattern
        size, count = len(columns), len(nodes.rows)
        lower = np.empty(len(pointers), np.int64), np.empty(size, np.int32), np.empty(size, sources.dtype)
        made = cls(*lower, np.empty(count, np.int32), np.empty(count, np.uint8))
        _locate(nodes, sharing, pattern, np.empty(height, np.int32), made)
        used = made.pointers[-1]
        return made._replace(rows=made.rows[:used].copy(), sources=made.sources[:used].copy())


Skeleton = tuple[Supernodes, Sharing, Assembly]


@compiled
def _locate(
    nodes: Supernodes,
    sharing: Sharing,
    pattern: tuple[np.ndarray, np.ndarray, np.ndarray],
    numbering: np.ndarray,
    out: Assembly,
) -> None:
    (pointers, columns, sources), rows, local = pattern, at(nodes.rows, 0), at(numbering, 0)
    columns, sources, places, lanes = at(columns, 0), at(sources, 0), at(out.places, 0), at(out.lanes, 0)
    own_rows, own_sources, used, out.pointers[0] = at(out.rows, 0), at(out.sources, 0), 0, 0
    for s in range(len(nodes.parent)):
        for k in range(nodes.pointers[s], nodes.pointers[s + 1]):
            local[rows[k]] = k - nodes.pointers[s]
        for j in range(nodes.first[s], nodes.first[s + 1]):
            for k in range(pointers[j], pointers[j + 1]):
                own_rows[used], own_sources[used] = local[columns[k]], sources[k]
                used += columns[k] >= j
            out.pointers[j + 1] = used
        child = sharing.child[s]
        while child >= 0:
            first, later, taken = nodes.pointers[child] + nodes.first[child + 1] - nodes.first[child], 2**31, 0
            for k in range(nodes.pointers[child + 1] - 1, first - 1, -1):
                places[k] = place = local[rows[k]]
                lanes[k] = taken = (taken << min(later - place, LANES) | 1) & (2**LANES - 1)
                later = place
            child = sharing.sibling[child]


@inlined
def child_rows(nodes: Supernodes, assembly: Assembly, child: int) -> tuple[Address, Address, int]:
    """The places and lanes of its rows below, and their count."""
    first, pointers = at(nodes.first, child), at(nodes.pointers, child)
    start = pointers[0] + first[1] - first[0]
    return at(assembly.places, start), at(assembly.lanes, start), pointers[1] - start


@inlined
def first_from(places: Address, count: int, least: int) -> int:
    """The first of the sorted places that is at least `least`, or else their count."""
    low = 0
    while count > 0 and places[low] < least:
        half = (count + 1) >> 1
        is_later = places[low + half - 1] < least
        low, count = low + (half if is_later else 0), count - half if is_later else half - 1
    return low


@inlined
def leading_run(lanes: int) -> int:
    """Those of the lanes that are consecutive from the first."""
    return lanes & ~(lanes + 1)
