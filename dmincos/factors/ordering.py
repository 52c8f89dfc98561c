"""The analysis of a sparse pattern: an order of elimination, and what the counts say that its factor will cost."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from dmincos.caching import cached_property
from dmincos.factors.base import SECONDS_PER_FLOP, Analysis
from dmincos.factors.dissection.parts import OrderOf, nested_dissection
from dmincos.factors.elimination_tree import Graph, Tree, elimination_tree
from dmincos.factors.fronts.sharing import Shares
from dmincos.factors.fronts.structure import Structure
from dmincos.factors.layout import Layout
from dmincos.factors.minimum_degree import minimum_degree
from dmincos.factors.pattern import Pattern
from dmincos.factors.supernodal import SupernodalFactor
from dmincos.factors.supernodes import grouped

logger = logging.getLogger("dmincos")

_DISSECTION_SECONDS = 0.04, 2.5e-6, 2.5e-7  # to start, and for each unknown and each link
_DISSECTION_GAIN = 0.3  # the share of the work that it is expected to save

Partition = tuple[np.ndarray, np.ndarray, np.ndarray]  # as `grouped` returns it


def graph_of(pattern: Pattern) -> Graph:
    """The graph of a pattern that is symmetric and includes the diagonal."""
    neighbours = pattern.columns[pattern.columns != pattern.rows].astype(np.int32, copy=False)
    return Graph(pattern.pointers - np.arange(pattern.n + 1, dtype=np.int64), neighbours)


def dissection_seconds(n: int, entries: int) -> float:
    """The estimated time for nested dissection on one core."""
    return sum(rate * count for rate, count in zip(_DISSECTION_SECONDS, (1, n, entries - n)))


@dataclass(frozen=True, eq=False)
class SparseAnalysis(Analysis):
    """The layout is made only for an analysis that is used, unless a stored factor fixes its `partition`."""

    pattern: Pattern
    tree: Tree
    ordering: str
    partition: Partition | None = None
    has_beaten_dissection: bool = False
    uses_blas = False

    @classmethod
    def of(cls, pattern: Pattern) -> SparseAnalysis:
        logger.debug("analysis: minimum degree")
        graph = graph_of(pattern)
        return cls(pattern, elimination_tree(graph, minimum_degree(*graph)), "minimum degree")

    @classmethod
    def by_dissection(cls, pattern: Pattern, order_of: OrderOf | None = None) -> SparseAnalysis:
        logger.debug("analysis: nested dissection")
        graph = graph_of(pattern)
        return cls(pattern, elimination_tree(graph, nested_dissection(graph, order_of)), "nested dissection")

    @classmethod
    def with_partition(cls, pattern: Pattern, partition: Partition, ordering: str) -> SparseAnalysis:
        return cls(pattern, elimination_tree(graph_of(pattern), partition[0]), ordering, partition)

    @property
    def n(self) -> int:  # type: ignore[override]
        return self.pattern.n

    @cached_property
    def layout(self) -> Layout:
        logger.debug("analysis: supernodes")
        return Layout.of(self.pattern, *(self.partition or grouped(self.tree)))

    @cached_property
    def nonzeros(self) -> float:
        return float(self.tree.counts.sum())

    @cached_property
    def flops(self) -> float:
        return float(np.square(self.tree.counts.astype(float)).sum())

    @property
    def nbytes(self) -> float:
        return 10 * self.nonzeros + 24 * float(self.tallest) ** 2 + 100 * self.pattern.n

    def peak_bytes(self, threads: int) -> float:
        layout = self.layout
        numbers = layout.size + Shares.of(layout.nodes, threads).scratch(layout.nodes)
        return 8 * numbers + 9 * len(layout.nodes.rows) + 24 * self.pattern.size + 100 * self.pattern.n

    @cached_property
    def tallest(self) -> int:
        return int(self.tree.counts.max())

    @cached_property
    def factoring_seconds(self) -> float:
        return 1.5 * SECONDS_PER_FLOP * self.flops + 1.5e-8 * self.nonzeros + 2e-7 * self.pattern.n

    @cached_property
    def column_seconds(self) -> float:
        return 4.5e-11 * self.nonzeros + 3e-10 * self.pattern.n

    @cached_property
    def _structures(self) -> dict[int, Structure]:
        return {}

    def structure(self, threads: int) -> Structure:
        if threads not in self._structures:
            layout = self.layout
            pattern = layout.pointers, layout.columns, layout.sources
            self._structures[threads] = Structure(layout.nodes, pattern, self.n, threads)
        return self._structures[threads]

    def factor(
        self, matrix: sp.csr_array, diagonal_shift: np.ndarray, threads: int, *, whole: bool = False
    ) -> SupernodalFactor:
        return SupernodalFactor(self.layout, self.structure, threads, self.pattern.values_of(matrix), diagonal_shift)

    def restored(self, matrix: sp.csr_array, values: np.ndarray) -> SupernodalFactor:
        """The matrix's factor, from the numbers that it had."""
        return SupernodalFactor(self.layout, self.structure, None, self.pattern.values_of(matrix), values=values)

    def may_gain_by_reordering(self, seconds: Callable[[Analysis], float]) -> bool:
        if self.ordering != "minimum degree" or self.has_beaten_dissection:
            return False
        return _DISSECTION_GAIN * seconds(self) >= dissection_seconds(self.n, self.pattern.size)

    def reordered(self, seconds: Callable[[Analysis], float], order_of: OrderOf | None = None) -> Analysis:
        """Try nested dissection too, if it should repay its time."""
        if not self.may_gain_by_reordering(seconds):
            return self
        other = self.by_dissection(self.pattern, order_of)
        return other if seconds(other) < seconds(self) else replace(self, has_beaten_dissection=True)
