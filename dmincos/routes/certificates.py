"""From measured norms to a bound on the error. `docs/mathematics.md` derives the formulas."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dmincos.methods.driver import Accuracy
from dmincos.operators.base import Operator
from dmincos.steps import Totals


class Certificate(NamedTuple):
    accuracy: Accuracy
    bound: float  # on ‖X − A⁻¹‖ / ‖A⁻¹‖
    unit_free: float  # on ‖S·E·S⁻¹‖
    norms: Totals  # not squared

    @classmethod
    def of(cls, totals: np.ndarray, matrix: Operator, rtol: float) -> Certificate:
        """The rounding of E is taken at its worst, unless that alone would miss `rtol`."""
        accuracy = Accuracy.of(totals, matrix.n)
        norms = Totals(*np.sqrt(abs(np.nan_to_num(totals, nan=math.inf, posinf=math.inf))))
        worst, likely = matrix.rounding
        with np.errstate(all="ignore"):
            certain = matrix.entry_error * np.array([norms.sx, norms.sxs])
            bound, unit_free = _bounds(norms, matrix.s, *certain + worst * np.array([norms.sx, norms.sxs]))
            if not (bound <= rtol and min(unit_free, accuracy.residual) <= rtol):
                bound, unit_free = _bounds(
                    norms, matrix.s, *certain + likely * np.array([norms.longest * matrix.s.max(), norms.sxs])
                )
        return cls(accuracy, bound, unit_free, norms)

    @classmethod
    def unmeasured(cls, accuracy: Accuracy) -> Certificate:
        return cls(accuracy, math.inf, math.inf, Totals(*[math.inf] * len(Totals._fields)))

    def meets(self, goal: Accuracy, at_floor: bool = False) -> bool:
        """Only once rounding keeps ‖E‖ from falling may the residual that has no units stand in for it."""
        residual = min(self.accuracy.residual, self.unit_free) if at_floor else self.accuracy.residual
        return self.bound <= goal.residual and Accuracy(residual, self.accuracy.merit).meets(goal)

    @property
    def attainable(self) -> float:
        return max(self.bound, min(self.accuracy.residual, self.unit_free))


def _bounds(norms: Totals, s: np.ndarray, noise: float, scaled_noise: float) -> tuple[float, float]:
    """`noise` and `scaled_noise` are what rounding may hide of S·E and of S·E·S⁻¹."""
    unit_free = float(np.nan_to_num(norms.ses + scaled_noise, nan=math.inf))
    bounds = [norms.ee + noise / s.min()]
    if unit_free < 1:
        gain = norms.xs / norms.xx / (1 - unit_free)  # ‖A⁻¹S⁻¹‖ / ‖X‖ at most
        if (error := gain * (norms.se + noise)) < 1:
            bounds += [error / (1 - error), norms.ee + gain * noise / (1 - error)]
    return float(np.nan_to_num(min(bounds), nan=math.inf, posinf=math.inf)), unit_free


def limit_of_float64(attainable: float, skew: float) -> str:
    """The cause of a stall with a factor, which no more steps can mend."""
    digit = 10.0 ** math.floor(math.log10(1.5 * attainable)) if 0 < attainable < 0.5 else math.nan
    advice = f"Pass rtol={math.ceil(1.5 * attainable / digit) * digit:.0e} or more, or add" if digit > 0 else "Add"
    uneven = ", or too far from symmetric (pass (A + A.T) / 2)" if skew > 1e-13 else ""
    return (
        f"the matrix is too ill-conditioned for float64 to certify this rtol{uneven}. "
        f"{advice} a small multiple of the identity"
    )
