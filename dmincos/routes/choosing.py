"""The one place where a problem gets its route."""

from __future__ import annotations

import logging
import math
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import scipy.sparse as sp

from dmincos import interrupts, progress
from dmincos.bounds.probing import FEW
from dmincos.errors import ClusterError, InputError
from dmincos.factors.dense import DenseAnalysis
from dmincos.operators.base import Operator
from dmincos.operators.local import ExplicitOperator, LocalOperator
from dmincos.operators.rotated import Rotation
from dmincos.operators.system import DiagonalSystem
from dmincos.operators.validation import is_linear_operator
from dmincos.planners.costs import Work
from dmincos.planners.holding import dense_cut, fits_one_worker
from dmincos.planners.rotating import can_rotate, is_cheap_to_rotate
from dmincos.problem.matrix import Problem
from dmincos.problem.options import Options
from dmincos.routes import weighing
from dmincos.routes.base import Approximates, Determines, Inverts, NoRoute, Roots, Route
from dmincos.routes.design import DesignRoute
from dmincos.routes.exact import ExactRoute
from dmincos.routes.factor import CholeskyRoute, FactorRoute, KeptFactor, make_factor
from dmincos.routes.pieces import PiecesRoute, make_pieces
from dmincos.routes.steps import StepsRoute
from dmincos.routes.weighing import QUICK_ANALYSIS, QUICK_FACTORING, Choice
from dmincos.schedules import chunking
from dmincos.schedules.columns import ColumnEngine
from dmincos.schedules.coupled import CoupledEngine
from dmincos.schedules.pieces.factor import PiecewiseSystem
from dmincos.schedules.pieces.squaring import nominal_seconds
from dmincos.schedules.spread import Replicated, TiledOperator

logger = logging.getLogger("dmincos")

_QUICK_STEPS = 1000  # unknowns


class Need(NamedTuple):
    """What a part asks of its route. Any route that solves will do, unless an `ability` is named."""

    work: Work
    ability: type[Route] | None = None
    recorded: Mapping[str, Any] = {}  # what an unfinished store says of the route that it took


def choose(problem: Problem, options: Options, need: Need) -> Route:
    """The cheapest route that can serve. B itself stands behind any that works from BᵀB, and the reverse."""
    if need.ability is Approximates:
        return _rough_route(problem, options)
    if need.ability in (Determines, Roots):
        options = options.with_settled(factor=True)
    if problem.asked_constraints is not None and (constrained := _with_constraints(problem, options, need)):
        return constrained
    if isinstance(problem.kept, Rotation) and options.factor is not False:
        route: Route = DesignRoute(problem, options, problem.kept)
        route.fallback = partial(_by_cost, problem, options, need)
        return route
    route = _by_cost(problem, options, need)
    if options.factor is not False and problem.gram:
        route.fallback = _from_design(problem, options, need)
    return route


def _with_constraints(problem: Problem, options: Options, need: Need) -> Route | None:
    from dmincos.routes.constraints.search import constrained_route  # SciPy's graphs take a noticeable time to import

    def definite(grounded: Problem, settings: Options, is_for_call: bool) -> Route:
        planned = need._replace(work=need.work._replace(may_adapt=False))
        return _by_cost(grounded, settings, planned if is_for_call else Need(Work(FEW, 1e12, need.work.threads)))

    return constrained_route(problem, options, definite, need.ability is Inverts)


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
    analysis = weighing.inherited(problem, matrix) or weighing.refined(weighing.analysed(matrix), work)
    if analysis.uses_blas or not fits_one_worker(2 * analysis.nbytes, runner):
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
        matrix.is_compiled and (matrix.nonzeros or 0) > QUICK_ANALYSIS, matrix.system, options.scaling
    )


def _by_cost(problem: Problem, options: Options, need: Need) -> Route:
    if options.factor is not False and (route := _with_kept_factor(problem, options, need)):
        return route
    if "plan" in need.recorded:
        options = options.with_settled(factor=need.recorded.get("factored", False))
    if need.ability is Inverts and options.factor is not False and (tiled := problem.dense_tiles):
        if route := _refusal(problem, options, tiled, True) or _in_tiles(problem, options, need, tiled):
            return route
        options = options.with_settled(factor=False)
    if need.ability is Inverts and options.traces == "exact" and "plan" not in need.recorded:
        return _exact_route(problem, options, need.work)
    return by_choice(problem, options, need, weighing.weigh(problem, options, need.work))


def _refusal(problem: Problem, options: Options, matrix: Operator, factored: bool = False) -> NoRoute | None:
    """For what the diagonal alone rules out."""
    obstacle = weighing.diagonal_fault(problem, options, matrix)
    return NoRoute(problem, options, obstacle, factored) if obstacle else None


def _in_tiles(problem: Problem, options: Options, need: Need, tiled: TiledOperator) -> Route | None:
    """For the whole inverse of a matrix that stays in tiles, unless the steps are quicker."""
    seconds = nominal_seconds(tiled) / need.work.threads
    if options.factor is not True and seconds > need.work.with_tiled_steps(tiled, seconds):
        return None
    logger.info("n = %d: a Cholesky factor in tiles of %d", problem.n, tiled.chunks[0])
    weighing.announce_factor(3 * seconds, need.work)
    cut = dense_cut(tiled, problem.runner)
    system = make_pieces(problem.runner, tiled, DenseAnalysis(problem.n), cut, options.progress)
    route = PiecesRoute(problem, options, system, need.recorded.get("width"))
    route.seconds = 3 * seconds
    return route


def _with_kept_factor(problem: Problem, options: Options, need: Need) -> Route | None:
    """Nothing, with a warning, if the factor has gone with its cluster or is of no use on this one."""
    if not isinstance(problem.kept, KeptFactor):
        return None
    (system, plan, norm, deviation), work, width = problem.kept, need.work, need.recorded.get("width")
    route: CholeskyRoute
    if isinstance(system, PiecewiseSystem):
        home = system.recipe.runner
        is_elsewhere = not (home.shares_memory or home.shares_workers(problem.runner))
        if not system.factor.is_held or (is_elsewhere and need.ability is Inverts):  # X would stay on those workers
            whose = (
                "another client than the current one"
                if system.factor.is_held
                else "a client that has closed or restarted"
            )
            _drop_kept_factor(problem, f"was made on the workers of {whose}")
            return None
        if need.ability is Inverts:
            problem.runner = home  # X is made where the factor is
        route = PiecesRoute(problem, options, system, width)
        cost = partial(Work.with_pieces, analysis=system.analysis, capacity=system.recipe.capacity, is_made=True)
    else:
        if not ((runner := problem.runner).shares_memory or fits_one_worker(system.__sizeof__(), runner)):
            _drop_kept_factor(problem, "is in one piece, which is too large for these workers")
            return None
        runner.has_quick_tasks = system.analysis.factoring_seconds < QUICK_FACTORING
        route = FactorRoute(problem, options, system.matrix, runner.share(system), system.analysis.uses_blas, width)
        cost = partial(Work.with_factor, analysis=system.analysis)
    route.solving, route.deviation, route.is_from_rows = (plan, norm), deviation, system.is_from_rows
    if progress.is_long(_costed(route, work, cost).seconds):
        weighing.announce_factor(route.seconds - (0 if work.selects else cost(work._replace(columns=0))), work)
    return route


def _drop_kept_factor(problem: Problem, reason: str) -> None:
    if isinstance(problem.matrix, TiledOperator):
        raise ClusterError(
            f"this factorisation, with its matrix, {reason}. Use it under that client, or call factorize again"
        )
    message = f"the kept factor {reason}, so this call factors again. Call factorize anew to keep one here"
    warnings.warn(message, RuntimeWarning, stacklevel=2)
    problem.kept = None


def _costed(route: CholeskyRoute, work: Work, cost: Callable[[Work], float]) -> CholeskyRoute:
    route.seconds = cost(work)
    if work.selects:
        many = Work(10**6, 0, work.threads)
        route.column_seconds = (cost(many) - cost(many._replace(columns=0))) / many.columns
    return route


def by_choice(problem: Problem, options: Options, need: Need, choice: Choice) -> Route:
    runner, work, width = problem.runner, need.work, need.recorded.get("width")
    if choice.obstacle:
        return NoRoute(problem, options, choice.obstacle, True)
    if not (choice.factored and (matrix := choice.matrix) and choice.holding):
        return _adaptive_route(problem, options, need, choice) or _steps_route(problem, options, need, choice)
    analysis, cut, seconds, nbytes, _ = choice.holding
    logger.info("n = %d: a Cholesky factor%s", problem.n, f" in {len(cut.segments)} pieces" if cut else "")
    weighing.announce_factor(seconds, work, bool(cut) and nbytes > runner.memory())
    if cut:
        system = make_pieces(runner, matrix, analysis, cut, options.progress)
        cost = partial(Work.with_pieces, analysis=analysis, capacity=system.recipe.capacity)
        return _costed(PiecesRoute(problem, options, system, width), work, cost)
    assert isinstance(matrix, ExplicitOperator)
    runner.has_quick_tasks = analysis.factoring_seconds < QUICK_FACTORING
    with progress.stage(options.progress, "factoring") as tick:
        shared = make_factor(runner, matrix, analysis, work.keeps_all and runner.shares_memory, tick)
    route = FactorRoute(problem, options, matrix, shared, analysis.uses_blas, width)
    return _costed(route, work, partial(Work.with_factor, analysis=analysis))


def _adaptive_route(problem: Problem, options: Options, need: Need, choice: Choice) -> Route | None:
    """Whatever it cannot do is left to a plan, whose pilots also name the matrix's faults."""
    if not weighing.can_adapt(matrix := problem.operator, options, need.work):
        return None
    from dmincos.routes.adaptive import AdaptiveRoute  # importing Numba takes a noticeable time

    if not math.isfinite((trial := weighing.tried(problem, matrix, options, need.work, math.inf, choice.trial)).norm):
        return None
    logger.info("n = %d: conjugate gradients, by the columns' own inner products", problem.n)
    route, planned = AdaptiveRoute(problem, options, trial), need._replace(work=need.work._replace(may_adapt=False))
    route.fallback = partial(_by_cost, problem, options, planned)
    return route


def _steps_route(problem: Problem, options: Options, need: Need, choice: Choice) -> Route:
    logger.info("n = %d: %s steps", problem.n, options.method.name)
    is_scaled, sampled = need.ability is not Inverts, options.with_settled(traces="sampled")
    weighing.announce_steps(problem, sampled, need.work, problem.operator, choice)
    system = _diagonal_system(problem.operator.equilibrated() if is_scaled else problem.operator, options)
    width = need.recorded.get("width")
    return _refusal(problem, options, system.matrix) or StepsRoute(problem, options, system, is_scaled, width)


def _rough_route(problem: Problem, options: Options) -> Route:
    if problem.constraints is not None and problem.constraints.shape[0]:
        raise InputError("the preconditioners take no constraints, and this factorisation has some; pass the matrix")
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
    return options.with_settled(traces="exact" if reason else "sampled")


def _require_iterates(problem: Problem, options: Options) -> None:
    held = options.method.iterates_held()
    advice = "Use traces='sampled' with out=, which holds no iterate, or a cluster"
    problem.runner.require_working_memory(
        f"exact traces hold {held} iterates, which take", 8 * problem.n**2 * held, advice
    )


def _exact_route(problem: Problem, options: Options, work: Work) -> Route:
    _require_iterates(problem, options)
    runner, n = problem.runner, problem.n
    logger.info("n = %d: %s steps with exact traces", n, options.method.name)
    weighing.announce_steps(problem, options, work, problem.tiled or problem.operator, Choice(False))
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
