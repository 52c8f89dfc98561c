"""The state: Â, with an interval that holds its spectrum. Any function of Â is then a polynomial, to a known error."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.polynomial import Chebyshev

from dmincos.bounds.columns import Sensitivity
from dmincos.bounds.series import clenshaw_error, inverse_root, reciprocal
from dmincos.bounds.spectrum import Spectrum
from dmincos.caching import shallow_copy
from dmincos.context import Context
from dmincos.operators.base import Operator
from dmincos.operators.preconditioned import System
from dmincos.runners.base import Shared
from dmincos.solvers.answers import Answer
from dmincos.solvers.columns import ColumnSolver
from dmincos.solvers.diagnosis import limit_of_float64, rough_products
from dmincos.solvers.monte_carlo.determinant import estimated_logdet
from dmincos.solvers.monte_carlo.pilot import RISK_OF_AN_END
from dmincos.solvers.monte_carlo.scaled import WIDTH, ScaledMatrix
from dmincos.solvers.monte_carlo.tasks import Tasks
from dmincos.solvers.monte_carlo.variance_plans import VariancePlanner
from dmincos.solvers.monte_carlo.variances import estimated_products
from dmincos.solvers.plans import Obstacle, Plan
from dmincos.solvers.roots import Root
from dmincos.solvers.states import Determines, Estimates, Offsets, Roots, Solves
from dmincos.solvers.sweep import ReplicatedSweep, Sweep
from dmincos.solvers.work import Products
from dmincos.steps import ROUNDOFF, Program, column_spans

_SOLVING_ERROR = 1e-5  # of one use of the series for 1/t. Iterative refinement takes it further
# The fractions of `rtol` that the series for 1/√t may take. The second is tried if the first misses with its rounding.
_ROOT_SHARES = 0.8, 0.1


def sampling_risk(context: Context) -> float:
    """The risk that is left, once the pilot has had its share."""
    return (1 - 2 * RISK_OF_AN_END) * context.limits.risk


class PolynomialSystem(System):
    """A, with a series in Â as M."""

    def __init__(self, matrix: Operator, scaled: ScaledMatrix, series: Chebyshev) -> None:
        super().__init__(matrix)
        self.scaled, self.series, self.uses_blas = scaled, series, scaled.uses_blas

    def with_threads(self, threads: int | None) -> Self:
        (other := shallow_copy(self)).scaled = self.scaled.with_threads(threads or 1)
        return other

    def scaled_image(self, block: np.ndarray) -> np.ndarray:
        """D·series(Â)·block, in place."""
        scaled = self.scaled
        for span in column_spans(block.shape[1], WIDTH):
            panels = scaled.panels(count := span.stop - span.start)
            panels[0, scaled.position, :count] = block[:, span]
            image = scaled.applied(self.series, panels)
            np.take(image, scaled.position, axis=0, out=panels[0], mode="clip")
            np.multiply(panels[0, :, :count], scaled.scale[:, None], out=block[:, span])
        return block

    def precondition(self, block: np.ndarray) -> np.ndarray:
        return self.scaled_image(self.scaled.scale[:, None] * block)

    def solve(self, program: Program, block: np.ndarray) -> np.ndarray:
        return self.precondition(block)


@dataclass(frozen=True, eq=False, kw_only=True)
class MonteCarlo(Estimates, Determines, Roots, Solves):
    matrix: Operator
    scaled: ScaledMatrix
    spectrum: Spectrum
    variance_planner: VariancePlanner | None  # if it was prepared for products

    solver = "monte_carlo"

    @property
    def is_provisional(self) -> bool:
        return self.variance_planner is not None  # only then can another solver serve the query, if this one misses

    @property
    def products(self) -> Products:
        assert self.variance_planner
        return self.variance_planner.arrangement.products

    @property
    def remarks(self) -> dict[str, str]:
        return {"method": "polynomials in the matrix, with random draws"}

    @property
    def _norm(self) -> float:
        """An upper bound on ‖(S·A·S)⁻¹‖₂."""
        least_eigenvalue = self.spectrum.interval[0] - self.scaled.perturbation
        return float((self.scaled.scale / self.matrix.s).max()) ** 2 / least_eigenvalue

    def measured_matrix(self) -> Operator:
        return self.matrix

    def inverse_norm_behind(self, answer: Answer[Any], context: Context) -> float:
        return self._norm

    def explain_stall(self, reached: float) -> str:
        return rough_products(self.matrix) or limit_of_float64(reached, self.matrix.skew)

    def _tasks(self, context: Context) -> Tasks:
        shared: Shared[ScaledMatrix] = context.runner.share(self.scaled)
        return Tasks(context, self.scaled, shared)

    def _sweep(self, series: Chebyshev, context: Context) -> Sweep:
        system, runner = PolynomialSystem(self.matrix, self.scaled, series), context.runner
        width = context.options.width(system.n)
        return ReplicatedSweep(runner, runner.share(system), self.matrix, width, uses_blas=system.uses_blas)

    def estimated(self, context: Context, offsets: Offsets | None = None) -> Answer[np.ndarray]:
        assert self.variance_planner
        with np.errstate(all="ignore"):
            tasks, risk = self._tasks(context), sampling_risk(context)
            return estimated_products(tasks, self.spectrum, self.variance_planner, offsets, risk)

    def logdet(self, context: Context) -> Answer[float]:
        assert context.options.atol
        answer = estimated_logdet(self._tasks(context), self.spectrum, context.options.atol, sampling_risk(context))
        answer.obstacle = Obstacle(cause=rough_products(self.matrix))
        return answer

    def _root_series(self, error: float) -> tuple[Chebyshev, float]:
        """A series for 1/√t, and a bound on the relative error of any variance of the draws that it makes."""
        (series, deviation), (lower, upper) = inverse_root(self.spectrum.interval, error), self.spectrum.interval
        # Rounding moves a draw by a share of its norm, which may all fall in the direction of the least variance.
        per_norm = clenshaw_error(series, self.scaled.noise) + ROUNDOFF / lower**0.5
        variance_ratio = (math.sqrt(1 + deviation) + per_norm * math.sqrt(self.scaled.n * upper)) ** 2
        return series, variance_ratio * (1 + self.scaled.relative_change((lower, upper))) - 1

    def root(self, rtol: float, context: Context) -> Answer[Root | None]:
        for share in _ROOT_SHARES:
            series, bound = self._root_series(share * min(rtol, 0.5))
            if bound <= rtol:
                break
        root = Root(self._sweep(series, context), PolynomialSystem.scaled_image)
        return Answer.within(root, bound, rtol, iterations=series.degree())

    def column_solver(self, target: float, context: Context) -> ColumnSolver:
        series, error = reciprocal(self.spectrum.interval, _SOLVING_ERROR)
        return ColumnSolver(
            sweep=self._sweep(series, context),
            context=context,
            plan=Plan.of_one_step(self.matrix.n),
            sensitivity=Sensitivity.of(self.matrix, self.matrix.s, self._norm),
            contraction=error,
        )
