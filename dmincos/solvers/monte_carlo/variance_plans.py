"""How much of the variances to compute exactly, and how many draws the rest should take.

For any polynomial q, with the residual r = 1 − t·q, we have 1/t = (2q − t·q²) + r²/t. The first term is a polynomial,
whose entries are computed. The second is the variance of r(Â)·y, where y is a draw whose covariance is Â⁻¹.
A q of higher degree costs more to compute, and leaves less to the draws.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev

from dmincos.bounds.series import coefficient_norm, likely_degree, reciprocal
from dmincos.bounds.spectrum import Spectrum
from dmincos.limits import Limits
from dmincos.solvers.monte_carlo import local_solves
from dmincos.solvers.monte_carlo.fitting import degrees, fitted, quadrature
from dmincos.solvers.monte_carlo.local_solves import LocalJob
from dmincos.solvers.monte_carlo.scaled import UNCACHED, WIDTH, GroupSeconds, ScaledMatrix
from dmincos.solvers.monte_carlo.vectors import Arrangement
from dmincos.steps import ROUNDOFF

FEWEST_DRAWS = 64  # with fewer, the standard errors would be too rough themselves
SOLVED_SHARE = 0.01  # of `rtol`: the error of a variance that is solved for

_CANDIDATE_COUNTS = np.geomspace(FEWEST_DRAWS, 1e9, 100)
_MOST_STEPS = 32
_TAIL = 0.68  # the largest share of a variance that is left to the draws is about the mean share to this power
_TILT = 1.4  # the power of 1/t that weights r². Beyond 1, it favours the unknowns that have the largest shares
_LOOKS = 20  # about what the risk is divided by, at the look that ends the draws
_ROUGHEST_STORED = 0.2  # the most by which storing the draws may change their covariance
_LONGEST_SAMPLING = 0.5  # seconds, beyond a few steps, that the trial of local solves may take
_NOISE = 1.2  # by which a group's largest mean square tends to exceed its variance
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
    rounding = 64 * ROUNDOFF * (steps + 1) * spectrum.interval[1] * (coefficient_norm(q) + 1) ** 2
    return Split((2 * q - t * q * q).trim(), (1 - t * q).trim(), float(rounding))


def _mean_share(spectrum: Spectrum, residual: Chebyshev) -> float:
    """About the share of the variances' sum that is left to the draws."""
    _, nodes, weights, whole = spectrum
    unresolved = max(whole - weights @ (1 / nodes), 0)
    return float(weights @ (residual(nodes) ** 2 / nodes) + unresolved) / whole


def deviation_for(draws: float) -> float:
    return _BIAS * math.sqrt(2 / draws)


def local_series(spectrum: Spectrum, allowed: float) -> Chebyshev:
    """A series for local solves, which alone leaves at most half of the `allowed` share to the draws."""
    return reciprocal(spectrum.interval, math.sqrt(min(allowed, 0.5) / 2))[0]


class VariancePlan(NamedTuple):
    seconds: float  # on one core
    draws: int
    residual_degree: int = 0
    local: LocalJob | None = None  # the first round of local solves, if those take the polynomial's place


class VariancePlanner:
    """Plans for these products, from estimated times on one core. So a plan does not depend on the workers."""

    def __init__(self, scaled: ScaledMatrix, arrangement: Arrangement, limits: Limits) -> None:
        self.arrangement, self._worth_storing, vectors = arrangement, limits.worth_storing_draws, arrangement.vectors
        self.scaled, self.vectors, self.step = scaled, vectors, scaled.step_seconds
        self._sums = 3e-8 * scaled.n + 1e-8 * vectors.nonzeros + 3e-8 * len(vectors.left)  # with the normal numbers
        self._group: GroupSeconds = vectors.group_seconds(scaled)

    def draw(self, degree: float) -> float:
        return (degree * self.step + self._sums) / WIDTH

    def _stored_draws(self, spectrum: Spectrum) -> float:
        return local_solves.DRAWS * self.draw(likely_degree(spectrum.interval, deviation_for(local_solves.DRAWS)))

    def _solve_on_panel(self, degree: int) -> float:
        return (degree + 2) * self.step / WIDTH

    def _solve_on_neighbourhood(self, degree: int) -> float:
        """The vectors that miss are scattered, so each has about a whole group's neighbourhood, out of the cache."""
        return UNCACHED * self._group.polynomial(degree)

    def is_solved_locally(self, degree: int) -> bool:
        return self._solve_on_neighbourhood(degree) < self._solve_on_panel(degree)

    def solve(self, degree: int) -> float:
        """The time to solve for one vector that misses."""
        return min(self._solve_on_neighbourhood(degree), self._solve_on_panel(degree))

    def local_solve(self, job: LocalJob) -> float:
        """The time for one group."""
        return self._group.solving(job.radius, job.series.degree(), local_solves.DRAWS)

    def plan(self, spectrum: Spectrum, rtol: float, risk: float, limit: float = math.inf) -> VariancePlan:
        """The quickest plan. Local solves are not tried if their draws alone would take over `limit` seconds."""
        best = VariancePlan(math.inf, FEWEST_DRAWS)
        _, spreads = self.vectors.spread(_CANDIDATE_COUNTS, risk / _LOOKS, 0)
        for steps in degrees(_MOST_STEPS):
            if (exact := self.vectors.groups * self._group.polynomial(2 * steps - 1)) >= best.seconds:
                break
            share = min(_mean_share(spectrum, split(spectrum, steps).residual), 1) ** _TAIL
            draws = _CANDIDATE_COUNTS[np.count_nonzero(share * spreads[:-1] > rtol)]
            seconds = exact + draws * self.draw(steps + likely_degree(spectrum.interval, deviation_for(draws)))
            best = VariancePlan(float(seconds), int(draws), steps) if seconds < best.seconds else best
        if self._stored_draws(spectrum) > limit:
            return best
        return self._local_plan(spectrum, rtol, risk, best.seconds / self._worth_storing) or best

    def _local_plan(self, spectrum: Spectrum, rtol: float, risk: float, limit: float) -> VariancePlan | None:
        """The plan with local solves, if they apply and should take less than the limit."""
        vectors, draws, drawing = self.vectors, local_solves.DRAWS, self._stored_draws(spectrum)
        is_too_rough = local_solves.storing_deviation(self.scaled.n, spectrum) > _ROUGHEST_STORED
        if len(vectors.left) or not self.scaled.has_neighbourhoods or is_too_rough or 2 * drawing > limit:
            return None
        allowed = rtol / _NOISE / vectors.spread(draws, risk / local_solves.RADII, deviation_for(draws))[1]
        jobs = [LocalJob(vectors, local_series(spectrum, allowed), 0)]
        jobs += [jobs[0]._replace(radius=radius) for radius in range(1, local_solves.MOST_RADIUS + 1)]
        rounds = np.array([vectors.groups * self.local_solve(job) for job in jobs])
        sampling = np.cumsum(rounds) * local_solves.PILOT_GROUPS / vectors.groups
        is_affordable = (rounds < 2 * limit) & (sampling < _LONGEST_SAMPLING + 20 * self.step)
        misses = local_solves.likely_misses(self.scaled, jobs[0], allowed, int(is_affordable.sum()) - 1)
        if misses is None:
            return None
        later = np.cumsum((misses[:-1] * rounds[1 : len(misses)])[::-1])[::-1]  # the rounds after each radius
        radius = int(np.argmin(totals := rounds[: len(misses)] + np.append(later, 0)))
        return (
            VariancePlan(seconds, draws, local=jobs[radius]) if (seconds := drawing + totals[radius]) < limit else None
        )
