"""What all the matrices of one pattern share, when they are factored one after another."""

from __future__ import annotations

from typing import NamedTuple

from dmincos.factors.base import Analysis
from dmincos.factors.dense import DenseAnalysis
from dmincos.factors.pattern import Mirror, Pattern
from dmincos.operators.local import ALWAYS_DENSE, DENSE_ABOVE

_MOST_MIRRORED = 10**7  # entries, beyond which checking them takes no time beside factoring


class Template(NamedTuple):
    analysis: Analysis | None
    pattern: Pattern | None  # where entries may be stored, unless that is everywhere
    mirror: Mirror | None = None  # the pattern's, which makes a loop's checks quicker

    @classmethod
    def of(cls, pattern: Pattern, analysis: Analysis | None = None) -> Template:
        """The template for a symmetric pattern with its whole diagonal. `analysis` is a sparse one, if it has one.

        A loop repays loading the sparse kernels, so they also take the small matrices that one call leaves to LAPACK.
        """
        if not analysis and pattern.n > ALWAYS_DENSE and pattern.size > DENSE_ABOVE * pattern.n**2:
            return cls(DenseAnalysis(pattern.n), pattern)
        from dmincos.factors.ordering import SparseAnalysis  # importing Numba takes a noticeable time

        analysis = (analysis or SparseAnalysis.of(pattern)).for_refactoring()
        return cls(analysis, pattern, pattern.mirror() if pattern.size < _MOST_MIRRORED else None)
