"""A term of low rank, U·W·Uᵀ for a diagonal W."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dmincos.factors.pattern import Pattern
from dmincos.kernels.arrays import power_of_two
from dmincos.kernels.precise.splitting import Double, cross_error, cross_terms
from dmincos.operators.build import overlaps
from dmincos.operators.local import DENSE_ABOVE
from dmincos.steps import ROUNDOFF

_ALWAYS_SHORT = 20  # nonzeros in a column of U
_SPARSE_ROWS = 0.01  # the share of nonzeros in U up to which a sparse product beats BLAS


def _mirrored(square: Any) -> Any:
    """The symmetric matrix with this lower triangle."""
    lower = sp.tril if sp.issparse(square) else np.tril
    return lower(square) + lower(square, -1).T


class Update(NamedTuple):
    rows: sp.csr_array  # Uᵀ
    weights: np.ndarray

    def joined(self, other: Update) -> Update:
        return Update(sp.vstack([self.rows, other.rows], format="csr"), np.append(self.weights, other.weights))

    @property
    def lengths(self) -> np.ndarray:
        """The nonzeros in each column of U."""
        return np.diff(self.rows.indptr)

    @property
    def is_short(self) -> np.ndarray:
        """Marks for the columns of U that fill no more places than there are unknowns."""
        return self.lengths <= max(math.sqrt(self.rows.shape[1]), _ALWAYS_SHORT)

    @property
    def fill(self) -> float:
        """The most entries that it can have."""
        return min(float(np.square(self.lengths.astype(float)).sum()), float(self.rows.shape[1]) ** 2)

    @property
    def is_full(self) -> bool:
        return self.rows.nnz == math.prod(self.rows.shape)

    def dense_rows(self) -> np.ndarray:
        """Uᵀ, which must not be changed."""
        return self.rows.data.reshape(self.rows.shape) if self.is_full else self.rows.toarray()

    def short_pattern(self) -> Pattern:
        """The places that the short columns fill."""
        return Pattern.of(overlaps(self.rows[self.is_short]))

    def diagonal(self, weights: np.ndarray) -> np.ndarray:
        """Its diagonal, with these weights."""
        with np.errstate(over="ignore", invalid="ignore"):
            if self.is_full:
                return np.einsum("ki,ki,k->i", rows := self.dense_rows(), rows, weights)
            return self.rows.power(2).T @ weights

    def formed(self) -> tuple[Double, float]:
        """Its entries, exactly symmetric, and beyond float64, since updates and downdates cancel.

        Also their error, relative to the geometric mean of two entries on the diagonal of U·|W|·Uᵀ.
        """
        (count, n), roots = self.rows.shape, power_of_two(np.sqrt(abs(self.weights)))
        is_dense = self.fill > DENSE_ABOVE * n * n and self.rows.nnz > _SPARSE_ROWS * count * n
        rows = self.dense_rows() if is_dense else self.rows
        left, right = (sp.diags_array(each, format="csr") @ rows for each in (self.weights / roots, roots))
        is_exact = np.isin(abs(np.frexp(self.weights)[0]), (0, 0.5)).all()  # the product with the weights
        error = 4 * cross_error(count, count, not is_dense) + ROUNDOFF * (not is_exact)
        return Double(*map(_mirrored, cross_terms(left, right))), error
