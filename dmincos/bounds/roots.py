"""A square root K of the inverse, corrected until K·A·Kᵀ is near enough to I; and how near that is."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dmincos.bounds.factors import Probed, deviation
from dmincos.bounds.probing import FEW, gaussian_probes
from dmincos.kernels.arrays import column_sizes, squares
from dmincos.operators.factored import FactorSystem
from dmincos.steps import ROUNDOFF

_SAFETY = 10  # on the rounding that the way back shows


class Corrected(NamedTuple):
    """The factor's K, after so many `terms` of the series for (I − D)^(−½), where D = I − K·A·Kᵀ."""

    system: FactorSystem
    terms: int

    def _series(self, block: np.ndarray) -> np.ndarray:
        factor, matrix, power = self.system.factor, self.system.matrix, block
        for k in range(1, self.terms + 1):
            image = matrix.precise_product(factor.half_transposed(power), 2).rounded()
            block = block + (power := (power - factor.half(image)) * (1 - 0.5 / k))
        return block

    def half(self, block: np.ndarray) -> np.ndarray:
        return self._series(self.system.factor.half(block))

    def half_transposed(self, block: np.ndarray) -> np.ndarray:
        return self.system.factor.half_transposed(self._series(block))


def root_deviation(system: FactorSystem, terms: int, seed: int, allowed: float) -> float:
    """A probable bound on ‖I − K·A·Kᵀ‖."""
    root, probes = Corrected(system, terms), gaussian_probes(system.n, FEW, seed, 4, terms)
    with np.errstate(all="ignore"):
        return deviation(system, Probed(probes, root.half_transposed(probes)), root.half, allowed)


def whitened(root: Corrected, block: np.ndarray, norm: float) -> tuple[np.ndarray, float]:
    """K·block, and the sum of its columns' squared relative errors, as the residual of Kᵀ·K·block shows them.

    `norm` bounds ‖(S·A·S)⁻¹‖.
    """
    matrix, sizes = root.system.matrix, column_sizes(root.system.matrix.s, block)
    x = root.half_transposed(white := root.half(block := block / sizes))
    shown, lengths = np.sqrt([squares(root.half(matrix.residual(block, x, 2))), squares(white)])
    hidden = math.sqrt(norm) * matrix.noise(2) * np.sqrt(squares(x / matrix.s[:, None]))
    errors = (_SAFETY * shown + hidden) / np.where(lengths > 0, lengths, 1) + 2 * ROUNDOFF
    return white * sizes, float(errors @ errors)
