"""The root K′ of (A + U·W·Uᵀ)⁻¹, from the root K of A⁻¹.

With K·U·√|W| = Q·R and J the weights' signs, K·(A + U·W·Uᵀ)·Kᵀ = I + Q·R·J·Rᵀ·Qᵀ. If I + R·J·Rᵀ = C·Cᵀ, then
K′ = (I + Q·(C⁻¹ − I)·Qᵀ)·K. This is Woodbury's formula in a form that keeps a root, so that probes can measure K′ as
they do any factor.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from dmincos.bounds.factors import RecurrenceCheck
from dmincos.factors.base import Factor, Places, Selected
from dmincos.kernels.arrays import unit_columns
from dmincos.kernels.blas_threads import blas_for
from dmincos.operators.preconditioned import FactorSystem
from dmincos.operators.updated import Update
from dmincos.steps import ROUNDOFF, column_spans

_CANCELS = 1e3  # times an updated variance, from which its terms are too large for it to be summed from them
_MOST_SOLVED = 256  # such unknowns, whose columns are solved for instead
_SOLVED_AT_ONCE, _SUMMED_AT_ONCE, _TURNED_AT_ONCE = 32, 2**14, 2**10  # columns, entries and rows, which stay in cache


class Correction(NamedTuple):
    """I + Q·(C⁻¹ − I)·Qᵀ."""

    basis: np.ndarray  # Q
    inverse: np.ndarray  # C⁻¹

    @property
    def logdet(self) -> float:
        """What it adds to that of the matrix."""
        return -2 * float(np.log(self.inverse.diagonal()).sum())

    def apply(self, block: np.ndarray, *, is_transposed: bool = False) -> None:
        with blas_for(block.shape[1]):
            inner = self.basis.T @ block
            block += self.basis @ ((self.inverse.T if is_transposed else self.inverse) @ inner - inner)


class Whitened(NamedTuple):
    """An update as a factor sees it: I + R·J·Rᵀ, in the basis Q."""

    basis: np.ndarray
    core: np.ndarray

    @classmethod
    def by(cls, factor: Factor, update: Update) -> Whitened:
        image, roots = factor.solve_lower(update.dense_rows().T), np.sqrt(abs(update.weights))
        columns = np.empty(image.shape, order="F")
        for rows in column_spans(len(image), _TURNED_AT_ONCE):
            np.multiply(image[rows].T, roots[:, None], out=columns[rows].T)
        # Pivoting grades R, so that a large weight does not drown the small ones in the core.
        basis, upper, order = scipy.linalg.qr(
            columns, overwrite_a=True, mode="economic", pivoting=True, check_finite=False
        )
        return cls(basis, np.eye(len(upper)) + (upper * np.sign(update.weights)[order]) @ upper.T)

    def correction(self) -> Correction | None:
        """None, unless the core is definite."""
        try:
            lower = scipy.linalg.cholesky(self.core, lower=True)
        except ValueError:  # which covers NaN, and a pivot that is not positive
            return None
        return Correction(self.basis, scipy.linalg.solve_triangular(lower, np.eye(len(lower)), lower=True))


class UpdatedFactor(Factor):
    """The `base` system's factor, followed by each update's correction in turn."""

    def __init__(self, base: FactorSystem, corrections: tuple[Correction, ...]) -> None:
        self.base, self.corrections = base, corrections
        self.logdet = math.fsum([base.factor.logdet, *(each.logdet for each in corrections)])
        self.nonzeros = base.factor.nonzeros + sum(each.basis.size for each in corrections)

    def in_order(self, block: np.ndarray) -> np.ndarray:
        return self.base.factor.in_order(block)

    def solve_lower(self, block: np.ndarray) -> np.ndarray:
        image = self.base.factor.solve_lower(block)
        for each in self.corrections:
            each.apply(image)
        return image

    def solve_upper(self, block: np.ndarray) -> np.ndarray:
        block = np.array(block, np.float64)
        for each in reversed(self.corrections):
            each.apply(block, is_transposed=True)
        return self.base.factor.solve_upper(block)

    def _low_rank(self) -> tuple[np.ndarray, np.ndarray]:
        """F and H, for which K′ᵀK′ = KᵀK + H·Hᵀ − F·Fᵀ."""
        block, turned = np.hstack([each.basis for each in self.corrections]), []
        edges = np.cumsum([0, *(each.basis.shape[1] for each in self.corrections)])
        for each, end in zip(reversed(self.corrections), reversed(edges)):
            each.apply(block[:, end:], is_transposed=True)
        block = self.base.factor.solve_upper(block)
        for each, start, end in zip(self.corrections, edges, edges[1:]):
            turned.append(block[:, start:end] @ each.inverse.T)
        return block, np.hstack(turned)

    def selected(self, places: Places) -> Selected:
        found, (removed, added) = self.base.factor.selected(places), self._low_rank()
        (check := RecurrenceCheck(self.base, found, 0)).solve_lower(np.empty((self.base.n, 0)))
        values, (rows, columns, _) = found.values.copy(), places
        for span in column_spans(len(rows), _SUMMED_AT_ONCE):
            i, j = rows[span], columns[span]
            values[span] += np.vecdot(added[i], added[j]) - np.vecdot(removed[i], removed[j])
        gained, lost = np.vecdot(added, added), np.vecdot(removed, removed)
        diagonal = found.diagonal + gained - lost
        cancellation = np.where(diagonal > 0, (found.diagonal + gained + lost) / diagonal, math.inf)
        worst = np.argsort(-cancellation)[: min(np.count_nonzero(cancellation > _CANCELS), _MOST_SOLVED)]
        for span in column_spans(len(worst), _SOLVED_AT_ONCE):
            self._solve_for(worst[span], places, values, diagonal)
        cancellation[worst] = np.sqrt(abs((found.diagonal + gained + lost) / diagonal)[worst])
        errors = (check.error + (removed.shape[1] + 4) * ROUNDOFF) * cancellation
        return Selected(values, diagonal, np.zeros(self.base.n), found.longest_sum, errors)

    def _solve_for(self, unknowns: np.ndarray, places: Places, values: np.ndarray, diagonal: np.ndarray) -> None:
        """Overwrite the values, and the diagonal, in the rows and columns of these unknowns."""
        half = self.solve_lower(unit_columns(self.base.n, unknowns).toarray())
        whole, lanes = self.solve_upper(half), np.full(self.base.n, -1)
        lanes[unknowns] = range(len(unknowns))
        whole[unknowns] = half.T @ half
        diagonal[unknowns] = whole[unknowns, lanes[unknowns]]
        for one, other in (places.rows, places.columns), (places.columns, places.rows):
            is_hit = lanes[other] >= 0
            values[is_hit] = whole[one[is_hit], lanes[other[is_hit]]]
