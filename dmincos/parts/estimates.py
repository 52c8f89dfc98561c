"""Least squares: BᵀB gives M, and the estimates are refined against B itself."""

from __future__ import annotations

import math

import numpy as np

from dmincos.bounds.rotated import sizes_of_estimates
from dmincos.kernels.precise import fitting
from dmincos.operators.base import ROUNDOFF
from dmincos.parts.base import Part
from dmincos.planners.costs import Work
from dmincos.planners.rotating import is_cheap_to_rotate
from dmincos.problem.matrix import Problem
from dmincos.problem.options import Options
from dmincos.routes.answers import Answer
from dmincos.routes.base import Fits, Route, Solves
from dmincos.routes.choosing import Need
from dmincos.routes.solving import Solver

Fitted = tuple[np.ndarray, np.ndarray]  # the estimates, and their squared residual norms; once completed, the norms


class Estimates(Part[Fitted]):
    """For a problem from `pose_fit`. `sigma` is the noise level, if it is known."""

    def __init__(self, problem: Problem, options: Options, sigma: float | None) -> None:
        super().__init__(problem, options)
        self.sigma = sigma

    @property
    def need(self) -> Need:
        return Need(Work(self.problem.n, 1e3, self.problem.runner.threads, selects=True))

    def answer(self, route: Route) -> Answer[Fitted]:
        if isinstance(route, Fits):
            return route.estimates()
        moments = self.problem.design.moments
        assert moments is not None
        blank = Answer((np.zeros(moments.shape), np.full(moments.shape[1], np.nan)))
        if not isinstance(route, Solves):
            return blank
        solver = route.solver(1e-3)  # planning on random probes, not on Bᵀy, is what exposes a rank deficiency
        by, blank.obstacle = solver.sensitivity, solver.obstacle
        noise = (by.noise + by.entry_error) * by.norm  # what BᵀB's rounding may do
        if not solver.is_vouched_for or (route.fallback and not noise <= self._allowed_noise()):
            return blank
        if noise > self.rtol:  # the standard errors may need B, which may change before they are asked for
            self.problem.take_own_copy()
        return self._corrected(solver, solver.applied(moments), 1)

    def _allowed_noise(self) -> float:
        """Beyond this, it is worth taking R from B."""
        if is_cheap_to_rotate(self.problem):
            return min(1e-11, self.rtol)
        return self.rtol if self.problem.n <= 500 else 1.0

    def _corrected(self, solver: Solver, x: np.ndarray, passes: int) -> Answer[Fitted]:
        """One pass over B measures x. The correction that follows is taken as the size of the error."""
        design, matrix = self.problem.design, self.problem.operator
        gradient, misfits = design.reduce(self.problem.runner, fitting.misfit, matrix.s, x)
        correction = solver.applied(gradient - design.ridge * x)
        x, image = x + correction, matrix.multiply(correction) - design.ridge * correction
        lengths = np.linalg.norm(correction / matrix.s[:, None], axis=0)
        change = float((lengths / sizes_of_estimates(x, matrix.s, misfits)).max())
        gain = np.einsum("ij,ij->j", correction, 2 * gradient - image)
        is_settled = (abs(gain) <= 100 * (misfits - gain)).all() or passes > 2  # else the misfits would cancel
        is_enough = change * solver.contraction < 1e-15 and change <= self.rtol and is_settled
        answer = Answer((x, np.maximum(misfits - gain, 0)), change, change, is_enough, change)
        answer.obstacle = solver.obstacle
        if math.isfinite(change):
            answer.again = lambda _: self._corrected(solver, x, passes + 1)
        return answer

    def completed(self, answer: Answer[Fitted]) -> Answer[Fitted]:
        (x, misfits), sizes = answer.value, self.problem.design.sizes
        with np.errstate(over="ignore"):
            answer.value = answer.numbers = x * sizes, np.sqrt(misfits) * sizes
        answer.bound += 2 * ROUNDOFF
        return answer
