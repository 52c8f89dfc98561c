"""The diagonal of the inverse, without storing the inverse."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass

import numpy as np

from dmincos import progress
from dmincos.methods import Conjugate
from dmincos.methods.driver import Accuracy, Driver
from dmincos.operators.base import Operator
from dmincos.operators.system import DiagonalSystem
from dmincos.routes import planning
from dmincos.routes.choosing import _steps_route as steps_route
from dmincos.routes.options import Options
from dmincos.routes.plans import Plan, probes
from dmincos.routes.problem import Problem
from dmincos.routes.results import Judged
from dmincos.steps import ColumnSums

_LARGEST_RESIDUAL = 0.5  # the bound needs ‖I − A·X‖ < 1
_UNEVENNESS = 6  # how far the worst column's squared residual is expected to exceed the mean


@dataclass(frozen=True, eq=False, repr=False)
class DiagonalResult(Judged):
    """`residual` bounds the relative error of every entry of `diagonal`; it comes from measured residuals."""

    diagonal: np.ndarray
    residual: float
    status: str
    iterations: int
    seconds: float
    cause: str = ""

    def _summary(self) -> dict[str, str]:
        return {
            "status": f"{self.status} after {self.iterations} steps, in {self.seconds:.3g} s",
            "diagonal": f"{len(self.diagonal)} entries, from {self.diagonal.min():.6g} to {self.diagonal.max():.6g}",
            "error bound": f"{self.residual:.2e} relative, for every entry",
        }


def diagonal_of(problem: Problem, options: Options) -> DiagonalResult:
    started = time.perf_counter()
    # Entrywise relative errors are the same for S·A·S, and the steps are planned better on it.
    matrix, s, rtol = problem.operator.equilibrated(), problem.operator.s, options.goal.residual
    route = steps_route(problem, matrix, options, None)

    def sweep(plan: Plan) -> tuple[tuple[np.ndarray, float], float]:
        with progress.stage(options.progress, "blocks", len(route.sweep.spans)) as tick:
            sums = route.sweep.measure(plan.program, tick)
        estimate, bound = _certified(sums, matrix)
        shortfall = math.sqrt(bound / rtol) if math.isfinite(bound) else math.sqrt(sums.ee.sum()) / _LARGEST_RESIDUAL
        return (estimate, bound), 0 if bound <= rtol else max(shortfall, 1.01)

    target = _residual_target(matrix.system(options.scaling), options)
    (estimate, bound), plan, status = route.until_met(route.plan(target), sweep)
    seconds = time.perf_counter() - started
    result = DiagonalResult(estimate * s * s, bound, problem.named(status), plan.iterations, seconds)
    return result._checked(options.check)


def _certified(sums: ColumnSums, matrix: Operator) -> tuple[np.ndarray, float]:
    """The diagonal, and a bound on its relative errors from eᵀA⁻¹e ≤ ‖e‖²·‖X‖ / (1 − ‖E‖)."""
    estimate, residual = sums.xv + sums.xe, math.sqrt(sums.ee.sum())
    if not residual < 1:
        return estimate, math.inf
    norm = math.sqrt(sums.xx.sum()) / (1 - residual)
    errors = norm * (sums.ee + 2 * matrix.skew * np.sqrt(sums.ee * sums.xx)) + 2 * matrix.rounding.likely * sums.xx
    return estimate, float((errors / (estimate - errors)).max()) if (estimate > errors).all() else math.inf


def _residual_target(operator: DiagonalSystem, options: Options) -> float:
    """The ‖I − A·X‖ at which the bound should hold, from a rough pilot's estimate of ‖A⁻¹‖."""
    rng = np.random.default_rng(options.seed)
    block = probes(operator.n, rng, operator.probe_width)
    rough = Driver(
        Conjugate(), rng, Accuracy(_LARGEST_RESIDUAL, math.inf), options.maxiter, operator.n, operator.matrix.defect
    )
    planning.pilot(operator, rough, block / math.sqrt(block.shape[1]))
    if rough.status != "converged" or not rough.sums[-1].xx:
        return _LARGEST_RESIDUAL / 2
    norm = math.sqrt(rough.sums[-1].xx * operator.m.mean())
    return min(_LARGEST_RESIDUAL / 2, math.sqrt(options.goal.residual * operator.n / (_UNEVENNESS * norm)))
