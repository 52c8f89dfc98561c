"""The recipe for a sparse factor: an order of elimination, and what the counts say it will cost."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from dmincos.factors.base import SECONDS_PER_FLOP, Recipe
from dmincos.factors.elimination_tree import Graph, elimination_tree
from dmincos.factors.minimum_degree import minimum_degree
from dmincos.factors.supernodal import SupernodalFactor

_DISSECTION_SECONDS = 2.5e-6, 2.5e-7  # for each unknown and each link
_DISSECTION_GAIN = 0.3  # the share of the work that it is expected to save


def graph_of(matrix: sp.csr_array) -> Graph:
    """For a matrix whose pattern is symmetric and includes the diagonal."""
    n = matrix.shape[0]
    is_link = matrix.indices != np.repeat(np.arange(n, dtype=matrix.indices.dtype), np.diff(matrix.indptr))
    return Graph(matrix.indptr - np.arange(n + 1, dtype=np.int64), matrix.indices[is_link].astype(np.int32, copy=False))


def nested_dissection(graph: Graph) -> np.ndarray | None:
    """METIS's order, where it is installed and the graph has links."""
    try:
        import pymetis
    except ImportError:
        return None
    if not len(graph.neighbours):
        return None
    index = pymetis.zero_copy_dtype()
    adjacency = pymetis.CSRAdjacency(graph.pointers.astype(index), graph.neighbours.astype(index))
    return np.asarray(pymetis.nested_dissection(adjacency)[0], np.int64)


class SparseRecipe(Recipe):
    uses_blas = False

    def __init__(self, matrix: sp.csr_array, graph: Graph, order: np.ndarray, ordering: str) -> None:
        self.tree, self.ordering, self.n = elimination_tree(graph, order), ordering, len(order)
        self.matrix = matrix
        counts = self.tree.counts.astype(float)
        self.nonzeros, self.flops = float(counts.sum()), float(np.square(counts).sum())
        self.nbytes = 10 * self.nonzeros + 24 * float(counts.max()) ** 2 + 100 * self.n

    @property
    def factoring_seconds(self) -> float:
        return 1.5 * SECONDS_PER_FLOP * self.flops + 1.5e-8 * self.nonzeros + 2e-7 * self.n

    @property
    def column_seconds(self) -> float:
        return 4.5e-11 * self.nonzeros + 3e-10 * self.n

    def factor(self, boost: np.ndarray, threads: int) -> SupernodalFactor:
        return SupernodalFactor(self.tree, self.matrix, boost, threads if self.factoring_seconds > 0.004 else 1)

    def refined(self, seconds: Callable[[Recipe], float]) -> Recipe:
        """Try nested dissection too, if it should repay its time."""
        if _DISSECTION_GAIN * seconds(self) < np.dot(_DISSECTION_SECONDS, (self.n, self.matrix.nnz - self.n)):
            return self
        order = nested_dissection(graph := graph_of(self.matrix))
        if order is None:
            return self
        return min(self, SparseRecipe(self.matrix, graph, order, "nested dissection"), key=seconds)


def sparse_recipe(matrix: sp.csr_array) -> SparseRecipe:
    graph = graph_of(matrix)
    return SparseRecipe(matrix, graph, minimum_degree(*graph), "minimum degree")
