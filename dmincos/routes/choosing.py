"""The one place where a problem gets its route."""

from __future__ import annotations

import dataclasses
import logging
from typing import Any

from dmincos.errors import InputError
from dmincos.operators.local import LocalOperator
from dmincos.routes.exact import ExactRoute
from dmincos.routes.options import Options
from dmincos.routes.planning import StepPlanner
from dmincos.routes.problem import Problem
from dmincos.routes.route import Route
from dmincos.routes.sampled import SweepRoute
from dmincos.schedules import chunking
from dmincos.schedules.columns import ColumnEngine
from dmincos.schedules.coupled import CoupledEngine
from dmincos.schedules.spread import Replicated

logger = logging.getLogger("dmincos")


def with_settled_traces(problem: Problem, options: Options) -> Options:
    if options.traces == "exact":
        _require_iterates(problem, options)
        return options
    if (reason := problem.why_too_large) and options.traces == "sampled":
        raise InputError(f"traces='sampled' cannot work here: {reason}. Use traces='exact'")
    return dataclasses.replace(options, traces="exact" if reason else "sampled")


def _require_iterates(problem: Problem, options: Options) -> None:
    held, advice = (
        options.method.iterates_held(),
        "Use traces='sampled' with out=, which holds no iterate, or a cluster",
    )
    problem.runner.require_working_memory(
        f"exact traces hold {held} iterates, which take", 8 * problem.n**2 * held, advice
    )


def choose(problem: Problem, options: Options, recorded: dict[str, Any]) -> Route:
    """The route to the whole inverse. `recorded` is what an unfinished store says of the route that it took."""
    logger.info("n = %d: %s, %s traces", problem.n, options.method.name, options.traces)
    if options.traces == "exact":
        return _exact_route(problem, options)
    return steps_route(problem, problem.operator, options, recorded.get("width"))


def _exact_route(problem: Problem, options: Options) -> ExactRoute:
    _require_iterates(problem, options)
    runner, n = problem.runner, problem.n
    if tiled := problem.tiled:
        return ExactRoute(CoupledEngine(tiled, tiled.diagonal_m(options.scaling), options.symmetrize), tiled, options)
    system = problem.operator.system(options.scaling)
    width = options.chunks or chunking.step_width(n, runner.threads, runner.worker_memory())
    spread = Replicated(runner, system.matrix, shared := runner.share(system), width)
    engine = CoupledEngine(spread, system.m, True) if options.symmetrize else ColumnEngine(runner, shared, n, width)
    return ExactRoute(engine, spread, options, system)


def steps_route(problem: Problem, matrix: LocalOperator, options: Options, width: int | None = None) -> SweepRoute:
    system, runner = matrix.system(options.scaling), problem.runner
    planner = StepPlanner(system, options.method, options.seed, options.maxiter)
    if options.scaling == "jacobi" and matrix.s.max() > 16 * matrix.s.min():
        planner.unit_free = lambda: matrix.equilibrated().system("jacobi")
    if options.method.takes_shortcuts:
        system.find_core()
    return SweepRoute(runner, system.matrix, runner.share(system), system.uses_blas, planner, options, width)
