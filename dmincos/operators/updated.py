"""A + U·W·Uᵀ, kept as its terms, so that the sum is never rounded and a sparse A never fills in."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dmincos.caching import cached_property
from dmincos.errors import InputError
from dmincos.factors.pattern import Pattern
from dmincos.kernels.blas_threads import blas_for
from dmincos.kernels.precise.splitting import Double, scaled_columns
from dmincos.operators import validation
from dmincos.operators.base import Rounding
from dmincos.operators.build import overlaps
from dmincos.operators.local import DENSE_ABOVE, ExplicitOperator, LocalOperator, explicit_operator
from dmincos.operators.precision import Perturbation
from dmincos.operators.rows import Rows, longest_row_and_column
from dmincos.steps import ROUNDOFF

_ENTRY_BYTES = 40  # while the sum is formed: the term, its symmetric part, and the sum


class Update(NamedTuple):
    """U·W·Uᵀ for a diagonal W."""

    rows: sp.csr_array  # Uᵀ
    weights: np.ndarray

    def joined(self, other: Update) -> Update:
        return Update(sp.vstack([self.rows, other.rows], format="csr"), np.append(self.weights, other.weights))

    @property
    def fill(self) -> float:
        """The most entries that it can have."""
        return min(float(np.square(np.diff(self.rows.indptr).astype(float)).sum()), float(self.rows.shape[1]) ** 2)

    @property
    def is_full(self) -> bool:
        return self.rows.nnz == math.prod(self.rows.shape)

    def dense_rows(self) -> np.ndarray:
        """Uᵀ, which must not be changed."""
        return self.rows.data.reshape(self.rows.shape) if self.is_full else self.rows.toarray()

    @property
    def longest(self) -> int:
        """The most nonzeros in a column of U."""
        return int(np.diff(self.rows.indptr).max())

    def diagonal(self, weights: np.ndarray) -> np.ndarray:
        """Its diagonal, with these weights."""
        if self.is_full:
            return np.einsum("ki,ki,k->i", rows := self.dense_rows(), rows, weights)
        return self.rows.power(2).T @ weights

    def formed(self) -> Any:
        """Its entries, exactly symmetric."""
        is_dense = self.fill > DENSE_ABOVE * self.rows.shape[1] ** 2 and self.rows.nnz > 0.01 * np.prod(self.rows.shape)
        rows = self.dense_rows() if is_dense else self.rows
        term = rows.T @ (sp.diags_array(self.weights / 2) @ rows)
        return term + term.T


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

    def _term_norm(self, squared_scale: np.ndarray) -> float:
        """An upper bound on ‖S·|U|·|W|·|U|ᵀ·S‖₂: its trace, or its largest entry times U's longest column."""
        weights = self.update.weights
        sizes = squared_scale * (self._added_diagonal if weights.min() >= 0 else self.update.diagonal(abs(weights)))
        return float(min(sizes.sum(), self.update.longest * sizes.max()))

    @cached_property
    def _growth(self) -> float:
        """What the change of units does to a norm of the base. It is large only where a downdate cancels."""
        return float((self.s / self.base.s).max()) ** 2

    @cached_property
    def _term_size(self) -> float:
        return self._term_norm(self.s * self.s)

    @cached_property
    def _roundings(self) -> int:
        """In an entry of the term's product, at most."""
        return self.update.longest + len(self.update.weights) + 4

    @cached_property
    def skew(self) -> float:  # type: ignore[override]
        return self.base.skew * self._growth

    @cached_property
    def entry_error(self) -> float:  # type: ignore[override]
        return self.base.entry_error * self._growth

    def _rounding(self) -> Rounding:
        (worst, last_digits, terms, frobenius), size = self.base.rounding, self._term_size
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
        return self.base.noise(depth) * self._growth + (2 * self._roundings * ROUNDOFF) ** 2 * self._term_size + adding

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

    @property
    def stays_sparse(self) -> bool:
        """Whether the update has too few entries to change what kind of matrix this is."""
        return self.new_entries <= max(self.base.product_size, self.n * len(self.update.weights))

    def entries(self) -> sp.csr_array:
        if not self.stays_sparse:
            raise InputError("this call needs a sparse matrix, which the update fills in. Use preconditioner instead")
        return self._formed().entries()

    def pattern(self) -> Pattern:
        """The base's, with the places of an update that leaves it sparse."""
        if not self.stays_sparse or self.base.pattern().size == self.n**2:
            return self.base.pattern()
        return self.base.pattern().joined(Pattern.of(overlaps(self.update.rows)))

    def formed(self, largest: float) -> ExplicitOperator | None:
        return None if _ENTRY_BYTES * self.update.fill > largest else self._formed()

    def _formed(self) -> ExplicitOperator:
        total = self.base.matrix + self.update.formed()
        formed = explicit_operator(validation.as_float(total, "the updated matrix"), self.skew)
        growth = float((formed.s / self.s).max()) ** 2  # which is 1, unless rounding has moved the diagonal
        terms = longest_row_and_column(self.update.rows)[1]
        forming = (terms + 3) * ROUNDOFF * self._term_size + self.rounding.last_digits / 2
        formed.skew, formed.entry_error = self.skew * growth, (self.entry_error + forming) * growth
        if self.base.stored and self.stays_sparse:
            formed.stored = self.pattern()
        return formed
