"""A graph of about half the size, whose nodes are pairs of strongly linked ones, after Karypis and Kumar (1998).

A link's *strength* is the number of the finest graph's links that it stands for.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmincos.factors.dissection.graphs import WeightedGraph
from dmincos.kernels.compiling import compiled
from dmincos.kernels.dense.addresses import at

_MOST_SINGLE = 0.25  # the share of nodes without a partner, from which those with a common neighbour are paired


class Coarse(NamedTuple):
    graph: WeightedGraph
    strengths: np.ndarray
    pair_of: np.ndarray  # each node of the finer graph


@compiled
def _match(graph: WeightedGraph, strengths: np.ndarray, visits: np.ndarray, heaviest: int, work: np.ndarray) -> None:
    """Give each node a partner, which may be itself. No pair weighs more than `heaviest`."""
    pointers, neighbours, weights = at(graph.pointers, 0), at(graph.neighbours, 0), at(graph.weights, 0)
    strength, partner, waiting, n, single = at(strengths, 0), at(work[0], 0), at(work[1], 0), len(visits), 0
    for k in range(n):
        i = visits[k]
        if partner[i] < 0:
            best, strongest, room = i, 0, heaviest - weights[i]
            for link in range(pointers[i], pointers[i + 1]):
                j = neighbours[link]
                offered = strength[link] * ((partner[j] < 0) & (weights[j] <= room))
                best, strongest = j if offered > strongest else best, max(offered, strongest)
            partner[i], partner[best], single = best, i, single + (best == i)
    # Else the leaves around a hub would join it only one at a time.
    for i in range(n if single > _MOST_SINGLE * n else 0):
        if partner[i] == i and 2 * weights[i] <= heaviest:
            hub, strongest = n, 0
            for link in range(pointers[i], pointers[i + 1]):
                if strength[link] > strongest:
                    hub, strongest = neighbours[link], strength[link]
            other, waiting[hub] = waiting[hub], i
            if other >= 0:
                partner[i], partner[other], waiting[hub] = other, i, -1


@compiled
def _contract(graph: WeightedGraph, strengths: np.ndarray, work: np.ndarray, out: Coarse) -> int:
    pointers, neighbours, strength = at(graph.pointers, 0), at(graph.neighbours, 0), at(strengths, 0)
    partner, last_link, pair_of = at(work[0], 0), at(work[1], 0), at(out.pair_of, 0)
    kept, summed, n, count, used = at(out.graph.neighbours, 0), at(out.strengths, 0), len(out.pair_of), 0, 0
    for i in range(n):
        if partner[i] >= i:
            pair_of[i], pair_of[partner[i]], last_link[count], count = count, count, -1, count + 1
    for i in range(n):
        if partner[i] < i:
            continue
        pair, first, weight = pair_of[i], used, 0
        for k in range(1 + (partner[i] > i)):
            member = partner[i] if k else i
            weight += graph.weights[member]
            for link in range(pointers[member], pointers[member + 1]):
                other = pair_of[neighbours[link]]
                is_new = last_link[other] < first
                place, summed[used] = used if is_new else last_link[other], 0
                kept[place], summed[place] = other, summed[place] + strength[link]
                last_link[other] = -1 if other == pair else place
                used += is_new & (other != pair)
        out.graph.pointers[pair + 1], out.graph.weights[pair] = used, weight
    return count


def coarsened(graph: WeightedGraph, strengths: np.ndarray, visits: np.ndarray, heaviest: int) -> Coarse:
    """The nodes choose their partners in the order of `visits`."""
    work, links = np.full((2, graph.n + 1), -1, np.int32), len(strengths)
    _match(graph, strengths, visits, heaviest, work)
    out = Coarse(WeightedGraph.with_room(graph.n, links), np.empty(links + 1, np.int32), np.empty(graph.n, np.int32))
    coarse = out.graph.trimmed(_contract(graph, strengths, work, out))
    return Coarse(coarse, out.strengths[: len(coarse.neighbours)], out.pair_of)
