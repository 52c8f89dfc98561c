"""The diagonal of the inverse: by selected inversion, or else by a sweep that keeps a few numbers per column."""

from __future__ import annotations

import math
import time
from typing import Any

import numpy as np

from dmincos import progress
from dmincos.methods import Conjugate
from dmincos.methods.driver import Accuracy, Driver
from dmincos.operators.base import ROUNDOFF, Operator
from dmincos.operators.system import DiagonalSystem
from dmincos.routes import planning, rotating
from dmincos.routes.certificates import limit_of_float64
from dmincos.routes.choosing import sweep_route
from dmincos.routes.columns import quadratic_forms
from dmincos.routes.costs import Work
from dmincos.routes.entries import by_selection
from dmincos.routes.options import Options
from dmincos.routes.part_results import DiagonalResult
from dmincos.routes.plans import Plan, probes
from dmincos.routes.problem import Problem
from dmincos.routes.sampled import SweepRoute
from dmincos.steps import ColumnSums

_LARGEST_RESIDUAL = 0.5  # the bound needs ‖I − A·X‖ < 1
_UNEVENNESS = 6  # how far the worst column's squared residual is expected to exceed the mean


def diagonal_of(problem: Problem, options: Options, rows: Any = None) -> DiagonalResult:
    """Of A⁻¹, or of C·A⁻¹·Cᵀ for the `rows` of C."""
    started, rtol = time.perf_counter(), options.goal.residual
    result = _whole(problem, options) if rows is None else quadratic_forms(problem, options, rows)
    if not result.converged and result.factored and (rotation := rotating.rescue(problem, options)):
        (status, cause), seconds = rotation.verdict(rtol), time.perf_counter() - started
        result = DiagonalResult(rotation.bound, status, rotation.passes, seconds, True, cause, rotation.forms(rows))
    return result._checked(options.check)


def _whole(problem: Problem, options: Options) -> DiagonalResult:
    started, n, rtol = time.perf_counter(), problem.n, options.goal.residual
    route = sweep_route(
        problem, options, Work(n, 30 / math.sqrt(rtol), problem.runner.threads, True), equilibrated=True
    )
    diagonal, bound = by_selection(problem, route, everything := np.arange(n), everything)
    if bound <= rtol:
        plan, status = Plan(history=[Accuracy(math.sqrt(n), 1.0), Accuracy(bound, 0.0)]), "converged"
        route.report(plan)
    else:
        (diagonal, bound), plan, status = _swept(problem, route, options)
    is_limit = route.factored and status == "stalled"
    cause = limit_of_float64(bound, route.matrix.skew) if is_limit else plan.cause if plan.is_hopeless else ""
    seconds = time.perf_counter() - started
    return DiagonalResult(bound, problem.named(status), plan.iterations, seconds, route.factored, cause, diagonal)


def _swept(problem: Problem, route: SweepRoute, options: Options) -> tuple[tuple[np.ndarray, float], Plan, str]:
    """The steps run on S·A·S, whose diagonal has the same relative errors."""
    rtol, s = options.goal.residual, 1 if route.factored else problem.operator.s

    def sweep(plan: Plan) -> tuple[tuple[np.ndarray, float], float]:
        with progress.stage(options.progress, "blocks", len(route.sweep.spans)) as tick:
            sums = route.sweep.measure(plan.program, tick)
        estimate, bound = _certified(sums, route.matrix)
        shortfall = math.sqrt(bound / rtol) if math.isfinite(bound) else math.sqrt(sums.ee.sum()) / _LARGEST_RESIDUAL
        return (estimate * s * s, bound), 0 if bound <= rtol else max(shortfall, 1.01)

    plan = route.plan(0.01 if route.factored else _residual_target(route.planner.system, options))  # type: ignore[attr-defined]
    return route.until_met(plan, sweep) if plan.program else ((np.zeros(problem.n), math.inf), plan, plan.status)


def _certified(sums: ColumnSums, matrix: Operator) -> tuple[np.ndarray, float]:
    """The diagonal, and a bound on its relative errors from eᵀA⁻¹e ≤ ‖e‖²·‖X‖ / (1 − ‖E‖), all without units."""
    estimate = sums.xv + sums.xe
    with np.errstate(all="ignore"):
        scaled, ee, xx = (values / matrix.s / matrix.s for values in (estimate, sums.se, sums.sx))
        if not (residual := math.sqrt(ee.sum()) + matrix.rounding.likely * math.sqrt(xx.sum())) < 1:
            return estimate, math.inf
        largest = np.sqrt(np.minimum(xx, abs(scaled) * scaled.max()))  # of the entries in each column
        errors = math.sqrt(xx.sum()) / (1 - residual) * (ee + 2 * matrix.skew * np.sqrt(ee * xx))
        errors += 3 * matrix.rounding.likely * np.sqrt(xx) * largest + matrix.entry_error * xx + 2 * ROUNDOFF * scaled
    return estimate, float((errors / (scaled - errors)).max()) if (scaled > errors).all() else math.inf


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
