"""The error of a whole inverse, from the norms of X and of its residual."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dmincos.accuracy import Accuracy
from dmincos.operators.base import Operator
from dmincos.steps import ROUNDOFF, Totals, or_infinite


class Certificate(NamedTuple):
    accuracy: Accuracy
    bound: float  # on ‖X − A⁻¹‖ / ‖A⁻¹‖
    unit_free: float  # on ‖S·E·S⁻¹‖
    norms: Totals  # not squared

    @classmethod
    def of(cls, totals: np.ndarray, matrix: Operator) -> Certificate:
        """The rounding of E is taken at its worst."""
        norms, noise = Totals(*np.sqrt(np.fmin(abs(totals), math.inf))), matrix.noise()
        with np.errstate(all="ignore"):
            bound, unit_free = _bounds(norms, matrix.s_range[0], noise * norms.sx, noise * norms.sxs)
        return cls(Accuracy.of(totals, matrix.n), bound, unit_free, norms)

    @classmethod
    def unmeasured(cls, accuracy: Accuracy) -> Certificate:
        return cls(accuracy, math.inf, math.inf, Totals(*[math.inf] * len(Totals._fields)))

    def meets(self, goal: Accuracy) -> bool:
        return self.bound <= goal.residual and self.accuracy.meets(goal)

    @property
    def least_residual(self) -> float:
        """The lesser of ‖E‖ and the residual without units, which may stand in once rounding stops ‖E‖ falling."""
        return float(min(self.accuracy.residual, self.norms.ses))


def averaged_bound(before: Certificate, matrix: Operator, rtol: float, measure_skew: Callable[[], float]) -> float:
    """The bound for (X + Xᵀ)/2, which is no further from A⁻¹ than X if A⁻¹ is symmetric.

    The share of A⁻¹ that is not symmetric is bounded from A's, or else measured on X, in the unit of `norms.xx`.
    """
    if not matrix.skew:
        return before.bound + ROUNDOFF
    norms, room = before.norms, 1 - before.unit_free
    uneven = matrix.skew / 2 * (norms.xs / room) ** 2 / norms.xx * matrix.s.max() if room > 0 else math.inf
    if not before.bound + uneven <= rtol:
        uneven = min(uneven, measure_skew() / norms.xx)
    return float(before.bound + uneven * (1 + before.bound))


def _bounds(norms: Totals, least_s: float, noise: float, scaled_noise: float) -> tuple[float, float]:
    """Bounds on the relative error of X, and on its residual without units.

    `noise` and `scaled_noise` are what rounding may hide of S·E and of S·E·S⁻¹.
    """
    unit_free = or_infinite(norms.ses + scaled_noise)
    bounds = [norms.ee + noise / least_s]
    if unit_free < 1:
        gain = norms.xs / norms.xx / (1 - unit_free)  # ‖A⁻¹S⁻¹‖ / ‖X‖ at most
        if (error := gain * (norms.se + noise)) < 1:
            bounds += [error / (1 - error), norms.ee + gain * noise / (1 - error)]
    return or_infinite(min(bounds)), unit_free
