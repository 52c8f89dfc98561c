"""The one place where a problem gets its route."""

from __future__ import annotations

import dataclasses
import logging
import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import scipy.sparse as sp

from dmincos import interrupts, progress
from dmincos.errors import InputError, format_bytes
from dmincos.factors.base import Analysis
from dmincos.operators.base import Operator
from dmincos.operators.local import ExplicitOperator, LocalOperator
from dmincos.operators.rotated import Rotation
from dmincos.operators.system import DiagonalSystem
from dmincos.operators.validation import is_linear_operator
from dmincos.planners import diagnosis
from dmincos.planners.costs import Work, quick_pilot
from dmincos.planners.plans import Obstacle
from dmincos.planners.rotating import can_rotate, is_cheap_to_rotate
from dmincos.problem.matrix import Problem
from dmincos.problem.options import Options
from dmincos.routes.base import Approximates, Determines, Inverts, NoRoute, Route
from dmincos.routes.design import DesignRoute
from dmincos.routes.exact import ExactRoute
from dmincos.routes.factor import FactorRoute, KeptFactor, make_factor
from dmincos.routes.steps import StepsRoute
from dmincos.routes.tiled import TiledRoute
from dmincos.schedules import chunking
from dmincos.schedules.columns import ColumnEngine
from dmincos.schedules.coupled import CoupledEngine
from dmincos.schedules.spread import Replicated
from dmincos.schedules.tiled_factor import nominal_seconds

logger = logging.getLogger("dmincos")

_LARGEST_GRAM = 6e8  # bytes: beyond this, BᵀB for a B with long rows is formed only on request
_LONGEST_PILOT = 3000
_QUICK_ANALYSIS = 1e6  # nonzeros
_QUICK_STEPS = 1000  # unknowns
_QUICK_FACTORING = 0.5  # seconds. Such a factor is left to make the diagnosis, which it does better than a pilot


class Need(NamedTuple):
    """What a part asks of its route. Any route that solves will do, unless an `ability` is named."""

    work: Work
    ability: type[Route] | None = None
    recorded: Mapping[str, Any] = {}  # what an unfinished store says of the route that it took


class Choice(NamedTuple):
    """The factor's analysis, if one was made, and whether it won. An `obstacle` says why neither M can work."""

    factored: bool
    matrix: ExplicitOperator | None = None
    analysis: Analysis | None = None
    obstacle: Obstacle | None = None


def choose(problem: Problem, options: Options, need: Need) -> Route:
    """The cheapest route that can serve. B itself stands behind any that works from BᵀB, and the reverse."""
    if need.ability is Approximates:
        return _rough_route(problem, options)
    if need.ability is Determines:
        options = dataclasses.replace(options, factor=True)
    if isinstance(problem.kept, Rotation) and options.factor is not False:
        route: Route = DesignRoute(problem, options, problem.kept)
        route.fallback = partial(_by_cost, problem, options, need)
        return route
    route = _by_cost(problem, options, need)
    if options.factor is not False and problem.gram:
        route.fallback = _from_design(problem, options, need)
    return route


def _from_design(problem: Problem, options: Options, need: Need) -> Callable[[], Route | None] | None:
    """A factor from B itself: a sparse one if a dense one is costly, and the dense one if that misses too."""
    if is_linear_operator(problem.source) or not (problem.tiled or problem.operator).has_positive_diagonal:
        return None
    dense = partial(DesignRoute, problem, options) if can_rotate(problem) else None
    is_kept = isinstance(problem.kept, KeptFactor) and problem.kept.system.is_from_rows
    if is_kept or is_cheap_to_rotate(problem) or not sp.issparse(problem.source):
        return dense

    def sparse() -> Route | None:
        if route := _from_rows(problem, options, need.work):
            route.fallback = dense
        return route or (dense() if dense else None)

    return sparse


def _from_rows(problem: Problem, options: Options, work: Work) -> Route | None:
    runner, room = problem.runner, problem.runner.worker_memory()
    if not ((matrix := problem.formed(room / 4, needs_rows=True)) and matrix.rows):
        return None
    analysis = _refined(_analysed(matrix), work)
    if analysis.uses_blas or 2 * analysis.nbytes > 0.7 * room:
        return None
    logger.info("BᵀB is too ill-conditioned to be relied on; taking a sparse R from B itself")
    with progress.stage(options.progress, "factoring B") as tick:
        route = FactorRoute(
            problem, options, matrix, make_factor(runner, matrix, analysis, False, tick, True), False, None
        )
    route.seconds, route.is_from_rows = work.with_factor(analysis), True
    return route


def _diagonal_system(matrix: LocalOperator, options: Options) -> DiagonalSystem:
    return interrupts.aside(
        matrix.is_compiled and (matrix.nonzeros or 0) > _QUICK_ANALYSIS, matrix.system, options.scaling
    )


def _refined(analysis: Analysis, work: Work) -> Analysis:
    return interrupts.aside(analysis.factoring_seconds > _QUICK_FACTORING, analysis.refined, work.with_factor)


def _analysed(matrix: ExplicitOperator) -> Analysis:
    return interrupts.aside(matrix.is_compiled and (matrix.nonzeros or 0) > _QUICK_ANALYSIS, matrix.analysis)


def _by_cost(problem: Problem, options: Options, need: Need) -> Route:
    if need.ability is not Inverts:
        return in_one_piece(problem, options, need)
    if "plan" in need.recorded:
        options = dataclasses.replace(options, factor=need.recorded.get("factored", False))
    elif options.factor is not False and (tiled := problem.dense_tiles):
        if refusal := _refusal(problem, options, tiled, True):
            return refusal
        seconds = nominal_seconds(tiled) / need.work.threads
        if options.factor is True or seconds <= need.work.with_tiled_steps(tiled, seconds):
            logger.info("n = %d: a Cholesky factor in tiles of %d", problem.n, tiled.chunks[0])
            route = TiledRoute(problem, options, tiled)
            route.seconds = 3 * seconds
            return route
        options = dataclasses.replace(options, factor=False)
    return _exact_route(problem, options) if options.traces == "exact" else in_one_piece(problem, options, need)


def _refusal(problem: Problem, options: Options, matrix: Operator, factored: bool = False) -> NoRoute | None:
    """For what the diagonal alone rules out."""
    if matrix.has_positive_diagonal:
        return None
    return NoRoute(problem, options, diagnosis.from_diagonal(matrix, diagnosis.Subject.of(problem, options)), factored)


def weigh(problem: Problem, options: Options, work: Work) -> Choice:
    """Factor or steps, by their costs. The pilot stops once the steps would cost more than the factor."""
    if options.factor is False:
        return Choice(False)
    room, is_forced = problem.runner.worker_memory(), options.factor is True
    matrix = problem.formed(room / 4 if is_forced else min(room / 8, _LARGEST_GRAM))
    if matrix is None and is_forced:
        raise InputError("a factor needs the matrix's entries: a LinearOperator has none, and BᵀB must fit in memory")
    if matrix is None:
        return Choice(False)
    if refusal := _refusal(problem, options, matrix):
        return Choice(True, matrix, obstacle=refusal.obstacle)
    analysis = _analysed(matrix)
    limit = 0 if is_forced else min(work.affordable_steps(matrix, work.with_factor(analysis)), _LONGEST_PILOT)
    steps, witness, quotient = quick_pilot(matrix, matrix.multiply, work.gain, min(limit, options.maxiter))
    if witness is not None and analysis.factoring_seconds > _QUICK_FACTORING:
        subject = diagnosis.Subject.of(problem, options)
        return Choice(True, matrix, obstacle=diagnosis.from_witness(matrix, subject, witness, quotient))
    by_steps = work.with_steps(matrix, steps) if math.isfinite(steps) else math.inf
    if by_steps > work.with_factor(analysis) / 3:  # else no ordering could close the gap
        analysis = _refined(analysis, work)
    needed = analysis.nbytes + 8 * analysis.nonzeros * work.selects
    if needed > 0.7 * room and is_forced:
        sizes = f"{format_bytes(needed)}, and a worker has {format_bytes(room)}"
        raise InputError(f"the factor does not fit: it takes about {sizes}. Use factor=False")
    logger.info("estimates: %.3g s with a factor, %.3g s with the steps", work.with_factor(analysis), by_steps)
    return Choice(needed <= 0.7 * room and work.with_factor(analysis) <= by_steps, matrix, analysis)


def in_one_piece(problem: Problem, options: Options, need: Need) -> Route:
    """A route on which every worker holds A and M."""
    runner, work, width = problem.runner, need.work, need.recorded.get("width")
    if isinstance(problem.kept, KeptFactor) and options.factor is not False:
        kept, plan, norm = problem.kept
        runner.has_quick_tasks = kept.analysis.factoring_seconds < _QUICK_FACTORING
        route = FactorRoute(problem, options, kept.matrix, runner.share(kept), kept.analysis.uses_blas, width)
        route.seconds, route.solving = work.with_factor(kept.analysis), (plan, norm)
        route.is_from_rows = kept.is_from_rows
        return route
    with progress.stage(options.progress and options.factor is not False, "factoring") as tick:
        factored, matrix, analysis, obstacle = weigh(problem, options, work)
        logger.info("n = %d: %s", problem.n, "a Cholesky factor" if factored else f"{options.method.name} steps")
        if obstacle:
            return NoRoute(problem, options, obstacle, True)
        if factored and matrix and analysis:
            runner.has_quick_tasks = analysis.factoring_seconds < _QUICK_FACTORING
            shared = make_factor(runner, matrix, analysis, work.keeps_all and runner.shares_memory, tick)
            route = FactorRoute(problem, options, matrix, shared, analysis.uses_blas, width)
            route.seconds = work.with_factor(analysis)
            return route
    is_scaled = need.ability is not Inverts
    system = _diagonal_system(problem.operator.equilibrated() if is_scaled else problem.operator, options)
    return _refusal(problem, options, system.matrix) or StepsRoute(problem, options, system, is_scaled, width)


def _rough_route(problem: Problem, options: Options) -> Route:
    matrix = problem.operator.symmetric_part()
    seen = matrix if options.scaling == "jacobi" else matrix.without_costly_diagonal()
    return _refusal(problem, options, seen) or Approximates(problem, options, matrix)


def with_settled_traces(problem: Problem, options: Options) -> Options:
    """For the whole inverse, whose stores must know the schedule before a route is chosen."""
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


def _exact_route(problem: Problem, options: Options) -> Route:
    _require_iterates(problem, options)
    runner, n = problem.runner, problem.n
    logger.info("n = %d: %s steps with exact traces", n, options.method.name)
    if tiled := problem.tiled:
        coupled = CoupledEngine(tiled, tiled.diagonal_m(options.scaling), options.symmetrize)
        return _refusal(problem, options, tiled) or ExactRoute(problem, options, coupled, tiled, None)
    system = _diagonal_system(problem.operator, options)
    runner.has_quick_tasks = n <= _QUICK_STEPS
    if refusal := _refusal(problem, options, system.matrix):
        return refusal
    width = options.chunks or chunking.step_width(n, runner.threads, runner.worker_memory())
    spread = Replicated(runner, system.matrix, shared := runner.share(system), width)
    engine = CoupledEngine(spread, system.m, True) if options.symmetrize else ColumnEngine(runner, shared, n, width)
    return ExactRoute(problem, options, engine, spread, system)
