"""The parts that separators leave of a graph. A part's order depends on nothing else, so any worker may find it."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dmincos import interrupts
from dmincos.factors.dissection.graphs import WeightedGraph, breadth_first, subgraph
from dmincos.factors.dissection.moves import SEPARATOR
from dmincos.factors.dissection.separators import Search, by_coarsening, by_levels
from dmincos.factors.elimination_tree import Graph
from dmincos.factors.minimum_degree import hubs_of, minimum_degree

_SMALLEST_LEAF = 120  # nodes
_SEARCHED_TWICE = 1 / 12  # of the whole. A smaller part makes only the search that did better above it


class Part(NamedTuple):
    """Some nodes of a graph. In `graph` they are followed by their *halo*: their neighbours in the separators."""

    graph: WeightedGraph
    nodes: np.ndarray  # by their numbers in the whole
    whole: int  # how many nodes that has
    search: Search = by_coarsening


class Split(NamedTuple):
    """A part's sides, if it has any, and the nodes that come after them."""

    sides: tuple[Part, ...]
    last: np.ndarray


OrderOf = Callable[[Part], np.ndarray]


def split(part: Part) -> Split:
    """The part, cut in two. One that is small, or has no separator, is put in order by minimum degree instead."""
    interrupts.check()
    graph, nodes, whole, search = part
    # A part that is smaller than a cross-section of the whole has too little of the work to repay a separator.
    if len(nodes) > max(whole ** (2 / 3) / 3, _SMALLEST_LEAF):
        own = subgraph(graph, np.arange(len(nodes))) if graph.n > len(nodes) else graph
        searches = (by_coarsening, by_levels) if len(nodes) > _SEARCHED_TWICE * whole else (search,)
        found = {each: each(own) for each in searches}
        search = min(found, key=lambda each: found[each].cost)
        sides = [np.flatnonzero(found[search].sides == side) for side in (0, 1)]
        if all(map(len, sides)):
            parts = (Part(subgraph(graph, side, with_halo=True), nodes[side], whole, search) for side in sides)
            return Split(tuple(parts), nodes[found[search].sides == SEPARATOR])
    return Split((), nodes[minimum_degree(graph.pointers, graph.neighbours, halo=graph.n - len(nodes))])


def ordered(part: Part) -> np.ndarray:
    """The part's nodes, in their order of elimination."""
    sides, last = split(part)
    return np.concatenate([*map(ordered, sides), last])


def _first_twins(graph: Graph) -> np.ndarray:
    """For each unknown, the first that has the same neighbours, counting itself: as those at one point of a mesh do.

    They are told by a hash. A collision could only make the order worse.
    """
    tags = np.random.default_rng(0).integers(2**63, size=len(graph.pointers) - 1, dtype=np.uint64)
    np.cumsum(running := np.append(tags[:1], tags.take(graph.neighbours)), out=running)
    kinds = np.unique(tags + np.diff(running[graph.pointers]), return_inverse=True)[1]
    np.minimum.at(first := np.full(len(tags), len(tags)), kinds, np.arange(len(tags)))
    return first[kinds]


def nested_dissection(graph: Graph, order_of: OrderOf | None = None) -> np.ndarray:
    """An elimination order. Twins stay together, and hubs come last. `order_of` may share out the work of `ordered`."""
    n, leader = len(graph.pointers) - 1, _first_twins(graph)
    weighted = WeightedGraph(*graph, np.bincount(leader[~hubs_of(graph.pointers)], minlength=n).astype(np.int32))
    nodes = breadth_first(weighted, 0)[0]  # in which neighbours lie close in memory
    nodes, rank = nodes[weighted.weights[nodes] > 0], np.full(n, n)
    rank[(order_of or ordered)(Part(subgraph(weighted, nodes), nodes, len(nodes)))] = np.arange(len(nodes))
    return np.sort(rank[leader] * n + np.arange(n)) % n  # a stable argsort, in a fifth of the time
