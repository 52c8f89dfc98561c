"""A square root K of the inverse, refined until K·A·Kᵀ is near enough to I; and how near that is."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dmincos.bounds.factors import Probed, deviation
from dmincos.bounds.probing import FEW, gaussian_probes
from dmincos.kernels.arrays import column_sizes, squares
from dmincos.operators.preconditioned import FactorSystem
from dmincos.steps import ROUNDOFF

_SAFETY = 10  # on the rounding that the way back shows


class RefinedRoot(NamedTuple):
    """The factor's K, after so many `terms` of the series for (I − D)^(−½), where D = I − K·A·Kᵀ."""

    system: FactorSystem
    terms: int

    def _series(self, block: np.ndarray) -> np.ndarray:
        factor, matrix, power = self.system.factor, self.system.matrix, block
        for k in range(1, self.terms + 1):
            image = matrix.precise_product(factor.solve_upper(power), 2).rounded()
            block = block + (power := (power - factor.solve_lower(image)) * (1 - 0.5 / k))
        return block

    def solve_lower(self, block: np.ndarray) -> np.ndarray:
        return self._series(self.system.factor.solve_lower(block))

    def solve_upper(self, block: np.ndarray) -> np.ndarray:
        return self.system.factor.solve_upper(self._series(block))


def correlated(terms: int, system: FactorSystem, normals: np.ndarray) -> np.ndarray:
    """Draws from a normal number for each unknown, by the root with so many terms. It may overwrite the numbers."""
    if not terms:
        return system.factor.correlated(normals)
    return RefinedRoot(system, terms).solve_upper(system.factor.in_order(normals))


def root_deviation(system: FactorSystem, terms: int, seed: int, allowed: float) -> float:
    """A probable bound on ‖I − K·A·Kᵀ‖."""
    root, probes = RefinedRoot(system, terms), gaussian_probes(system.n, FEW, seed, 4, terms)
    with np.errstate(all="ignore"):
        return deviation(system, Probed(probes, root.solve_upper(probes)), root.solve_lower, allowed)


def whitened(terms: int, norm: float, system: FactorSystem, block: np.ndarray) -> tuple[np.ndarray, float]:
    """K·block, and the sum of its columns' squared relative errors, as the residual of Kᵀ·K·block shows them.

    `norm` bounds ‖(S·A·S)⁻¹‖.
    """
    root, matrix, sizes = RefinedRoot(system, terms), system.matrix, column_sizes(system.matrix.s, block)
    x = root.solve_upper(white := root.solve_lower(block := block / sizes))
    shown, lengths = np.sqrt([squares(root.solve_lower(matrix.residual(block, x, 2))), squares(white)])
    hidden = math.sqrt(norm) * matrix.noise(2) * np.sqrt(squares(x / matrix.s[:, None]))
    errors = (_SAFETY * shown + hidden) / np.where(lengths > 0, lengths, 1) + 2 * ROUNDOFF
    return white * sizes, float(errors @ errors)
