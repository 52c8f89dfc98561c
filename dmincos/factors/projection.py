"""What a large sparse factor will cost, projected from the factors of two small parts of its graph.

Ordering a matrix of millions takes minutes, and is wasted if the factor is then far too large or too slow.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

from dmincos.factors.base import SECONDS_PER_FLOP
from dmincos.factors.ordering import SparseAnalysis, dissection_seconds
from dmincos.factors.pattern import Pattern

_LARGER_PART, _SMALLER_PART = 1 / 16, 1 / 4  # of the whole, and of the larger one
_MOST_UNKNOWNS = 120_000  # in a part
# Under nested dissection, a 3-D mesh's factor grows for each unknown by these powers of the size of its cross-section.
_OF_NONZEROS, _OF_FLOPS = 0.5, 1.5
_CLEAR_LEAD = 1.3  # of nested dissection over minimum degree, in operations


class Projection(NamedTuple):
    """About what the best ordering would give on a mesh. Where neighbourhoods grow faster, it is too low."""

    nonzeros: float
    flops: float
    sample: SparseAnalysis  # of the larger part

    @property
    def factoring_seconds(self) -> float:
        return 1.5 * SECONDS_PER_FLOP * self.flops

    def favours_dissection(self, n: int, entries: int) -> bool:
        """Whether nested dissection repays its time and wins even on the sample. Its lead grows with the size."""
        if self.factoring_seconds < dissection_seconds(n, entries):
            return False
        return _CLEAR_LEAD * SparseAnalysis.by_dissection(self.sample.pattern).flops < self.sample.flops


def _analysis_of_part(matrix: sp.csr_array, unknowns: np.ndarray) -> SparseAnalysis:
    return SparseAnalysis.of(Pattern.of(matrix[unknowns][:, unknowns].sorted_indices()).mirrored())


def projected(matrix: sp.csr_array) -> Projection:
    """The projection for the connected set around the middle unknown, which is the whole matrix in most cases."""
    order, parents = breadth_first_order(matrix, matrix.shape[0] // 2)
    count = math.ceil(min(_LARGER_PART * len(order), _MOST_UNKNOWNS))
    small, large = (
        _analysis_of_part(matrix, np.sort(order[:size])) for size in (math.ceil(_SMALLER_PART * count), count)
    )
    # The search's queue is a cross-section. That of a long thin body stops growing, and so does its factor's density.
    position = np.empty(len(parents), np.int64)
    position[order] = np.arange(len(order))
    queues = np.append(1, position[order[1:]] - position[parents[order[1:]]])
    growth = len(order) / count
    widening = min(queues.max() / queues[:count].max(), growth ** (2 / 3))

    def extrapolated(first: float, second: float, power: float) -> float:
        seen = growth ** max(math.log(first / second) / math.log(_SMALLER_PART), 1)
        return second * min(seen, growth * widening**power)

    nonzeros = extrapolated(small.nonzeros, large.nonzeros, _OF_NONZEROS)
    return Projection(nonzeros, extrapolated(small.flops, large.flops, _OF_FLOPS), large)
