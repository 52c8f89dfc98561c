"""The run of Lanczos's method that every estimate starts with. It shows that A is definite, and what work will cost."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from dmincos import interrupts
from dmincos.bounds.spectrum import PROBES, Lanczos, Spectrum
from dmincos.errors import DIVERGED, INDEFINITE, SINGULAR, STALLED
from dmincos.kernels.memory import aligned
from dmincos.operators.local import LocalOperator, SparseOperator
from dmincos.solvers.base import Request
from dmincos.solvers.diagnosis import NULL_QUOTIENT, has_constant_null_vector, rough_products
from dmincos.solvers.monte_carlo.scaled import ScaledMatrix
from dmincos.solvers.monte_carlo.tasks import normal_panel
from dmincos.solvers.plans import STEP_LIMIT, Obstacle

RISK_OF_AN_END = 0.1  # the share of the whole risk that each end of the spectrum takes

# The range in which each end of the interval is sought, as multiples of the least or the largest Ritz value.
_BELOW, _ABOVE = (0.6, 0.9), (1.1, 1.005)
_FIRST_JUDGED = 8  # steps


def scaled_matrix(matrix: LocalOperator) -> ScaledMatrix:
    """On the compiled kernels if the matrix is large and sparse. Its diagonal must be positive."""
    if not (matrix.is_compiled and isinstance(matrix, SparseOperator)):
        return ScaledMatrix(matrix)
    from dmincos.solvers.monte_carlo.sparse import SparseScaledMatrix  # importing Numba takes a noticeable time

    return SparseScaledMatrix(matrix)


class Pilot:
    """A run that can be taken up again. It ends with a `spectrum` or an `obstacle`."""

    def __init__(self, request: Request) -> None:
        self.context = context = request.context
        self.matrix = request.local
        is_long = (self.matrix.nonzeros or 0) > context.limits.slow_ordering
        self.scaled = interrupts.aside(scaled_matrix, self.matrix, is_long=is_long)
        self.spectrum: Spectrum | None = None
        self.obstacle = Obstacle(SINGULAR) if has_constant_null_vector(self.matrix) else Obstacle()
        probes = normal_panel(self.scaled, aligned((self.matrix.n, PROBES), allocate=np.empty), context.options.seed)
        step = self.scaled.with_threads(context.runner.driver_threads).lanczos_step
        self._lanczos, self._next_judged = Lanczos(step, probes, self.scaled.noise), _FIRST_JUDGED
        self._hopeful_until = _FIRST_JUDGED  # the last step at which rounding did not rule out an interval

    @property
    def has_ended(self) -> bool:
        return bool(self.spectrum or self.obstacle.name)

    def run(self, should_pause: Callable[[Spectrum, int], bool]) -> None:
        """Take steps until the run ends, or should pause, given the spectrum as it looks after so many."""
        with self.context.stage("spectrum") as tick, np.errstate(all="ignore"):
            while not self.has_ended:
                lanczos = self._lanczos
                for _ in range(min(1 + lanczos.steps // 30, self.context.options.maxiter - lanczos.steps)):
                    if not lanczos.has_ended:
                        interrupts.check()
                        lanczos.advance()
                        tick()
                if (so_far := self._try_to_enclose(lanczos)) and lanczos.steps >= self._next_judged:
                    self._next_judged = 2 * lanczos.steps
                    if should_pause(so_far, lanczos.steps):
                        return
        vars(self).pop("_lanczos", None)  # which holds two panels

    def _try_to_enclose(self, lanczos: Lanczos) -> Spectrum | None:
        """End the run if it can be ended. Else return the spectrum as it looks so far."""
        if not lanczos.is_finite:
            self.obstacle = Obstacle(DIVERGED)
            return None
        (least, most), risk = lanczos.ritz_range(), RISK_OF_AN_END * self.context.limits.risk
        if least < (zero := NULL_QUOTIENT * most + 8 * self.scaled.perturbation):
            self.obstacle = Obstacle(INDEFINITE if least < -zero - self.scaled.noise else SINGULAR)
            return None
        lower, upper = _BELOW[0] * least, _ABOVE[0] * most
        ratios = np.array([lanczos.component_ratios(lower, risk), lanczos.component_ratios(upper, risk)])
        if (ratios.sum(axis=1) < 1).all():
            ends = lanczos.tightest(lower, _BELOW[1] * least, risk), lanczos.tightest(upper, _ABOVE[1] * most, risk)
            self.spectrum = lanczos.spectrum(ends)
        elif ratios[:, 1].max() < 1 and not lanczos.has_ended:
            self._hopeful_until = lanczos.steps
        elif lanczos.steps > 2 * self._hopeful_until or lanczos.has_ended:  # by when a zero eigenvalue would show
            cause = (
                "the matrix is singular, or too ill-conditioned for the precision of its products: its condition "
                f"number is over {most / least:.0e}, with its diagonal scaled to 1"
            )
            self.obstacle = Obstacle(STALLED, rough_products(self.matrix) or cause)
        if lanczos.steps >= self.context.options.maxiter and not self.has_ended:
            self.obstacle = STEP_LIMIT
        return None if self.has_ended else lanczos.spectrum((lower, upper))


def likely_steps(spectrum: Spectrum, n: int) -> float:
    """About how many steps the pilot takes."""
    lower, upper = spectrum.interval
    return (3 + math.log(n) / 2) * math.sqrt(upper / lower) / 2
