"""A term F·J·Fᵀ of low rank, packed, with bounds on its errors. J is a diagonal of signs, and F = Y·R."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dmincos.caching import cached_property
from dmincos.factors.base import Places
from dmincos.kernels.arrays import squares
from dmincos.kernels.precise.splitting import Double
from dmincos.solvers.constrained.packing import Packing
from dmincos.solvers.constrained.signed_root import SignedRoot
from dmincos.steps import ROUNDOFF

SKEW_MARGIN = 1.1  # for the energy norm of a G that is not quite symmetric


class Solutions(NamedTuple):
    """Y, packed; with each column's error from the solves, in G's norm, and each entry's from later sums."""

    y: Double
    energies: np.ndarray
    rounding: np.ndarray | None = None

    def part(self, columns: slice) -> Solutions:
        return Solutions(Double(*(half[:, columns] for half in self.y)), self.energies[columns])


class SignedTerm:
    """`signs` are those of the packing's rows. `deviations` bound each group's ‖RᵀS·R − J‖, and `norm` bounds ‖G⁻¹‖."""

    def __init__(
        self,
        packing: Packing,
        signs: np.ndarray,
        solutions: Solutions,
        root: SignedRoot,
        deviations: np.ndarray,
        norm: float,
        skew: float,
    ) -> None:
        self.packing, self.signs, self._grounded_norm = packing, signs[packing.members], norm
        self.deviations = deviations
        (y, energies, given), groups, (*earlier, last) = solutions, packing.of_unknown, root.factors
        unit = (packing.width + 4) * ROUNDOFF
        lost = packing.product_unit * packing.unpacked(abs(y.high), groups) @ root.sizes if earlier else 0
        lost += 0 if given is None else packing.unpacked(given, groups) @ root.sizes
        for factor in earlier:
            y = packing.times(y, groups, factor)
        self.f = (whole := packing.unpacked(y.rounded(), groups)) @ last
        self._rounding = np.sqrt(squares((unit * (abs(whole) @ abs(last)) + lost).T))  # of each row of F
        sums = np.zeros(self.signs.shape)
        np.add.at(sums, packing.of_row, energies[packing.place, None] * root.sizes)
        self._energies = np.sqrt(squares(sums.T))  # each group's error from the solves
        if skew:  # F stands in for what G's transpose would give, too
            self._energies += SKEW_MARGIN * skew * np.sqrt(norm * packing.summed(squares(self.f.T)))

    @cached_property
    def added(self) -> np.ndarray:
        """What the columns of negative sign add to each variance."""
        return np.einsum("ij,ij,ij->i", self.f, self.f, np.take((1 - self.signs) / 2, self.packing.of_unknown, axis=0))

    def largest_sum(self, values: np.ndarray) -> float:
        """The largest of a group's sums of these numbers, which has one for each unknown."""
        return float(self.packing.summed(values).max())

    def doubts(self, variances: np.ndarray | None = None) -> np.ndarray:
        """Numbers d such that entry (i, j) of the term is off by at most √(dᵢ·dⱼ). `variances` bound G⁻¹'s diagonal."""
        packing, groups = self.packing, self.packing.of_unknown
        moved = (
            self._rounding + np.sqrt(self._grounded_norm if variances is None else variances) * self._energies[groups]
        )
        sizes = np.square(np.sqrt(squares(self.f.T)) + moved)
        # 2ab ≤ share·a² + b² / share, for a row's size a and its error b.
        share = np.sqrt(packing.summed(moved * moved) / packing.summed(sizes).clip(np.finfo(float).tiny)) + ROUNDOFF
        return (self._relative_errors() + share)[groups] * sizes + moved * moved / share[groups]

    def total_error(self, s: np.ndarray, inverse_norm: float) -> float:
        """The error in the Frobenius norm. It and G⁻¹'s `inverse_norm` are in the unit of `Totals.xx`."""
        weights, summed = s * s / s.max(), self.packing.summed
        moved = np.sqrt(summed(weights * self._rounding**2)) + math.sqrt(inverse_norm) * self._energies
        sizes = np.sqrt(summed(weights * squares(self.f.T))) + moved
        return float(np.linalg.norm(sizes * (self._relative_errors() * sizes + 2 * moved)))

    def covariance_error(self, size: float) -> float:
        """The relative error that the term adds to a covariance, in any direction. `size` bounds ‖G‖."""
        moved = self._energies + np.sqrt(size * self.packing.summed(self._rounding**2))
        return 4 * float((self.deviations + 2 * moved).max())

    def _relative_errors(self) -> np.ndarray:
        """The error of each group's J, as the inverse of RᵀS·R, with the rounding of a sum over its columns."""
        return self.deviations / (1 - self.deviations) + (self.packing.width + 4) * ROUNDOFF

    def entries(self, places: Places) -> np.ndarray:
        rows, columns, is_diagonal = places
        groups, values = self.packing.of_unknown, np.zeros(len(rows))
        for place in range(self.packing.width):
            values += (self.f[:, place] * self.signs[groups, place])[rows] * self.f[columns, place]
        return values if is_diagonal else values * (groups[rows] == groups[columns])
