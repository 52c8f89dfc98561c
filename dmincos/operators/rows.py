"""BᵀWB + ridge·I through the rows of a sparse B, which keep what forming the matrix rounds away."""

from __future__ import annotations

import copy

import numpy as np
import scipy.sparse as sp

from dmincos.kernels.precise.fitting import weighted
from dmincos.kernels.precise.splitting import Double
from dmincos.operators.validation import without_zeros
from dmincos.steps import ROUNDOFF


def longest_row_and_column(tall: sp.csr_array) -> tuple[int, int]:
    return int(np.diff(tall.indptr).max(initial=1)), int(np.bincount(tall.indices, minlength=1).max())


class Rows:
    diagonal_shift: np.ndarray | None = None  # a diagonal that is added too

    def __init__(self, tall: sp.csr_array, weights: np.ndarray | None, ridge: float) -> None:
        self.tall, self.weights, self.ridge = tall, weights, ridge
        row, column = longest_row_and_column(tall)
        # As in `Operator.noise`. With its columns at unit length, ‖|B|‖² is at most its longest row.
        self.noise = 2 * row * (2 * (row + column + 8) * ROUNDOFF) ** 2

    def with_diagonal_shift(self, diagonal_shift: np.ndarray) -> Rows:
        other = copy.copy(self)
        other.diagonal_shift = diagonal_shift
        return other

    def weighted(self) -> sp.csr_array:
        """√W·B, rounded, without stored zeros."""
        return without_zeros(weighted(self.tall, None if self.weights is None else np.sqrt(self.weights.ravel())))

    def product(self, block: np.ndarray) -> Double:
        from dmincos.kernels.precise.compensated import sparse_product  # importing Numba takes a noticeable time

        def times(matrix: sp.csr_array, given: Double, is_turned: bool = False) -> Double:
            high, low = sparse_product(matrix, given.high, is_turned)
            return Double(high, low + (matrix.T if is_turned else matrix) @ given.low)

        image = sparse_product(self.tall, block)
        if self.weights is not None:
            image = times(sp.diags_array(self.weights.ravel(), format="csr"), image)
        total = times(self.tall, image, is_turned=True)
        if self.diagonal_shift is not None:
            total += sparse_product(sp.diags_array(self.diagonal_shift, format="csr"), block)
        if not self.ridge:
            return total
        return total + sparse_product(self.ridge * sp.eye_array(len(block), format="csr"), block)

    def __sizeof__(self) -> int:
        return 12 * self.tall.nnz
