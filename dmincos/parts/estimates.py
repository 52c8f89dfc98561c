"""Least squares: BᵀB gives M, and the estimates are refined against B itself."""

from __future__ import annotations

import math

import numpy as np

from dmincos.bounds.fits import LEAST_FIT_TOLERANCE, distortion_errors, estimate_errors, sizes_of_estimates
from dmincos.kernels.precise import fitting
from dmincos.operators.base import Operator
from dmincos.parts.base import Part
from dmincos.planners.costs import Work
from dmincos.planners.diagnosis import limit_of_whitening
from dmincos.planners.plans import Obstacle
from dmincos.planners.rotating import is_cheap_to_rotate
from dmincos.problem.labels import Axis
from dmincos.problem.matrix import Problem
from dmincos.problem.options import Options
from dmincos.routes.answers import Answer
from dmincos.routes.base import Fits, Route, Solves
from dmincos.routes.choosing import Need
from dmincos.routes.solving import Solver
from dmincos.steps import ROUNDOFF

Fitted = tuple[np.ndarray, np.ndarray]  # the estimates, and their squared residual norms; once completed, the norms


class Estimates(Part[Fitted]):
    """For a problem from `pose_fit`. `sigma` is the noise level, if it is known."""

    def __init__(self, problem: Problem, options: Options, sigma: float | None) -> None:
        super().__init__(problem, options)
        self.sigma = sigma
        self.is_whitened = any(problem.design.distortion)

    @property
    def axes(self) -> tuple[Axis, Axis]:
        return self.problem.labels.shown, Axis("x")

    @property
    def need(self) -> Need:
        return Need(Work(self.problem.n, 1e3, self.problem.runner.threads, selects=True))

    def answer(self, route: Route) -> Answer[Fitted]:
        if isinstance(route, Fits):
            answer = route.estimates()
            return self._undistorted(answer, route.inverse_norm(), self.problem.matrix) if self.is_whitened else answer
        moments = self.problem.design.moments
        assert moments is not None
        blank = Answer((np.zeros(moments.shape), np.full(moments.shape[1], np.nan)))
        if not isinstance(route, Solves):
            return blank
        solver = route.solver(1e-3)  # planning on random probes, not on Bᵀy, is what exposes a rank deficiency
        by, blank.obstacle = solver.sensitivity, solver.obstacle
        # What the rounding of BᵀB may do, unless the factor never saw it.
        noise = min(by.last_digits * by.norm, solver.contraction)
        if not solver.is_vouched_for or (route.fallback and not noise <= self._allowed_noise()):
            return blank
        if noise > self.rtol / 1000:  # the standard errors may need B, which may change before they are asked for
            self.problem.take_own_copy()
        return self._corrected(solver, route.gauge(), solver.applied(moments), 1, False)

    def _allowed_noise(self) -> float:
        """Beyond this, it is worth taking R from B."""
        if is_cheap_to_rotate(self.problem):
            return min(1e-11, self.rtol)
        return self.rtol if self.problem.n <= 500 else 1.0

    def _corrected(
        self, solver: Solver, matrix: Operator, x: np.ndarray, passes: int, is_precise: bool
    ) -> Answer[Fitted]:
        """One pass over B measures x, and gives its correction."""
        design, rtol = self.problem.design, max(self.rtol, LEAST_FIT_TOLERANCE)
        sums, misfits = design.reduce(self.problem.runner, fitting.misfit, matrix.s, x, is_precise)
        found = solver.step(self.problem.matrix, x, -sums.subtracted_from(design.ridge * x))
        before, step, x, norm = x, found.change, x + found.change, solver.sensitivity.norm
        gain = np.einsum("ij,ij->j", step, 2 * sums.rounded() - found.image + design.ridge * step)
        remaining = np.maximum(misfits - gain, 0)
        sizes = sizes_of_estimates(x, matrix.s, remaining)
        left, rounding = estimate_errors(before, misfits, found, matrix, design, norm, is_precise) / sizes
        change = float((np.linalg.norm(step / matrix.s[:, None], axis=0) / sizes).max())
        bound = float((left + rounding).max())
        # An operator's products cannot be made precise, so its fit is done once the corrections are small.
        error = bound if design.has_entries or not bound < 1 else change

        is_settled = (abs(gain) <= 100 * remaining).all() or passes > 2  # else the misfits would cancel
        is_enough = change * min(solver.contraction, 1) < 1e-15 and error <= rtol and is_settled
        reached = 0 if error <= LEAST_FIT_TOLERANCE else error
        answer = Answer((x, remaining), bound, reached, is_enough, change, obstacle=solver.obstacle)
        if needs_precision := design.has_entries and not is_precise and rounding.max() > rtol / 2:
            answer.size = math.inf
        if math.isfinite(change):
            answer.again = lambda _: self._corrected(solver, matrix, x, passes + 1, is_precise or needs_precision)
        return self._undistorted(answer, norm, matrix) if self.is_whitened else answer

    def _undistorted(self, answer: Answer[Fitted], norm: float, matrix: Operator) -> Answer[Fitted]:
        """For the caller's B, y and covariance. Half of `rtol` is left for the standard errors' own."""
        x, misfits = answer.value
        in_estimates, in_covariance = distortion_errors(self.problem.design.distortion, norm, x, matrix.s, misfits)
        answer.bound, answer.reached = answer.bound + in_estimates, max(answer.reached, 2 * in_covariance)
        if 2 * in_covariance > self.rtol and not answer.obstacle.name:
            answer.obstacle = Obstacle(cause=limit_of_whitening(answer.reached))
        return answer

    def completed(self, answer: Answer[Fitted]) -> Answer[Fitted]:
        (x, misfits), sizes = answer.value, self.problem.design.sizes
        with np.errstate(over="ignore"):
            answer.value = answer.numbers = x * sizes, np.sqrt(misfits) * sizes
        answer.bound += 2 * ROUNDOFF
        return answer
