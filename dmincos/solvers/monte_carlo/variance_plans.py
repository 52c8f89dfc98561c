"""How much of the variances to compute exactly, and how many draws the rest should take.

For any polynomial q, with the residual r = 1 − t·q, we have 1/t = (2q − t·q²) + r²/t. The first term is a polynomial,
whose entries are computed. The second is the variance of r(Â)·x, where x is a draw whose covariance is Â⁻¹.
A q of higher degree costs more to compute, and leaves less to the draws.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev

from dmincos.bounds.sampling import variance_spread
from dmincos.bounds.series import likely_degree, size_of
from dmincos.bounds.spectrum import Spectrum
from dmincos.solvers.monte_carlo.fitting import degrees, fitted, quadrature
from dmincos.solvers.monte_carlo.scaled import GROUP, WIDTH, GroupSeconds, ScaledMatrix
from dmincos.solvers.monte_carlo.vectors import Vectors
from dmincos.steps import ROUNDOFF

FEWEST_DRAWS = 64  # with fewer, the standard errors would be too rough themselves
SOLVED_SHARE = 0.01  # of `rtol`: the error of a variance that is solved for

_DRAWS = np.geomspace(FEWEST_DRAWS, 1e9, 100)
_MOST_STEPS = 32
_TAIL = 0.68  # the power of the mean share that is left to the draws, which the largest shares come to
_TILT = 1.4  # the power of 1/t that weights r². Beyond 1, it favours the unknowns that have the largest shares
_BIAS = 0.3  # the draws' covariance may be off by this much of their standard error


class Split(NamedTuple):
    """1/t as `exact` + `residual`²/t, to within `rounding`."""

    exact: Chebyshev
    residual: Chebyshev
    rounding: float


def split(spectrum: Spectrum, steps: int) -> Split:
    """The split whose residual has that degree, and leaves about the least to the draws."""
    (nodes, weights), t = quadrature(spectrum, steps), Chebyshev.identity(spectrum.interval)
    q = fitted(spectrum, nodes, 1 / nodes, weights * nodes ** (2 - _TILT), steps - 1) if steps else 0 * t
    rounding = 64 * ROUNDOFF * (steps + 1) * spectrum.interval[1] * (size_of(q) + 1) ** 2
    return Split((2 * q - t * q * q).trim(), (1 - t * q).trim(), float(rounding))


def _mean_share(spectrum: Spectrum, residual: Chebyshev) -> float:
    """About the share of the variances' sum that is left to the draws."""
    _, nodes, weights, whole = spectrum
    unresolved = max(whole - weights @ (1 / nodes), 0)
    return float(weights @ (residual(nodes) ** 2 / nodes) + unresolved) / whole


def deviation_for(draws: float) -> float:
    return _BIAS * math.sqrt(2 / draws)


class VariancePlan(NamedTuple):
    seconds: float  # on one core
    steps: int
    draws: int


class VarianceCosts:
    """Estimated times on one core. They do not depend on the workers, so neither does a plan."""

    def __init__(self, scaled: ScaledMatrix, vectors: Vectors) -> None:
        self.vectors, self.step = vectors, scaled.step_seconds
        self._sums = 3e-8 * scaled.n + 1e-8 * vectors.nonzeros + 3e-8 * len(vectors.left)  # with the normal numbers
        self._groups = math.ceil(vectors.count / GROUP)
        self._group: GroupSeconds = vectors.group_seconds(scaled)

    def draw(self, degree: float) -> float:
        return (degree * self.step + self._sums) / WIDTH

    def solve(self, degree: float) -> float:
        return (degree + 2) * self.step / WIDTH

    def risk_of_each(self, risk: float) -> float:
        """The share of the risk for each mean square. A pair has two: of its sum, and of its difference."""
        return risk / (self.vectors.count + 2 * len(self.vectors.left))

    def plan(self, spectrum: Spectrum, rtol: float, risk: float) -> VariancePlan:
        has_pairs, best = bool(len(self.vectors.left)), VariancePlan(math.inf, 0, FEWEST_DRAWS)
        spreads = np.maximum(*variance_spread(_DRAWS, self.risk_of_each(risk) / 20, 0, has_pairs=has_pairs))
        for steps in degrees(_MOST_STEPS):
            if (exact := self._groups * self._group(2 * steps - 1)) >= best.seconds:
                break
            share = min(_mean_share(spectrum, split(spectrum, steps).residual), 1) ** _TAIL
            draws = _DRAWS[np.count_nonzero(share * spreads[:-1] > rtol)]
            degree = steps + likely_degree(spectrum.interval, deviation_for(draws))
            best = min(best, VariancePlan(float(exact + draws * self.draw(degree)), steps, int(draws)))
        return best
