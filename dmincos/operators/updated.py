"""A + U·W·Uᵀ, kept as its terms, so that the sum is never rounded and a sparse A never fills in."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from dmincos.caching import cached_property
from dmincos.errors import InputError
from dmincos.factors.pattern import Pattern
from dmincos.kernels.blas_threads import blas_for
from dmincos.kernels.precise.splitting import Double, scaled_columns
from dmincos.operators import validation
from dmincos.operators.base import Rounding
from dmincos.operators.local import ExplicitOperator, LocalOperator, explicit_operator
from dmincos.operators.low_rank import Update
from dmincos.operators.precision import Perturbation
from dmincos.operators.rows import Rows
from dmincos.steps import ROUNDOFF

_ENTRY_BYTES = 64  # while the sum is formed: the term's two parts, their triangles, and the sum


class UpdatedOperator(LocalOperator):
    """The errors of the `base` carry over, once they are changed from its units to those of the sum."""

    def __init__(self, base: ExplicitOperator, update: Update) -> None:
        self.base, self.update, self.n = base, update, base.n
        self.nonzeros = base.product_size + 2 * update.rows.nnz

    def _diagonal(self) -> np.ndarray:
        return self.base.diagonal + self._added_diagonal

    @cached_property
    def _added_diagonal(self) -> np.ndarray:
        return self.update.diagonal(self.update.weights)

    @cached_property
    def term_sizes(self) -> np.ndarray:
        """The diagonal of U·|W|·Uᵀ."""
        weights = self.update.weights
        return self._added_diagonal if weights.min() >= 0 else self.update.diagonal(abs(weights))

    def _term_norm(self, squared_scale: np.ndarray) -> float:
        """An upper bound on ‖S·|U|·|W|·|U|ᵀ·S‖₂: its trace, or its largest entry times U's longest column."""
        sizes = squared_scale * self.term_sizes
        return float(min(sizes.sum(), self.update.lengths.max() * sizes.max()))

    @cached_property
    def _growth(self) -> float:
        """What the change of units does to a norm of the base. It is large only where a downdate cancels."""
        return self.rescaling_from(self.base)

    @cached_property
    def _scaled_norm(self) -> float:
        """`_term_norm` in the sum's own units."""
        return self._term_norm(self.s * self.s)

    @cached_property
    def _roundings(self) -> int:
        """In an entry of the term's product, at most."""
        return int(self.update.lengths.max()) + len(self.update.weights) + 4

    @cached_property
    def skew(self) -> float:  # type: ignore[override]
        return self.base.skew * self._growth

    @cached_property
    def entry_error(self) -> float:  # type: ignore[override]
        return float((self.base.error_diagonal * self.s * self.s).max()) if self.base.entry_error else 0.0

    def _rounding(self) -> Rounding:
        (worst, last_digits, terms, frobenius), size = self.base.rounding, self._scaled_norm
        return Rounding(
            (worst + last_digits) * self._growth + self._roundings * ROUNDOFF * size,
            last_digits * self._growth + 2 * ROUNDOFF * size,
            min(terms + self.update.fill, self.n),
            frobenius * self._growth + math.sqrt(len(self.update.weights)) * size,
        )

    def noise(self, depth: int = 0) -> float:
        if not depth:
            return super().noise()
        adding = 4 * ROUNDOFF * self.rounding.worst
        return (
            self.base.noise(depth) * self._growth + (2 * self._roundings * ROUNDOFF) ** 2 * self._scaled_norm + adding
        )

    def multiply(self, block: np.ndarray) -> np.ndarray:
        rows = self.update.dense_rows() if self.update.is_full else self.update.rows
        with blas_for(block.shape[1]):
            term = rows.T @ (self.update.weights[:, None] * (rows @ block))
        return self.base.multiply(block) + term

    @cached_property
    def _precise_term(self) -> Rows:
        return Rows(*self.update, ridge=0)

    def precise_product(self, block: np.ndarray, depth: int) -> Double:
        return self.base.precise_product(block, depth) + self._precise_term.product(block)

    def perturbation(self, direction: np.ndarray | None = None) -> Perturbation:
        found = self.base.perturbation(direction)
        return found._replace(shift=found.shift * self._growth)

    def _sample(self) -> tuple[np.ndarray, int]:
        return self.base._sample()

    def norm_bound(self, m: np.ndarray) -> float:
        return self.base.norm_bound(m) + self._term_norm(m)

    def equilibrated(self) -> UpdatedOperator:
        scale, (rows, weights) = sp.diags_array(self.s, format="csr"), self.update
        return UpdatedOperator(
            self.base._like(scale @ self.base.matrix @ scale), Update(scaled_columns(rows, self.s), weights)
        )

    def shifted(self, shift: float) -> UpdatedOperator:
        return UpdatedOperator(self.base.shifted(shift), self.update)

    def with_diagonal_shift(self, shift: np.ndarray) -> UpdatedOperator:
        return UpdatedOperator(self.base.with_diagonal_shift(shift), self.update)

    def symmetric_part(self) -> UpdatedOperator:
        return UpdatedOperator(self.base.symmetric_part(), self.update) if self.skew else self

    def factors(self) -> tuple[Any, ...]:
        rows, weights = self.update
        left = sp.hstack([self.base.entries(), rows.T @ sp.diags_array(weights)], format="csr")
        return left, sp.vstack([sp.eye_array(self.n), rows], format="csr")

    @property
    def new_entries(self) -> float:
        """The most that forming the sum could add to what the base stores."""
        return 0 if self.base.is_dense else self.update.fill

    def entries(self) -> sp.csr_array:
        if self.new_entries and not self.update.is_short.all():
            raise InputError("this call needs a sparse matrix, which the update fills in. Use preconditioner instead")
        return self._formed().entries()

    def pattern(self) -> Pattern:
        """The base's, with the places that U's short columns fill."""
        return self.base.pattern().joined(self.update.short_pattern())

    def formed(self, largest: float) -> ExplicitOperator | None:
        return None if _ENTRY_BYTES * self.update.fill > largest else self._formed()

    def _formed(self) -> ExplicitOperator:
        with np.errstate(over="ignore", invalid="ignore"):
            (leading, small), error = self.update.formed()
            total = self.base.matrix + leading + small
        formed = explicit_operator(validation.as_float(total, "the updated matrix"), self.skew)
        squared = formed.s * formed.s
        # Each of the two additions rounds at about the size of the sum, whatever has cancelled.
        rounding = 1.01 * (formed.rounding.last_digits + error * float(self.term_sizes @ squared))
        formed.skew = self.base.skew * formed.rescaling_from(self.base)
        formed.set_error_diagonal(self.base.error_diagonal + rounding / squared)
        if sp.issparse(total) and self.update.is_short.all():
            formed.stored = self.pattern()
        return formed
