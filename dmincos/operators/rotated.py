"""BᵀB with the inverse of a triangle taken from B itself as M."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmincos.kernels.arrays import power_of_two
from dmincos.kernels.precise.splitting import product
from dmincos.operators.base import Operator
from dmincos.operators.system import System


class Rotation(NamedTuple):
    """M = T·Tᵀ for the upper triangle T = measured·upper. The two are kept apart, since their product is rounded."""

    measured: np.ndarray  # the T of the last pass
    upper: np.ndarray  # what that pass found that it must be multiplied by
    bound: float  # on ‖I − TᵀBᵀB·T‖, and so on the relative error of every quadratic form of M
    passes: int

    def triangle(self) -> np.ndarray:
        return self.measured @ self.upper

    def logdet(self) -> float:
        return -2 * float(np.log(self.measured.diagonal()).sum() + np.log(self.upper.diagonal()).sum())


class RotatedSystem(System):
    def __init__(self, matrix: Operator, rotation: Rotation) -> None:
        super().__init__(matrix)
        self.rotation = rotation
        self._s = power_of_two(abs(rotation.measured).max(axis=1))

    def half(self, block: np.ndarray) -> np.ndarray:
        """Tᵀ·block. It cancels as B·T does, so it needs the same T and the same precision."""
        measured, upper, *_ = self.rotation
        return (product(block.T, measured, 2, self._s).rounded() @ upper).T

    def half_transposed(self, block: np.ndarray) -> np.ndarray:
        return self.rotation.measured @ (self.rotation.upper @ block)

    def precondition(self, block: np.ndarray) -> np.ndarray:
        return self.half_transposed(self.half(block))
