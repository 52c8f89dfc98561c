"""What one request would take at any tolerance, as far as its pilot has shown."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from dmincos.bounds.series import likely_degree
from dmincos.bounds.spectrum import Spectrum
from dmincos.caching import cached_property
from dmincos.solvers.base import Request
from dmincos.solvers.monte_carlo.determinant import DeterminantPlanner
from dmincos.solvers.monte_carlo.pilot import Pilot, likely_steps
from dmincos.solvers.monte_carlo.scaled import WIDTH
from dmincos.solvers.monte_carlo.state import MonteCarlo, sampling_risk
from dmincos.solvers.monte_carlo.tasks import scratch_for_tasks
from dmincos.solvers.monte_carlo.variance_plans import VariancePlanner
from dmincos.solvers.monte_carlo.vectors import Arrangement
from dmincos.solvers.plans import Obstacle
from dmincos.solvers.states import State

_OF_VARIANCES, _OF_DRAWS = (0.01, 0.02, 0.05, 0.1), (1e-3,)  # the tolerances that may be suggested
_ROUGH_SERIES = 1e-3  # about the error of the series behind a variance or a log-determinant


class Forecast:
    def __init__(self, request: Request) -> None:
        assert request.need.estimable
        self.request, self.context, self.pilot = request, request.context, Pilot(request)
        self.products, self.draws = request.need.estimable
        self._so_far: tuple[Spectrum, int] | None = None  # after so many steps

    @property
    def obstacle(self) -> Obstacle:
        return self.pilot.obstacle

    @cached_property
    def _determinant_planner(self) -> DeterminantPlanner:
        return DeterminantPlanner(self.pilot.scaled)

    @cached_property
    def _variance_planner(self) -> VariancePlanner:
        assert self.products
        scaled = self.pilot.scaled
        with np.errstate(all="ignore"):
            return VariancePlanner(scaled, Arrangement.of(self.products(), scaled), self.context.limits)

    def _seconds_with(self, spectrum: Spectrum, tolerance: float, limit: float) -> float:
        scaled, runner, risk = self.pilot.scaled, self.context.runner, sampling_risk(self.context)
        if self.draws:
            work = (
                math.ceil(self.draws / WIDTH) * (likely_degree(spectrum.interval, tolerance) + 6) * scaled.step_seconds
            )
        elif self.products:
            work = self._variance_planner.plan(spectrum, tolerance, risk, limit * runner.threads).seconds
        else:
            work = self._determinant_planner.plan(spectrum, tolerance, risk).seconds
        return work / runner.threads + likely_steps(spectrum, scaled.n) * self._pilot_step

    @property
    def _pilot_step(self) -> float:
        return 0.7 * self.pilot.scaled.step_seconds / min(self.context.runner.driver_threads, 2)

    def seconds(self, tolerance: float, limit: float, longest_pilot: float = math.inf) -> float:
        """The time for the request. It is only a lower estimate if the pilot was cut short, by either limit."""

        def should_pause(spectrum: Spectrum, steps: int) -> bool:
            self._so_far = spectrum, steps
            return steps * self._pilot_step > longest_pilot or self._seconds_with(spectrum, tolerance, limit) > limit

        if not (self._so_far and should_pause(*self._so_far)):
            self.pilot.run(should_pause)
        spectrum = self.pilot.spectrum or (self._so_far and self._so_far[0])
        return self._seconds_with(spectrum, tolerance, limit) if spectrum else 0.0

    def pilot_seconds(self) -> float:
        """About the time that the whole pilot takes."""
        return likely_steps(self._so_far[0], self.pilot.scaled.n) * self._pilot_step if self._so_far else 0.0

    def objection(self, tolerance: float) -> str:
        """Why the tolerance is out of reach, if it is."""
        if not (spectrum := self.pilot.spectrum):
            return ""
        (lower, upper), most = spectrum.interval, self.context.options.maxiter
        if (degree := likely_degree(spectrum.interval, tolerance if self.draws else _ROUGH_SERIES)) > most:
            return (
                f"the matrix is too ill-conditioned to do without a factor: with a condition number of about "
                f"{upper / lower:.0e}, each draw takes {degree:.0e} steps. Raise maxiter, or add a ridge"
            )
        if self.draws or self.products:
            return ""
        probes = self._determinant_planner.plan(spectrum, tolerance, sampling_risk(self.context)).probes
        if probes <= most:
            return ""
        return f"atol={tolerance:g} is out of reach without a factor: it needs {probes:.0e} probes. Raise atol"

    def looser_tolerances(self) -> Iterator[tuple[str, float]]:
        """Those worth suggesting, tightest first, each with the words that ask for it."""
        if self.products or self.draws:
            candidates = _OF_VARIANCES if self.products else _OF_DRAWS
            yield from ((f"rtol={each:g}", each) for each in candidates if each > self.context.rtol)
        else:
            candidates = tuple(10.0 ** np.arange(math.ceil(math.log10(self.pilot.scaled.n) / 2) + 1))
            atol = self.context.options.atol or 0
            yield from ((f"logdet with atol={each:g}", each) for each in candidates if each > atol)

    @property
    def nbytes(self) -> float:
        scaled = self.pilot.scaled
        return scaled.__sizeof__() + scratch_for_tasks(scaled.panel_bytes * scaled.n, scaled)

    def state(self) -> State:
        assert self.pilot.spectrum
        problem, pilot = self.request.problem, self.pilot
        return MonteCarlo(
            problem=problem,
            matrix=pilot.matrix,
            scaled=pilot.scaled,
            spectrum=self.pilot.spectrum,
            variance_planner=self._variance_planner if self.products else None,
        )
