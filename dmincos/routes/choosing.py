"""The one place where a problem gets its route."""

from __future__ import annotations

import dataclasses
import logging
import math
from functools import partial
from typing import Any, NamedTuple

from dmincos import progress
from dmincos.errors import InputError, format_bytes
from dmincos.factors.base import Recipe
from dmincos.operators.factored import LocalFactorSystem
from dmincos.operators.local import ExplicitOperator, LocalOperator
from dmincos.operators.system import DiagonalSystem
from dmincos.routes import diagnosis
from dmincos.routes.correcting import FactorPlanner
from dmincos.routes.costs import Work, quick_pilot
from dmincos.routes.exact import ExactRoute
from dmincos.routes.options import Options
from dmincos.routes.planning import StepPlanner
from dmincos.routes.plans import Foregone, Plan
from dmincos.routes.problem import Problem
from dmincos.routes.route import Route
from dmincos.routes.sampled import SweepRoute
from dmincos.routes.tiled import TiledRoute
from dmincos.runners.base import Shared
from dmincos.schedules import chunking
from dmincos.schedules.columns import ColumnEngine
from dmincos.schedules.coupled import CoupledEngine
from dmincos.schedules.spread import Replicated
from dmincos.schedules.tiled_factor import nominal_seconds

logger = logging.getLogger("dmincos")

_LARGEST_GRAM = 6e8  # bytes: beyond this, BᵀB for a B with long rows is formed only on request
_LONGEST_PILOT = 3000
_QUICK_FACTORING = 0.5  # seconds. Such a factor is left to make the diagnosis, which it does better than a pilot


class Choice(NamedTuple):
    """The factor's recipe, if one was made, and whether it won. A `verdict` says why neither M can work."""

    factored: bool
    matrix: ExplicitOperator | None = None
    recipe: Recipe | None = None
    verdict: Plan | None = None


def with_settled_traces(problem: Problem, options: Options) -> Options:
    if options.traces == "exact":
        _require_iterates(problem, options)  # before any of a large matrix is read
        return options
    if (reason := problem.why_too_large) and options.traces == "sampled":
        raise InputError(f"traces='sampled' cannot work here: {reason}. Use traces='exact'")
    return dataclasses.replace(options, traces="exact" if reason else "sampled")


def _require_iterates(problem: Problem, options: Options) -> None:
    held = options.method.iterates_held()
    advice = "Use traces='sampled' with out=, which holds no iterate, or a cluster"
    problem.runner.require_working_memory(
        f"exact traces hold {held} iterates, which take", 8 * problem.n**2 * held, advice
    )


def whole_inverse(problem: Problem, options: Options) -> Work:
    gain = math.sqrt(problem.n) / options.goal.sufficient_residual(problem.n)
    return Work(problem.n, gain, problem.runner.threads, keeps_all=not options.out)


def choose(problem: Problem, options: Options, recorded: dict[str, Any]) -> Route:
    """The route to the whole inverse. `recorded` is what an unfinished store says of the route that it took."""
    if "plan" in recorded:
        options = dataclasses.replace(options, factor=recorded.get("factored", False))
    work = whole_inverse(problem, options)
    if "plan" not in recorded and options.factor is not False and (tiled := problem.dense_tiles):
        seconds = nominal_seconds(tiled) / work.threads
        if options.factor is True or seconds <= work.with_tiled_steps(tiled, seconds):
            logger.info("n = %d: a Cholesky factor in tiles of %d", problem.n, tiled.chunks[0])
            route = TiledRoute(tiled, problem.subject(options), options)
            route.seconds = 3 * seconds
            return route
        options = dataclasses.replace(options, factor=False)
    if options.traces == "exact":
        return _exact_route(problem, options)
    return sweep_route(problem, options, work, recorded.get("width"))


def weigh(problem: Problem, options: Options, work: Work) -> Choice:
    """Factor or steps, by their costs. The pilot stops once the steps would cost more than the factor."""
    if options.factor is False:
        return Choice(False)
    room, is_forced = problem.runner.worker_memory(), options.factor is True
    matrix = problem.operator.formed(room / 4 if is_forced else min(room / 8, _LARGEST_GRAM))
    if matrix is None and is_forced:
        raise InputError("a factor needs the matrix's entries: a LinearOperator has none, and BᵀB must fit in memory")
    if matrix is None:
        return Choice(False)
    if matrix.defect:
        return Choice(True, matrix, verdict=diagnosis.from_diagonal(matrix, problem.subject(options)))
    recipe = matrix.recipe()
    limit = 0 if is_forced else min(work.affordable_steps(matrix, work.with_factor(recipe)), _LONGEST_PILOT)
    steps, witness, quotient = quick_pilot(matrix, matrix.multiply, work.gain, min(limit, options.maxiter))
    if witness is not None and recipe.factoring_seconds > _QUICK_FACTORING:
        return Choice(True, matrix, verdict=diagnosis.from_witness(matrix, problem.subject(options), witness, quotient))
    by_steps = work.with_steps(matrix, steps) if math.isfinite(steps) else math.inf
    if by_steps > work.with_factor(recipe) / 3:  # else no ordering could close the gap
        recipe = recipe.refined(work.with_factor)
    needed = recipe.nbytes + 8 * recipe.nonzeros * work.selects
    if needed > 0.7 * room and is_forced:
        sizes = f"{format_bytes(needed)}, and a worker has {format_bytes(room)}"
        raise InputError(f"the factor does not fit: it takes about {sizes}. Use factor=False")
    logger.info("estimates: %.3g s with a factor, %.3g s with the steps", work.with_factor(recipe), by_steps)
    return Choice(needed <= 0.7 * room and work.with_factor(recipe) <= by_steps, matrix, recipe)


def sweep_route(
    problem: Problem, options: Options, work: Work, width: int | None = None, equilibrated: bool = False
) -> SweepRoute:
    """A route on which every worker holds A and M. The steps may be asked to run on S·A·S."""
    runner = problem.runner
    if problem.factored and options.factor is not False:
        system = problem.factored
        return _factor_route(problem, options, system.matrix, runner.share(system), system.recipe, work, width)
    with progress.stage(options.progress and options.factor is not False, "factoring") as tick:
        factored, matrix, recipe, verdict = weigh(problem, options, work)
        logger.info("n = %d: %s", problem.n, "a Cholesky factor" if factored else f"{options.method.name} steps")
        if matrix and verdict:
            route = SweepRoute(
                runner, matrix, runner.share(DiagonalSystem(matrix, matrix.s)), False, Foregone(verdict), options, width
            )
            route.factored = route.is_foregone = True
            return route
        if factored and matrix and recipe:
            recipe.may_form_inverse = work.keeps_all and runner.shares_memory
            return _factor_route(problem, options, matrix, _factor(problem, matrix, recipe, tick), recipe, work, width)
    return _steps_route(problem, problem.operator.equilibrated() if equilibrated else problem.operator, options, width)


def _factored(inputs: tuple[ExplicitOperator, Recipe], threads: int) -> LocalFactorSystem:
    return inputs[0].factored(inputs[1], threads)


def _factor(problem: Problem, matrix: ExplicitOperator, recipe: Recipe, tick: Any) -> Shared[LocalFactorSystem]:
    runner = problem.runner
    _ = matrix.rounding  # found once, before the workers get their copies
    system = runner.make("factor", _factored, runner.share((matrix, recipe)), runner.worker_threads)
    runner.wait(list(system.held.values()), tick)
    return system


def _factor_route(
    problem: Problem,
    options: Options,
    matrix: Any,
    system: Shared[Any],
    recipe: Recipe,
    work: Work,
    width: int | None,
) -> SweepRoute:
    runner, subject = problem.runner, problem.subject(options)
    planner = FactorPlanner(partial(runner.call_on, system), subject, options.seed, options.maxiter)
    route = SweepRoute(runner, matrix, system, recipe.uses_blas, planner, options, width)
    route.factored, route.seconds = True, work.with_factor(recipe)
    return route


def _steps_route(problem: Problem, matrix: LocalOperator, options: Options, width: int | None) -> SweepRoute:
    system, runner = matrix.system(options.scaling), problem.runner
    planner = StepPlanner(system, options.method, options.seed, options.maxiter)
    if options.scaling == "jacobi" and matrix.s.max() > 16 * matrix.s.min():
        planner.unit_free = lambda: matrix.equilibrated().system("jacobi")
    if options.method.takes_shortcuts:
        system.find_core()
    return SweepRoute(runner, system.matrix, runner.share(system), system.uses_blas, planner, options, width)


def _exact_route(problem: Problem, options: Options) -> ExactRoute:
    _require_iterates(problem, options)
    runner, n = problem.runner, problem.n
    logger.info("n = %d: %s steps with exact traces", n, options.method.name)
    if tiled := problem.tiled:
        return ExactRoute(CoupledEngine(tiled, tiled.diagonal_m(options.scaling), options.symmetrize), tiled, options)
    system = problem.operator.system(options.scaling)
    width = options.chunks or chunking.step_width(n, runner.threads, runner.worker_memory())
    spread = Replicated(runner, system.matrix, shared := runner.share(system), width)
    engine = CoupledEngine(spread, system.m, True) if options.symmetrize else ColumnEngine(runner, shared, n, width)
    return ExactRoute(engine, spread, options, system)
