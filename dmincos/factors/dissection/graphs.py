"""Graphs whose nodes have weights: their subgraphs, and their nodes in order of distance."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmincos.kernels.compiling import compiled
from dmincos.kernels.dense.addresses import at


class WeightedGraph(NamedTuple):
    """A symmetric graph without loops. Node i stands for `weights[i]` unknowns."""

    pointers: np.ndarray
    neighbours: np.ndarray
    weights: np.ndarray

    @classmethod
    def with_room(cls, nodes: int, links: int) -> WeightedGraph:
        """An empty graph for a kernel to fill. It may write one link more than it keeps."""
        return cls(np.zeros(nodes + 1, np.int64), np.empty(links + 1, np.int32), np.empty(nodes, np.int32))

    @property
    def n(self) -> int:
        return len(self.weights)

    def trimmed(self, n: int) -> WeightedGraph:
        return WeightedGraph(self.pointers[: n + 1], self.neighbours[: self.pointers[n]], self.weights[:n])


@compiled
def _search(graph: WeightedGraph, first: int, order: np.ndarray, levels: np.ndarray) -> None:
    pointers, neighbours, level = at(graph.pointers, 0), at(graph.neighbours, 0), at(levels, 0)
    order[0], level[first], count, unseen = first, 0, 1, 0
    for head in range(len(order)):
        if head == count:
            while level[unseen] >= 0:
                unseen += 1
            order[count], level[unseen], count = unseen, level[order[head - 1]] + 1, count + 1
        i = order[head]
        for link in range(pointers[i], pointers[i + 1]):
            j = neighbours[link]
            if level[j] < 0:
                order[count], level[j], count = j, level[i] + 1, count + 1


def breadth_first(graph: WeightedGraph, first: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes in order of their distance from the first, and each one's level. Other components follow on."""
    _search(graph, first, order := np.empty(graph.n, np.int32), levels := np.full(graph.n, -1, np.int32))
    return order, levels


@compiled
def _induce(graph: WeightedGraph, nodes: np.ndarray, count: int, places: np.ndarray, out: WeightedGraph) -> int:
    """List the links among the first `count` nodes. If `nodes` has room for more, their neighbours join them."""
    pointers, neighbours, place = at(graph.pointers, 0), at(graph.neighbours, 0), at(places, 0)
    kept, inviting, used, k = at(out.neighbours, 0), count if len(nodes) > count else 0, 0, 0
    while k < count:
        for link in range(pointers[nodes[k]], pointers[nodes[k] + 1]):
            j = neighbours[link]
            if k < inviting and place[j] < 0:
                nodes[count], place[j], count = j, count, count + 1
            kept[used] = place[j]
            used += place[j] >= 0
        out.weights[k], out.pointers[k + 1], k = graph.weights[nodes[k]], used, k + 1
    return count


def subgraph(graph: WeightedGraph, members: np.ndarray, *, with_halo: bool = False) -> WeightedGraph:
    """The graph of the members, in their order; and after them, `with_halo`, of their other neighbours."""
    nodes, places = np.empty(graph.n if with_halo else len(members), np.int32), np.full(graph.n, -1, np.int32)
    nodes[: len(members)], places[members] = members, np.arange(len(members), dtype=np.int32)
    out = WeightedGraph.with_room(len(nodes), len(graph.neighbours))
    return out.trimmed(_induce(graph, nodes, len(members), places, out))
