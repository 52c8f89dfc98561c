"""What a large sparse factor will cost, projected from the factors of two small parts of its graph.

Ordering a matrix of millions takes minutes, and is wasted if the factor is then far too large or too slow.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dmincos.factors.base import SECONDS_PER_FLOP
from dmincos.factors.ordering import SparseAnalysis
from dmincos.factors.pattern import Pattern
from dmincos.kernels.polynomials.groups import grouped_order

_LARGER_PART, _SMALLER_PART = 1 / 16, 1 / 4  # of the whole, and of the larger one
_MOST_UNKNOWNS = 120_000  # in a part
# The powers of n by which a 3-D mesh's factor grows, under nested dissection. No faster growth is projected.
_OF_NONZEROS, _OF_FLOPS = 4 / 3, 2


class Projection(NamedTuple):
    """Estimates from below, in most cases."""

    nonzeros: float
    flops: float

    @property
    def factoring_seconds(self) -> float:
        return 1.5 * SECONDS_PER_FLOP * self.flops


def _analysis_of_part(matrix: sp.csr_array, unknowns: np.ndarray) -> SparseAnalysis:
    return SparseAnalysis.of(Pattern.of(matrix[unknowns][:, unknowns].sorted_indices()).mirrored())


def projected(matrix: sp.csr_array) -> Projection:
    """The parts are connected, as far as the graph is."""
    n = matrix.shape[0]
    count = math.ceil(min(_LARGER_PART * n, _MOST_UNKNOWNS))
    unknowns = grouped_order(matrix.indptr, matrix.indices, count, count)
    small, large = (
        _analysis_of_part(matrix, np.sort(unknowns[:size])) for size in (math.ceil(_SMALLER_PART * count), count)
    )

    def extrapolated(first: float, second: float, most: float) -> float:
        return second * (n / count) ** min(max(math.log(first / second) / math.log(_SMALLER_PART), 1), most)

    return Projection(
        extrapolated(small.nonzeros, large.nonzeros, _OF_NONZEROS), extrapolated(small.flops, large.flops, _OF_FLOPS)
    )
