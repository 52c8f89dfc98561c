"""Products with the inverse, from a polynomial and draws. `variance_plans` has the identity behind them.

Each remainder's mean square is a χ² variable, so quantiles bound them all at once. Draws are added until it is
cheaper to solve for the vectors that still miss the tolerance.
"""

from __future__ import annotations

import itertools
import logging
import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev

from dmincos.bounds.sampling import Look, look, variance_spread
from dmincos.bounds.series import clenshaw_error, inverse_root, size_of
from dmincos.bounds.spectrum import Spectrum
from dmincos.solvers.answers import Answer
from dmincos.solvers.monte_carlo import variance_plans
from dmincos.solvers.monte_carlo.scaled import GROUP, WIDTH, ScaledMatrix
from dmincos.solvers.monte_carlo.tasks import BALL_BYTES, PANEL_BYTES, Tasks, drawn_panels
from dmincos.solvers.monte_carlo.vectors import Arrangement, Exactly, Vectors, exact_products
from dmincos.solvers.states import Offsets
from dmincos.steps import ROUNDOFF

logger = logging.getLogger("dmincos")

_MOST_LOOKS_AHEAD = 4  # few draws exaggerate the largest remainders, so the next look is at most this far on
_TAIL_OF_NORMALS = 10  # by which the root mean square of the normal vectors' norms can exceed √n


class _Sampling(NamedTuple):
    vectors: Vectors
    series: Chebyshev
    seed: int


def _sampled_products(scaled: ScaledMatrix, job: _Sampling, panels: range) -> np.ndarray:
    sums = np.zeros(job.vectors.count + len(job.vectors.left))
    for _, draws in drawn_panels(scaled, job.series, job.seed, panels):
        job.vectors.add_products(draws, sums)
    return sums


class Estimation:
    """One call's work, in the units of Â and of the unit vectors.

    Attributes
    ----------
    exact, remainders : ndarray
        The two terms of each product. A product that has been solved for is all in the first.
    """

    def __init__(
        self, tasks: Tasks, spectrum: Spectrum, arrangement: Arrangement, offsets: Offsets | None, risk: float
    ) -> None:
        self.tasks, self.arrangement, self.vectors, self.risk = tasks, arrangement, arrangement.vectors, risk
        self.rtol, self.costs = tasks.context.rtol, variance_plans.VarianceCosts(tasks.scaled, self.vectors)
        self.plan = self.costs.plan(spectrum, self.rtol, risk)
        self.split = variance_plans.split(spectrum, self.plan.steps)
        root, self.deviation = inverse_root(spectrum.interval, variance_plans.deviation_for(self.plan.draws))
        self.filter = self.split.residual * root
        self.inverse, self.solving_error = inverse_root(spectrum.interval, variance_plans.SOLVED_SHARE * self.rtol, 1)
        self._bound_rounding(spectrum, root)
        self.is_zero = arrangement.sizes == 0
        self.offsets, self.doubts = np.zeros(1), np.zeros(1)
        if offsets:
            self.offsets, self.doubts = map(arrangement.from_caller, offsets[:2])
            self.is_zero[arrangement.places[: self.vectors.count][offsets.is_zero]] = True

    def _bound_rounding(self, spectrum: Spectrum, root: Chebyshev) -> None:
        """Set the errors that are not the draws' own: one `absolute`, one `relative`, and one `of_remainders`."""
        scaled, (lower, upper), residual = self.tasks.scaled, spectrum.interval, self.split.residual
        noise = scaled.noise + 4 * (self.vectors.longest + 2) * ROUNDOFF
        product = 4 * (len(residual) + 2) * ROUNDOFF * size_of(residual) * size_of(root)
        # A draw that is off by e moves its square by at most τ times that square, and e²·(1 + 1/τ), for any τ.
        drawing = (clenshaw_error(self.filter, noise) + product) * (math.sqrt(scaled.n) + _TAIL_OF_NORMALS)
        self.of_remainders = drawing * math.sqrt(upper)
        self.absolute = drawing / math.sqrt(upper) + drawing**2 + self.split.rounding
        self.absolute += clenshaw_error(self.split.exact, noise) + clenshaw_error(self.inverse, noise)
        perturbed = (scaled.perturbation + 16 * ROUNDOFF * upper) / lower
        self.relative = perturbed / (1 - perturbed) + self.solving_error

    def _look(self, number: int) -> Look:
        return look(max(self.plan.draws // 2, variance_plans.FEWEST_DRAWS), number, WIDTH, self.risk)

    def _spread(self, at: Look) -> tuple[float, float]:
        risk, has_pairs = self.costs.risk_of_each(at.risk), bool(len(self.vectors.left))
        return variance_spread(at.draws, risk, self.deviation, has_pairs=has_pairs)

    def _relative_errors(self, at: Look) -> np.ndarray:
        """A bound for each vector's own product. That of a pair is the geometric mean of its vectors'."""
        own, (below, above) = slice(self.vectors.count), self._spread(at)
        variances, remainders = self.exact[own] + self.remainders[own], self.remainders[own]
        rest = (1 + above) * ((self.of_remainders + at.draws * ROUNDOFF) * remainders + self.absolute)
        rest += self.relative * (variances + above * remainders + rest) + self.doubts
        variances += self.offsets[own]
        least, excess = variances - below * remainders - rest, above * remainders + rest
        errors = (
            excess / least
            if len(self.vectors.left)
            else np.maximum(variances / least - 1, excess / (variances + excess))
        )
        return np.where(self.is_zero, 0, np.where(least > 0, errors, math.inf))

    def _next_look(self, number: int) -> int:
        """The look to draw on to: this one, if solving for the vectors that miss is cheaper than any later one."""
        missed = np.flatnonzero(self._relative_errors(now := self._look(number)) > self.rtol)
        variances = (self.exact + self.remainders + self.offsets)[missed]
        needed = np.sort(self.rtol * variances / self.remainders[missed])  # about the spread at which each would not
        needed = needed.clip(max=0.99 * self._spread(now)[1])
        drawing, solving = self.costs.draw(self.filter.degree()), self.costs.solve(self.inverse.degree())
        best = solving * len(needed), number
        for later in itertools.count(number + 1):
            if (seconds := drawing * ((at := self._look(later)).draws - now.draws)) >= best[0]:
                return min(best[1], number + _MOST_LOOKS_AHEAD)
            best = min(best, (seconds + solving * needed.searchsorted(self._spread(at)[1]), later))
        raise AssertionError

    def _computed(self, label: str, job: Exactly, parts: list[range] | list[np.ndarray]) -> np.ndarray:
        row_bytes = BALL_BYTES if job.is_local and not self.tasks.scaled.uses_blas else PANEL_BYTES
        own, pairs = zip(*self.tasks.listed(label, exact_products, job, parts, row_bytes))
        return np.concatenate(own + pairs)

    def _draw(self) -> Look:
        job, number, done = _Sampling(self.vectors, self.filter, self.tasks.context.options.seed), 0, 0
        sums = np.zeros(len(self.exact))
        while (at := self._look(number)).draws > done:
            sums += self.tasks.over_draws(_sampled_products, job, done, at.draws)
            self.remainders, done = sums / at.draws, at.draws
            number = self._next_look(number)
        return at

    def _solve(self, is_missed: np.ndarray) -> None:
        (vectors, pairs), chosen = self.vectors.owned_by(is_missed), np.flatnonzero(is_missed)
        solved = np.append(chosen, vectors.count + pairs)
        job, parts = Exactly(vectors, self.inverse, is_local=False), self.tasks.split(chosen, WIDTH, 2)
        self.exact[solved], self.remainders[solved] = self._computed("solves", job, parts), 0

    def _standard_errors(self, draws: int) -> np.ndarray:
        """Those of the draws. A product that was solved for has instead about the error of its series."""
        own, means = slice(self.vectors.count), self.vectors.geometric_means
        sampled = np.sqrt((means(self.remainders[own]) ** 2 + self.remainders**2) / draws)
        unsampled = self.solving_error / 2 * means(self.exact[own] + self.remainders[own])
        return np.where(self.remainders == 0, unsampled, sampled) + self.absolute

    def answer(self, *, may_leave_out: bool) -> Answer[np.ndarray]:
        vectors, everything = self.vectors, self.tasks.split(range(self.vectors.count), GROUP, 4)
        self.exact = self._computed("neighbourhoods", Exactly(vectors, self.split.exact), everything)
        at = self._draw()
        if (is_missed := self._relative_errors(at) > self.rtol).any():
            self._solve(is_missed)
        figures = self.split.exact.degree(), at.draws, self.plan.draws, np.count_nonzero(is_missed)
        logger.info("a polynomial of degree %d, %d draws (%d planned) and %d solves", *figures)
        errors = self._relative_errors(at)
        is_left_out = (errors > self.rtol) & may_leave_out
        marks = vectors.geometric_means(np.where(is_left_out, np.nan, 1.0 - self.is_zero))
        values = self.arrangement.for_caller((self.exact + self.remainders + self.offsets) * marks)
        own = values[: vectors.count]
        own[(own < np.finfo(float).tiny) & ~self.is_zero[self.arrangement.places[: vectors.count]]] = np.nan
        return Answer.within(
            values,
            float(errors.max(initial=0, where=~is_left_out)),
            self.rtol,
            iterations=self.filter.degree(),
            standard_error=self.arrangement.for_caller(np.nan_to_num(self._standard_errors(at.draws) * marks)),
        )
