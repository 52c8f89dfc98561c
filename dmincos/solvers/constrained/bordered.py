"""A with its constraints as one nonsingular matrix, on which residuals can be measured as on any other."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from dmincos.kernels.precise.splitting import Double
from dmincos.operators.base import Operator, Rounding
from dmincos.solvers.constrained.packing import precise_error, precise_times


class ConstraintBlocks:
    """[[−diag(shift), Cᵀ], [C, 0]], which takes the grounded matrix to the bordered one. All is in unit scale."""

    def __init__(self, rows: sp.csr_array, shift: sp.csr_array) -> None:
        self.matrix = sp.block_array([[-shift, rows.T], [rows, None]], format="csr")
        terms = np.diff(self.matrix.indptr).max()
        self.noise = precise_error(terms, self.matrix.shape[0]) * float(np.linalg.norm(self.matrix.data))


class Bordered(Operator):
    """[[S·A·S, Cᵀ], [C, 0]], for the `grounded` matrix that is A with a shift. The blocks' products are precise."""

    def __init__(self, grounded: Operator, blocks: ConstraintBlocks) -> None:
        self.grounded, self.blocks, self.n = grounded, blocks, blocks.matrix.shape[0]
        self.is_compiled = grounded.is_compiled

    def multiply(self, block: np.ndarray) -> np.ndarray:
        return self.precise_product(block, 0).rounded()

    def precise_product(self, block: np.ndarray, depth: int) -> Double:
        grounded, s, own = self.grounded, self.grounded.s[:, None], slice(self.grounded.n)
        x, (high, low) = s * block[own], precise_times(self.blocks.matrix, block)
        inner = grounded.precise_product(x, depth) if depth else Double(grounded.multiply(x), 0.0)
        high[own], low[own] = Double(high[own], low[own]) + Double(s * inner.high, s * inner.low if depth else 0.0)
        return Double(high, low)

    def residual(self, v: np.ndarray, x: np.ndarray, depth: int) -> np.ndarray:
        return self.precise_product(x, depth).subtracted_from(v)

    def noise(self, depth: int = 0) -> float:
        return self.grounded.noise(depth) + self.blocks.noise

    def _diagonal(self) -> np.ndarray:
        return np.ones(self.n)  # it only sets the units

    def _rounding(self) -> Rounding:
        return self.grounded.rounding
