"""Two searches for a small separator between sides of about equal weight. Each depends on the graph alone."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dmincos import interrupts
from dmincos.factors.dissection.coarsening import coarsened
from dmincos.factors.dissection.graphs import WeightedGraph, breadth_first
from dmincos.factors.dissection.moves import SEPARATOR, improve

_COARSEST = 200  # nodes, at which coarsening ends
_STARTS = 4  # first separators that are tried on the coarsest graph
_BRANCHING = 30  # the factor by which a large graph shrinks, before it is coarsened further in several ways
_BRANCHES = 3
_LARGE = 5000  # nodes


class Separation(NamedTuple):
    cost: float
    sides: np.ndarray  # for each node: 0, 1 or SEPARATOR


Search = Callable[[WeightedGraph], Separation]


def _best(found: list[Separation]) -> Separation:
    return min(found, key=lambda each: each.cost)


def _halfway_from(graph: WeightedGraph, first: int) -> Separation:
    levels = breadth_first(graph, first)[1]
    reached = np.bincount(levels, graph.weights).cumsum()
    middle = reached.searchsorted(reached[-1] / 2)
    sides = (levels > middle).view(np.uint8)
    sides[levels == middle] = SEPARATOR
    return Separation(improve(graph, sides), sides)


def by_levels(graph: WeightedGraph) -> Separation:
    """The nodes that lie halfway from a remote one. On a grid, that is a diagonal plane, which coarsening misses."""
    return _halfway_from(graph, int(breadth_first(graph, graph.n - 1)[0][-1]))


def by_coarsening(graph: WeightedGraph) -> Separation:
    """A separator of the coarsest graph, improved on each finer one."""
    rng, heaviest = np.random.default_rng(graph.n), int(1.5 * graph.weights.sum() / _COARSEST) + 1

    def found(graph: WeightedGraph, strengths: np.ndarray, branching: int) -> Separation:
        interrupts.check()
        if graph.n <= branching:
            return _best([found(graph, strengths, 0) for _ in range(_BRANCHES)])
        if graph.n > _COARSEST:
            visits = np.arange(graph.n) if branching else rng.permutation(graph.n)  # the first keeps to the cache
            coarse = coarsened(graph, strengths, visits, heaviest)
            if coarse.graph.n < 0.9 * graph.n:
                sides = found(coarse.graph, coarse.strengths, branching).sides.take(coarse.pair_of)
                return Separation(improve(graph, sides), sides)
        return _best([_halfway_from(graph, first) for first in rng.integers(graph.n, size=_STARTS).tolist()])

    return found(graph, np.ones(len(graph.neighbours), np.int32), graph.n // _BRANCHING if graph.n > _LARGE else 0)
