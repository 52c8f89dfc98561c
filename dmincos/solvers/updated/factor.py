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
from dmincos.operators.low_rank import Update
from dmincos.operators.preconditioned import FactorSystem
from dmincos.steps import ROUNDOFF, column_spans

_CANCELS = 1e3  # the ratio of a variance's terms to their sum, above which it is solved for instead
_MOST_SOLVED = 256  # such variances
_PLAINLY_NEGATIVE = 1e-6  # of the capacitance matrix's largest entry
_SOLVED_AT_ONCE, _SUMMED_AT_ONCE, _TRANSPOSED_AT_ONCE = 32, 2**14, 2**10  # columns, entries and rows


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


class Capacitance(NamedTuple):
    """An update as a factor sees it."""

    basis: np.ndarray  # Q
    matrix: np.ndarray  # I + R·J·Rᵀ

    @classmethod
    def of(cls, factor: Factor, update: Update) -> Capacitance:
        image, roots = factor.solve_lower(update.dense_rows().T), np.sqrt(abs(update.weights))
        columns = np.empty(image.shape, order="F")
        for rows in column_spans(len(image), _TRANSPOSED_AT_ONCE):
            np.multiply(image[rows].T, roots[:, None], out=columns[rows].T)
        # Pivoting grades R, so that a large weight does not drown the small ones.
        basis, upper, order = scipy.linalg.qr(
            columns, overwrite_a=True, mode="economic", pivoting=True, check_finite=False
        )
        return cls(basis, np.eye(len(upper)) + (upper * np.sign(update.weights)[order]) @ upper.T)

    def is_plainly_indefinite(self) -> bool:
        size = max(float(abs(self.matrix).max()), 1)
        return math.isfinite(size) and bool(np.linalg.eigvalsh(self.matrix)[0] < -_PLAINLY_NEGATIVE * size)

    def correction(self) -> Correction | None:
        """The correction, or None unless the matrix is definite."""
        try:
            lower = scipy.linalg.cholesky(self.matrix, lower=True)
        except ValueError:  # which covers NaN, and a pivot that is not positive
            return None
        return Correction(self.basis, scipy.linalg.solve_triangular(lower, np.eye(len(lower)), lower=True))


class UpdatedFactor(Factor):
    """The `base` system's factor, followed by each update's correction in turn."""

    def __init__(self, base: FactorSystem, corrections: tuple[Correction, ...]) -> None:
        self.base, self.corrections = base, corrections
        self.logdet = math.fsum([base.factor.logdet, *(each.logdet for each in corrections)])
        self.nonzeros = base.factor.nonzeros + sum(each.basis.size for each in corrections)

    def magnification(self) -> float:
        """About how many times the base's rounding the last correction leaves.

        An update cancels as much as its C is large, and a downdate magnifies what is there by ‖C⁻¹‖².
        """
        least = min(float(each.inverse.diagonal().min(initial=1)) for each in self.corrections)
        return max(float(np.linalg.norm(self.corrections[-1].inverse, 2)), 1) ** 2 / least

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
        """F and H, for which K′ᵀK′ = KᵀK − F·Fᵀ + H·Hᵀ."""
        block = np.hstack([each.basis for each in self.corrections])
        edges = np.cumsum([0, *(each.basis.shape[1] for each in self.corrections)])
        for each, end in zip(reversed(self.corrections), reversed(edges)):
            each.apply(block[:, end:], is_transposed=True)
        removed = self.base.factor.solve_upper(block)
        parts = np.hsplit(removed, edges[1:-1])
        return removed, np.hstack([part @ each.inverse.T for part, each in zip(parts, self.corrections)])

    def selected(self, places: Places) -> Selected:
        """The base's entries plus a term of low rank.

        The terms are taken to be as accurate as the base's check shows, so a variance loses what they cancel. One that
        is solved for loses only the root of that, since it is the squared norm of a column that cancels.
        """
        found, (removed, added) = self.base.factor.selected(places), self._low_rank()
        values, (rows, columns, _) = found.values.copy(), places
        for span in column_spans(len(rows), _SUMMED_AT_ONCE):
            i, j = rows[span], columns[span]
            values[span] += np.vecdot(added[i], added[j]) - np.vecdot(removed[i], removed[j])
        gained, lost = np.vecdot(added, added), np.vecdot(removed, removed)
        diagonal, terms = found.diagonal + gained - lost, found.diagonal + gained + lost
        cancellation = np.where(diagonal > 0, terms / diagonal, math.inf)
        worst = np.argsort(-cancellation)[: min(np.count_nonzero(cancellation > _CANCELS), _MOST_SOLVED)]
        for span in column_spans(len(worst), _SOLVED_AT_ONCE):
            self._solve_for(worst[span], places, values, diagonal)
        cancellation[worst] = np.sqrt(terms[worst] / diagonal[worst])
        error = RecurrenceCheck(self.base, found, seed=1).measured() + (removed.shape[1] + 4) * ROUNDOFF
        return Selected(values, diagonal, np.zeros(self.base.n), found.longest_sum, error * cancellation)

    def _solve_for(self, unknowns: np.ndarray, places: Places, values: np.ndarray, diagonal: np.ndarray) -> None:
        """Overwrite the values, and the diagonal, in the rows and columns of these unknowns."""
        image = self.solve_lower(unit_columns(self.base.n, unknowns).toarray())
        whole, lanes = self.solve_upper(image), np.full(self.base.n, -1)
        lanes[unknowns] = range(len(unknowns))
        whole[unknowns] = image.T @ image
        diagonal[unknowns] = whole[unknowns, lanes[unknowns]]
        for one, other in (places.rows, places.columns), (places.columns, places.rows):
            is_hit = lanes[other] >= 0
            values[is_hit] = whole[one[is_hit], lanes[other[is_hit]]]
