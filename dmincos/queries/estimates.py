"""Least squares: BᵀB gives M, and the estimates are refined against B itself."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from dmincos.bounds.columns import underflow
from dmincos.bounds.fits import LEAST_FIT_TOLERANCE, distortion_errors, estimate_errors, sizes_of_estimates
from dmincos.context import Context
from dmincos.errors import DIVERGED, OUT_OF_RANGE
from dmincos.kernels.precise import fitting
from dmincos.operators.base import Operator
from dmincos.problem.labels import Axis
from dmincos.problem.posed import Problem
from dmincos.queries.base import Query
from dmincos.solvers.answers import Answer, Fitted
from dmincos.solvers.columns import ColumnSolver
from dmincos.solvers.diagnosis import limit_of_whitening
from dmincos.solvers.plans import Obstacle
from dmincos.solvers.states import Fits, Solves, State
from dmincos.solvers.work import Need, Work
from dmincos.steps import ROUNDOFF

_TARGET = 1e-3  # the residual that a plan aims at, so that each pass over B gains three digits
_AS_GOOD_AS_QR = 1e-11  # what the rounding of BᵀB may cost before a cheap QR is preferred
_SMALL_TRIANGLE = 500  # columns, up to which a QR is worth its passes wherever BᵀB would miss `rtol`
_NEGLIGIBLE = 1e-3  # of `rtol`: rounding up to which BᵀB alone will surely give the standard errors
_MOST_CANCELLATION = 100  # times what is left of the squared residual, that the last step may have taken off it
_LAST_DIGIT = 1e-15  # a relative change of the estimates that no further pass is spent on


class Estimates(Query[Fitted]):
    """The query for least-squares estimates, for a problem with a `fit`. `sigma` is the noise level, if it is known."""

    def __init__(self, problem: Problem, context: Context, sigma: float | None) -> None:
        super().__init__(problem, context)
        self.sigma, self.design = sigma, problem.design
        self.is_whitened = any(self.design.distortion)

    @property
    def axes(self) -> tuple[Axis, Axis]:
        return self.problem.labels.shown, Axis("x")

    @property
    def need(self) -> Need:
        return Need(
            Work(self.problem.n, 1 / _TARGET, self.context.runner.threads, selects=True, is_kept=True), (Fits, Solves)
        )

    def answer(self, state: State) -> Answer[Fitted]:
        if isinstance(state, Fits):
            answer = state.estimates()
            return (
                self._undistorted(answer, state.inverse_norm(), self.problem.matrix.operator)
                if self.is_whitened
                else answer
            )
        moments = self.design.moments
        assert moments is not None
        blank = Answer(Fitted(np.zeros(moments.shape), np.full(moments.shape[1], np.nan)))
        if not isinstance(state, Solves):
            return blank
        # Planning on random probes, and not on Bᵀy, is what exposes a rank deficiency.
        solver = state.column_solver(_TARGET, self.context)
        by, blank.obstacle = solver.sensitivity, solver.obstacle()
        if not solver.is_certified:
            return blank
        noise = min(by.last_digits * by.norm, solver.contraction)  # from rounding BᵀB, unless the factor never saw that

        needs_design = noise > _NEGLIGIBLE * self.rtol

        def first(_: Answer[Fitted]) -> Answer[Fitted]:
            start = blank.value._replace(x=solver.applied(moments), needs_design=needs_design)
            is_precise = fitting.is_wide_and_sparse(self.design.tall)
            return self._refined(solver, state.measured_matrix(), start, is_precise=is_precise)

        return replace(blank, prefers_fallback=not noise <= self._allowed_noise(), refine=first)

    def _allowed_noise(self) -> float:
        """The error from the rounding of BᵀB beyond which it is worth taking R from B."""
        if self.problem.matrix.has_cheap_qr(self.context.limits):
            return min(_AS_GOOD_AS_QR, self.rtol)
        return self.rtol if self.problem.n <= _SMALL_TRIANGLE else 1.0

    def _refined(
        self, solver: ColumnSolver, matrix: Operator, start: Fitted, passes: int = 1, *, is_precise: bool = False
    ) -> Answer[Fitted]:
        """One step of iterative refinement: a pass over B measures the estimates, and gives their correction."""
        design, rtol, norm = self.design, max(self.rtol, LEAST_FIT_TOLERANCE), solver.sensitivity.norm
        sums, misfits = design.reduce(
            self.context.runner, partial(fitting.misfit, is_precise=is_precise), matrix.s, start.x
        )
        found = solver.newton_step(self.problem.matrix.operator, start.x, -sums.subtracted_from(design.ridge * start.x))
        step, x = found.change, start.x + found.change
        gain = np.einsum("ij,ij->j", step, 2 * sums.rounded() - found.image + design.ridge * step)
        fitted = start._replace(x=x, squares=np.maximum(misfits - gain, 0))
        sizes = sizes_of_estimates(x, matrix.s, fitted.squares)
        left, rounding = estimate_errors(start.x, misfits, found, matrix, design, norm, is_precise=is_precise) / sizes
        change = float((np.linalg.norm(step / matrix.s[:, None], axis=0) / sizes).max())
        bound = float((left + rounding).max())
        # An operator's products cannot be made precise, so its fit is done once the corrections are small.
        error = bound if design.has_entries or not bound < 1 else change

        is_settled = (abs(gain) <= _MOST_CANCELLATION * fitted.squares).all() or passes > 2
        answer = Answer(fitted, bound, reached=error, is_accepted=error <= LEAST_FIT_TOLERANCE, size=change)
        answer.is_enough = change * min(solver.contraction, 1) < _LAST_DIGIT and error <= rtol and is_settled
        answer.obstacle, answer.inverse_norm = solver.obstacle(), norm
        if needs_precision := design.has_entries and not is_precise and rounding.max() > rtol / 2:
            answer.size = math.inf
        if math.isfinite(change):
            answer.refine = lambda _: self._refined(
                solver, matrix, fitted, passes + 1, is_precise=is_precise or needs_precision
            )
        return self._undistorted(answer, norm, matrix) if self.is_whitened else answer

    def _undistorted(self, answer: Answer[Fitted], norm: float, matrix: Operator) -> Answer[Fitted]:
        """The answer with the errors that whitening adds. Half of `rtol` is left for the standard errors' own."""
        x, misfits, _ = answer.value
        in_estimates, in_covariance = distortion_errors(self.design.distortion, norm, x, matrix.s, misfits)
        answer.bound, answer.reached = answer.bound + in_estimates, max(answer.reached, 2 * in_covariance)
        if 2 * in_covariance > self.rtol:
            answer.is_accepted = False
            answer.obstacle = (
                answer.obstacle if answer.obstacle.name else Obstacle(cause=limit_of_whitening(answer.reached))
            )
        return answer

    def completed(self, answer: Answer[Fitted]) -> Answer[Fitted]:
        x, norms = self.in_callers_units(answer.value)
        lost = float(underflow(abs(x).max(axis=0), answer.value.x.any(axis=0), len(x)).max())
        answer.bound, answer.numbers = answer.bound + 2 * ROUNDOFF + lost, (x, norms, lost)
        if lost > self.rtol:
            answer.obstacle = Obstacle(DIVERGED, OUT_OF_RANGE)
        return answer

    def in_callers_units(self, fitted: Fitted) -> tuple[np.ndarray, np.ndarray]:
        """The estimates, and the residuals' norms."""
        with np.errstate(over="ignore"):
            return fitted.x * self.design.sizes, np.sqrt(fitted.squares) * self.design.sizes
