"""The forms cᵢᵀÂ⁻¹cⱼ, or *products*, as a term that is computed and a remainder that draws estimate.

Each remainder's mean square is a χ² variable, so quantiles bound them all at once. The work goes on in rounds, until
it is cheaper to solve for the vectors that still miss the tolerance.
"""

from __future__ import annotations

import itertools
import logging
import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev

from dmincos.bounds.sampling import Look, look, normal_norm_bound
from dmincos.bounds.series import clenshaw_error, coefficient_norm, inverse_root, largest_value, reciprocal
from dmincos.bounds.spectrum import Spectrum
from dmincos.runners.base import Held
from dmincos.solvers.answers import Answer
from dmincos.solvers.monte_carlo import local_solves, variance_plans
from dmincos.solvers.monte_carlo.scaled import GROUP, WIDTH, ScaledMatrix
from dmincos.solvers.monte_carlo.tasks import Tasks, drawn_panels
from dmincos.solvers.monte_carlo.variance_plans import VariancePlan, VariancePlanner
from dmincos.solvers.monte_carlo.vectors import ExactJob, Vectors, exact_products
from dmincos.solvers.states import Offsets
from dmincos.steps import ROUNDOFF

logger = logging.getLogger("dmincos")

_MOST_LOOKS_AHEAD = 4  # few draws exaggerate the largest remainders, so the next look is at most this far on


class _Sampling(NamedTuple):
    vectors: Vectors
    series: Chebyshev
    seed: int


def _sampled_products(scaled: ScaledMatrix, job: _Sampling, panels: range) -> np.ndarray:
    sums = np.zeros(job.vectors.count + len(job.vectors.left))
    for _, draws in drawn_panels(scaled, job.series, job.seed, panels):
        job.vectors.add_products(draws, sums)
    return sums


class _Estimation(ABC):
    """One call's work, in the units of Â and of the unit vectors.

    Attributes
    ----------
    exact, remainders : ndarray
        The two terms of each product. A product that has been solved for is all in the first.
    draws : int
    spread : (float, float)
        The `variance_spread` of the remainders.
    absolute, relative, of_remainders : float
        The errors that are not the draws' own: as they are, as a share of a variance, and as one of its remainder.
    """

    exact: np.ndarray
    remainders: np.ndarray
    draws: int
    spread: tuple[float, float]
    of_remainders: float

    def __init__(
        self, tasks: Tasks, spectrum: Spectrum, planner: VariancePlanner, plan: VariancePlan, known: Offsets
    ) -> None:
        self.tasks, self.spectrum, self.planner, self.plan, self.known = tasks, spectrum, planner, plan, known
        self.rtol, self.vectors, interval = tasks.context.rtol, planner.vectors, spectrum.interval
        self.root, self.deviation = inverse_root(interval, variance_plans.deviation_for(plan.draws))
        self.inverse, self.solving_error = reciprocal(interval, variance_plans.SOLVED_SHARE * min(self.rtol, 1))
        self.noise = tasks.scaled.noise + 4 * (self.vectors.longest + 2) * ROUNDOFF
        self.absolute = clenshaw_error(self.inverse, self.noise)
        self.relative = (1 + tasks.scaled.relative_change(interval)) / (1 - self.solving_error) - 1

    @abstractmethod
    def _estimate(self, risk: float) -> None:
        """Compute `exact`, sample the `remainders`, and set `draws` and `spread`."""

    def _allow_for_drawing(self, error: float) -> None:
        """Allow for a remainder's draws being off by that root mean square."""
        # A draw that is off by e moves its square by at most τ times that square, and e²·(1 + 1/τ), for any τ.
        root = math.sqrt(self.spectrum.interval[1])
        self.of_remainders, self.absolute = error * root, self.absolute + error / root + error**2

    def _enclosure(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each vector's estimated variance, the least that the true one can be, and the most that it can lie above."""
        own, (below, above) = slice(self.vectors.count), self.spread
        estimates, remainders = self.exact[own] + self.remainders[own], self.remainders[own]
        rounding = (1 + above) * ((self.of_remainders + self.draws * ROUNDOFF) * remainders + self.absolute)
        unsampled = rounding + self.relative * (estimates + above * remainders + rounding) + self.known.doubts
        estimates += self.known.values[own]
        return estimates, estimates - below * remainders - unsampled, above * remainders + unsampled

    def _relative_errors(self) -> np.ndarray:
        """A bound for each vector's own product. That of a pair is the geometric mean of its vectors'."""
        estimates, least, excess = self._enclosure()
        if len(self.vectors.left):  # a pair's error has either sign, so it takes the wider side over the least variance
            errors = excess / least
        else:
            errors = np.maximum(estimates / least - 1, excess / (estimates + excess))
        return np.where(self.known.is_zero, 0, np.where(least > 0, errors, math.inf))

    def _gathered(self, held: Held) -> np.ndarray:
        own, pairs = zip(*self.tasks.context.runner.gather(held))
        return np.concatenate(own + pairs)

    def _solve(self, is_missed: np.ndarray) -> None:
        (vectors, pairs), chosen = self.vectors.owned_by(is_missed), np.flatnonzero(is_missed)
        solved = np.append(chosen, vectors.count + pairs)
        job = ExactJob(vectors, self.inverse, is_local=self.planner.is_solved_locally(self.inverse.degree()))
        logger.info("solving for %d that miss, on %s", len(chosen), "neighbourhoods" if job.is_local else "panels")
        # The neighbourhoods of scattered vectors may take as much room together as a panel does.
        parts, row_bytes = self.tasks.split(chosen, WIDTH, 2), self.tasks.scaled.panel_bytes
        held = self.tasks.held("solves", exact_products, job, parts, row_bytes)
        self.exact[solved], self.remainders[solved] = self._gathered(held), 0

    def _standard_errors(self) -> np.ndarray:
        """Those of the draws. A product that was solved for has instead about the error of its series."""
        own, means = slice(self.vectors.count), self.vectors.geometric_means
        sampled = np.sqrt((means(self.remainders[own]) ** 2 + self.remainders**2) / self.draws)
        unsampled = self.solving_error / 2 * means(self.exact[own] + self.remainders[own])
        return np.where(self.remainders == 0, unsampled, sampled) + 16 * ROUNDOFF * abs(self.exact)

    def answer(self, risk: float, *, may_leave_out: bool) -> Answer[np.ndarray]:
        self._estimate(risk)
        if (is_missed := self._relative_errors() > self.rtol).any():
            self._solve(is_missed)
        errors = self._relative_errors()
        is_left_out = (errors > self.rtol) & may_leave_out
        marks = self.vectors.geometric_means(np.where(is_left_out, np.nan, 1.0 - self.known.is_zero))
        return Answer.within(
            (self.exact + self.remainders + self.known.values) * marks,
            float(errors.max(initial=0, where=~is_left_out)),
            self.rtol,
            iterations=self.root.degree() + self.plan.residual_degree,
            standard_error=np.nan_to_num(self._standard_errors() * marks),
        )


class _ByPolynomial(_Estimation):
    """Each round adds draws, of which only sums are kept. `variance_plans` has the identity."""

    def _estimate(self, risk: float) -> None:
        tasks = self.tasks
        exact, residual, rounding = variance_plans.split(self.spectrum, self.plan.residual_degree)
        job = _Sampling(self.vectors, residual * self.root, tasks.context.options.seed)
        norms = coefficient_norm(residual) * coefficient_norm(self.root)
        per_norm = clenshaw_error(job.series, self.noise) + 4 * (len(residual) + 2) * ROUNDOFF * norms
        self._allow_for_drawing(per_norm * normal_norm_bound(tasks.scaled.n))
        self.absolute += rounding + clenshaw_error(exact, self.noise)
        parts = tasks.split(range(self.vectors.count), GROUP, 16)
        held = tasks.held("neighbourhoods", exact_products, ExactJob(self.vectors, exact), parts, tasks.local_bytes)
        sums, number, self.draws = np.zeros(self.vectors.count + len(self.vectors.left)), 0, 0
        while (at := self._look(number, risk)).draws > self.draws:
            sums += tasks.over_draws(_sampled_products, job, self.draws, at.draws)
            if not self.draws:
                self.exact = self._gathered(held)
            self.remainders, self.draws = sums / at.draws, at.draws
            self.spread = self.vectors.spread(*at, self.deviation)
            number = self._next_look(number, risk, self.planner.draw(job.series.degree()))
        logger.info("a polynomial of degree %d, and %d draws (%d planned)", exact.degree(), self.draws, self.plan.draws)

    def _look(self, number: int, risk: float) -> Look:
        return look(max(self.plan.draws // 2, variance_plans.FEWEST_DRAWS), number, WIDTH, risk)

    def _next_look(self, number: int, risk: float, drawing: float) -> int:
        """The look to draw on to: this one, if solving for the vectors that miss is cheaper than any later one."""
        missed = np.flatnonzero(self._relative_errors() > self.rtol)
        variances = (self.exact + self.remainders + self.known.values)[missed]
        # About the spread at which each would not miss.
        needed = np.sort(self.rtol * variances / self.remainders[missed]).clip(max=0.99 * self.spread[1])
        best = (solving := self.planner.solve(self.inverse.degree())) * len(needed), number
        for later in itertools.count(number + 1):
            if (seconds := drawing * ((at := self._look(later, risk)).draws - self.draws)) >= best[0]:
                break
            still_missed = needed.searchsorted(self.vectors.spread(*at, self.deviation)[1])
            best = min(best, (seconds + solving * still_missed, later))
        return min(best[1], number + _MOST_LOOKS_AHEAD)


class _ByLocalSolves(_Estimation):
    """Each round widens the neighbourhoods of the groups that miss. `local_solves` has the identity.

    A group keeps its members, so that no solve depends on the draws. The radii share the risk.
    """

    def _estimate(self, risk: float) -> None:
        job = self.plan.local
        assert job
        n, vectors, (lower, upper) = self.tasks.scaled.n, self.vectors, self.spectrum.interval
        length = 1 + largest_value(job.series) + clenshaw_error(job.series, self.noise)  # at least a solution's
        residual = (self.noise + 8 * ROUNDOFF * upper) * length  # the rounding of its residual
        drawing = (1 + upper * length) * clenshaw_error(self.root, self.noise) + 1.1 * residual / math.sqrt(lower)
        self._allow_for_drawing(drawing * normal_norm_bound(n))
        self.absolute += length * (residual + n * ROUNDOFF * (2 + upper * length))
        deviation = (1 + self.deviation) * (1 + local_solves.storing_deviation(n, self.spectrum)) - 1
        self.draws = local_solves.DRAWS
        self.spread = vectors.spread(self.draws, risk / local_solves.RADII, deviation)
        self.exact, self.remainders = terms = np.empty((2, vectors.count))
        stored, groups = local_solves.StoredDraws(self.tasks, self.root), np.arange(vectors.groups)
        while True:
            logger.info("local solves within %d links, for %d groups", job.radius, len(groups))
            terms[:, vectors.members(groups)] = stored.solved(job, groups)
            missed = np.flatnonzero(self._relative_errors() > self.rtol)
            groups, job = np.unique(missed // GROUP), job._replace(radius=job.radius + 1)
            solving = len(missed) * self.planner.solve(self.inverse.degree())
            if job.radius > local_solves.MOST_RADIUS or len(groups) * self.planner.local_solve(job) >= solving:
                return


def estimated_products(
    tasks: Tasks, spectrum: Spectrum, planner: VariancePlanner, offsets: Offsets | None, risk: float
) -> Answer[np.ndarray]:
    arrangement = planner.arrangement
    own = arrangement.places[: planner.vectors.count]
    known = Offsets(np.zeros(1), np.zeros(1), arrangement.sizes == 0)
    if offsets:
        known.is_zero[own[offsets.is_zero]] = True
        known = Offsets(arrangement.from_caller(offsets.values), arrangement.from_caller(offsets.doubts), known.is_zero)
    plan = planner.plan(spectrum, tasks.context.rtol, risk)
    estimation = (_ByLocalSolves if plan.local else _ByPolynomial)(tasks, spectrum, planner, plan, known)
    answer = estimation.answer(risk, may_leave_out=offsets is not None)
    answer.value, answer.standard_error = map(arrangement.for_caller, (answer.value, answer.standard_error))
    variances = answer.value[: len(own)]
    variances[(variances < np.finfo(float).tiny) & ~known.is_zero[own]] = np.nan  # they have underflowed
    return answer
