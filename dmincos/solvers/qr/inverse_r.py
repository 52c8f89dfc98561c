"""The inverse of the R of B's QR factorisation, and BᵀB with it as M."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmincos.bounds.fits import sizes_of_estimates
from dmincos.kernels.arrays import power_of_two, squares
from dmincos.kernels.precise.splitting import product
from dmincos.operators.base import Operator
from dmincos.operators.preconditioned import CertifiedSystem


class InverseR(NamedTuple):
    """T = R⁻¹ = measured·upper, so that M = T·Tᵀ. The two factors are kept apart, since their product is rounded."""

    measured: np.ndarray  # the T of the last pass
    upper: np.ndarray  # what that pass found that it must be multiplied by
    bound: float  # on ‖I − TᵀBᵀB·T‖, and so on the relative error of every quadratic form of M
    passes: int

    def triangle(self) -> np.ndarray:
        return self.measured @ self.upper

    def logdet(self) -> float:
        return -2 * float(np.log(self.measured.diagonal()).sum() + np.log(self.upper.diagonal()).sum())

    def length(self, s: np.ndarray) -> float:
        """‖S⁻¹T‖, by which B's condition magnifies an error."""
        return float(np.linalg.norm(self.triangle() / s[:, None]))

    def estimates_bound(self, s: np.ndarray, x: np.ndarray, misfits: np.ndarray, measured: np.ndarray) -> float:
        """The error of the estimates that the last pass found, from a residual with the squared norms `measured`."""
        share = float((np.sqrt(measured) / sizes_of_estimates(x, s, misfits)).max())
        return self.bound * (1 + self.length(s) * share)


class InverseRSystem(CertifiedSystem):
    def __init__(self, matrix: Operator, inverse_r: InverseR) -> None:
        super().__init__(matrix)
        self.inverse_r = inverse_r
        self._s = power_of_two(abs(inverse_r.measured).max(axis=1))

    def solve_lower(self, block: np.ndarray) -> np.ndarray:
        """Tᵀ·block. It cancels as B·T does, so it needs the same T and the same precision."""
        measured, upper, *_ = self.inverse_r
        return (product(block.T, measured, 2, self._s).rounded() @ upper).T

    def solve_upper(self, block: np.ndarray) -> np.ndarray:
        """T·block."""
        return self.inverse_r.measured @ (self.inverse_r.upper @ block)

    def precondition(self, block: np.ndarray) -> np.ndarray:
        return self.solve_upper(self.solve_lower(block))

    def solutions(self, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # For x = T·h and h = Tᵀv, the error is at most ‖S⁻¹T‖·δ·‖h‖, and as much again for the two products.
        gain = 2 * self.inverse_r.bound * self.inverse_r.length(self.matrix.s)
        return self.solve_upper(h := self.solve_lower(block)), gain * np.sqrt(squares(h))

    def forms(self, block: np.ndarray) -> tuple[np.ndarray, float]:
        return squares(self.solve_lower(block)), self.inverse_r.bound
