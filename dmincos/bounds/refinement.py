"""Iterative refinement beyond float64, with a residual that can be trusted.

Rounding x to float64 leaves a residual of about u·‖A‖·‖x‖, which says little of an ill-conditioned matrix. So x is kept
as the unrounded sum of its corrections, and the residual is that of the sum.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from dmincos.kernels.arrays import squares
from dmincos.kernels.precise.splitting import Double
from dmincos.operators.base import Operator
from dmincos.steps import ROUNDOFF

Apply = Callable[[np.ndarray], np.ndarray]  # an approximation of A⁻¹, which need not be linear


class Refinement:
    """Iterative refinement of a block x. For each column, ‖S·(v − A·x)‖ is within `hidden` of ‖S·r‖.

    Each product is only as precise as it must be to hide no more than `allowed`·‖S⁻¹x‖. The equations of any `held`
    unknowns are left out, and `apply` must give them zeros.
    """

    def __init__(
        self, matrix: Operator, apply: Apply, v: np.ndarray, x: np.ndarray, allowed: float, held: Any = slice(0)
    ) -> None:
        self.matrix, self.apply, self.allowed, self.s, self.held = matrix, apply, allowed, matrix.s[:, None], held
        self.x, self.r, self.lengths = Double(x, np.zeros(x.shape)), v, np.sqrt(squares(x / self.s))
        self.hidden = np.zeros(x.shape[1])
        self._subtract(x)

    def _subtract(self, term: np.ndarray) -> None:
        lengths = np.sqrt(squares(term / self.s))
        share = float((lengths / np.where(self.lengths > 0, self.lengths, 1)).max())
        depth = self.matrix.depth_for(self.allowed / share) if share > 0 else 0
        self.r = self.matrix.residual(self.r, term, depth)
        self.r[self.held] = 0
        self.residuals = np.sqrt(squares(self.s * self.r))
        self.hidden += self.matrix.noise(depth) * lengths + 2 * ROUNDOFF * self.residuals
        self.hidden += 4 * ROUNDOFF * self.matrix.rounding.last_digits * (self.lengths + lengths)  # from `x.low`

    @property
    def remainders(self) -> np.ndarray:
        """An upper bound on each ‖S·(v − A·x)‖."""
        return self.residuals + self.hidden

    def refine(self) -> np.ndarray:
        """Take one step of refinement, and return its correction."""
        correction = self.apply(self.r)
        self.x += Double(correction, 0.0)
        self._subtract(correction)
        return correction

    def refine_until(self, is_enough: Callable[[], bool], most: int) -> None:
        """Refine until that is enough, or until a step no longer halves the remainders."""
        for _ in range(most):
            if is_enough():
                return
            before = self.remainders.sum()
            self.refine()
            if not self.remainders.sum() < before / 2:
                return
