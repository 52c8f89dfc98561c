"""A factor in one piece, a factor in pieces, or the steps: what each should cost, and a warning if that is long."""

from __future__ import annotations

import logging
import math
from concurrent.futures import Future
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, Any, NamedTuple

from dmincos import interrupts, progress
from dmincos.errors import InputError
from dmincos.factors.base import Analysis
from dmincos.factors.dense import DenseAnalysis
from dmincos.memory_limits import available_memory
from dmincos.operators.base import Operator
from dmincos.operators.local import ExplicitOperator, LocalOperator, SparseOperator
from dmincos.planners import diagnosis
from dmincos.planners.costs import EXPECTED_COLUMNS, Work, least_factor_seconds, quick_pilot
from dmincos.planners.holding import Holding, best_holding, shortage
from dmincos.planners.plans import Obstacle
from dmincos.problem.matrix import Problem
from dmincos.problem.options import Options
from dmincos.progress import is_long, warn_if_long
from dmincos.runners.base import Runner
from dmincos.schedules.spread import TiledOperator

if TYPE_CHECKING:
    from dmincos.planners.trying import Trial

logger = logging.getLogger("dmincos")

QUICK_ANALYSIS = 1e6  # nonzeros
QUICK_FACTORING = 0.5  # seconds. Such a factor is left to make the diagnosis, which it does better than a pilot
_LARGEST_GRAM = 6e8  # bytes: beyond this, BᵀB for a B with long rows is formed only on request
_LONGEST_PILOT = 3000
_FEW_COLUMNS = 8
_WORTH_A_TRIAL = 0.05  # seconds


class Choice(NamedTuple):
    """How the factor would be held, where that is known, and whether it won. An `obstacle` says why no M can work."""

    factored: bool
    matrix: Operator | None = None
    analysis: Analysis | None = None
    holding: Holding | None = None
    obstacle: Obstacle | None = None
    steps: float = math.inf  # that a pilot took, if one ran to its end
    trial: Trial | None = None  # of the columns' own steps, if one was begun


def refined(analysis: Analysis, work: Work, begun: Future[Any] | None = None) -> Analysis:
    work = work._replace(threads=2) if work.is_repeatable else work
    return interrupts.aside(analysis.factoring_seconds > QUICK_FACTORING, analysis.refined, work.with_factor, begun)


def _early_dissection(matrix: Operator, runner: Runner) -> AbstractContextManager[Future[Any] | None]:
    """A whole cluster waits for the ordering, so there METIS runs beside minimum degree, in case it is wanted."""
    if runner.shares_memory or not (isinstance(matrix, SparseOperator) and matrix.matrix.nnz > QUICK_ANALYSIS):
        return nullcontext()
    from dmincos.factors.ordering import early_dissection  # importing Numba takes a noticeable time

    return early_dissection(matrix.symmetric_pattern())


def analysed(matrix: ExplicitOperator) -> Analysis:
    return interrupts.aside(matrix.is_compiled and (matrix.nonzeros or 0) > QUICK_ANALYSIS, matrix.analysis)


def inherited(problem: Problem, matrix: Operator) -> Analysis | None:
    """The analysis of `like=`. A matrix in tiles can only be factored as a dense one."""
    return problem.template.analysis if problem.template and isinstance(matrix, ExplicitOperator) else None


def diagonal_fault(problem: Problem, options: Options, matrix: Operator) -> Obstacle | None:
    if matrix.has_positive_diagonal:
        return None
    return diagnosis.from_diagonal(matrix, diagnosis.Subject.of(problem, options))


def can_adapt(matrix: Operator, options: Options, work: Work) -> bool:
    """Whether the steps would be the columns' own, which the paper's methods and other scalings never are."""
    is_plain = options.method.takes_shortcuts and options.scaling == "jacobi" and options.factor is not True
    is_few = work.may_adapt and work.columns <= _FEW_COLUMNS and options.maxiter > 0
    return (
        is_plain
        and is_few
        and isinstance(matrix, SparseOperator)
        and matrix.is_compiled
        and matrix.has_positive_diagonal
    )


def tried(problem: Problem, matrix: Any, options: Options, work: Work, seconds: float, trial: Trial | None) -> Trial:
    """The trial, begun or taken further while the work might be done in that time."""
    from dmincos.planners.trying import Trial  # importing Numba takes a noticeable time

    trial = trial or Trial(matrix, problem.runner.worker_threads, options.seed, options.maxiter)
    with progress.stage(options.progress, "probes") as tick:
        trial.go_on(work, seconds, tick)
    return trial


def weigh(problem: Problem, options: Options, work: Work, known: Analysis | None = None) -> Choice:
    """Factor or steps, by their costs. The pilot stops once the steps would cost more than the factor."""
    if options.factor is False:
        return Choice(False)
    runner, matrix = problem.runner, problem.matrix
    is_forced = options.factor is True or bool(problem.why_too_large)  # the steps need a copy of A on every worker
    if not isinstance(matrix, TiledOperator):
        room = runner.worker_memory() if runner.shares_memory else available_memory()
        if not (formed := problem.formed(room / 4 if is_forced else min(runner.worker_memory() / 8, _LARGEST_GRAM))):
            if is_forced:
                raise InputError(
                    "a factor needs the matrix's entries: a LinearOperator has none, and BᵀB must fit in memory"
                )
            return Choice(False)
        matrix = formed
    if obstacle := diagonal_fault(problem, options, matrix):
        return Choice(True, matrix, obstacle=obstacle)

    trial, adapts = None, not is_forced and can_adapt(matrix, options, work)
    if adapts and (matrix.nonzeros or 0) > QUICK_ANALYSIS:  # the steps may be done before an ordering would be
        trial = tried(problem, matrix, options, work, least_factor_seconds(matrix), None)
        if math.isfinite(trial.norm):
            return Choice(False, matrix, trial=trial)

    known = (fixed := inherited(problem, matrix)) or known
    with (
        progress.stage(options.progress, "ordering"),
        nullcontext() if known else _early_dissection(matrix, runner) as begun,
    ):
        analysis = known or (analysed(matrix) if isinstance(matrix, ExplicitOperator) else DenseAnalysis(matrix.n))
        if adapts and (seconds := work.with_factor(analysis)) > _WORTH_A_TRIAL:
            trial = tried(problem, matrix, options, work, seconds, trial)
            if math.isfinite(trial.norm):
                return Choice(False, matrix, analysis, trial=trial)
        needs_no_pilot = is_forced or (trial and not trial.has_failed)
        limit = 0 if needs_no_pilot else min(work.affordable_steps(matrix, work.with_factor(analysis)), _LONGEST_PILOT)
        steps, witness, quotient = quick_pilot(matrix, work.gain, min(limit, options.maxiter))
        if witness is not None and analysis.factoring_seconds > QUICK_FACTORING:
            subject = diagnosis.Subject.of(problem, options)
            return Choice(True, matrix, obstacle=diagnosis.from_witness(matrix, subject, witness, quotient))
        by_steps = work.with_steps(matrix, steps) if math.isfinite(steps) else math.inf
        at_best = min(runner.threads, 2) / runner.threads  # what pieces could make of the time in one
        if not fixed and by_steps > at_best * work.with_factor(analysis) / 3:  # else no ordering could close the gap
            analysis = refined(analysis, work, begun)
        if by_steps < at_best * work.with_factor(analysis):
            return Choice(False, matrix, analysis, steps=steps, trial=trial)
        holding = interrupts.aside(
            analysis.factoring_seconds > QUICK_FACTORING, best_holding, matrix, analysis, work, runner
        )
    if is_forced and not holding.fits:
        other = f"Nor can the steps run: {problem.why_too_large}" if problem.why_too_large else "Or use factor=False"
        raise InputError(f"the factor does not fit: {shortage(holding, runner)}. {other}")
    logger.info("estimates: %.3g s with a factor, %.3g s with the steps", holding.seconds, by_steps)
    return Choice(holding.fits and holding.seconds <= by_steps, matrix, analysis, holding, steps=steps, trial=trial)


def _shorter(work: Work) -> str:
    fewer = (
        ""
        if work.selects or work.columns <= EXPECTED_COLUMNS
        else ", or asking for less (inverse_diagonal, inverse_entries)"
    )
    return f"More cores would shorten it (--workers or --cluster, or a dask Client){fewer}"


def announce_factor(seconds: float, work: Work, spills: bool = False) -> None:
    if not is_long(seconds):
        return
    memory = ", and so would enough memory to keep the factor off the disk" if spills else ""
    warn_if_long(seconds, "this run, with a Cholesky factor,", _shorter(work) + memory)


def steps_needed(matrix: Operator, options: Options, work: Work) -> float:
    """By conjugate gradients, which no method beats by much. Infinite if over the longest pilot."""
    seen = matrix.without_costly_diagonal() if isinstance(matrix, LocalOperator) else matrix
    return quick_pilot(seen, work.gain, min(_LONGEST_PILOT, options.maxiter)).steps


def steps_seconds(matrix: Operator, options: Options, work: Work, steps: float) -> float:
    cost = work.with_exact_steps if options.traces == "exact" else work.with_steps
    return cost(matrix, min(steps, _LONGEST_PILOT, options.maxiter))


def announce_steps(problem: Problem, options: Options, work: Work, matrix: Operator, choice: Choice) -> None:
    if not is_long(steps_seconds(matrix, options, work, steps := choice.steps)):
        return
    steps = steps if math.isfinite(steps) else steps_needed(matrix, options, work)
    advice = f"{_shorter(work)}, or a looser rtol"
    if (holding := choice.holding) and not holding.fits:
        advice += f". A Cholesky factor should take {math.ceil(holding.seconds / 60)} min, but does not fit: "
        advice += shortage(holding, problem.runner)
    elif options.factor is False and matrix.has_entries:
        advice += ". A Cholesky factor, which these options rule out, may be far quicker"
    is_close = math.isfinite(steps) and options.method.takes_shortcuts
    warn_if_long(
        steps_seconds(matrix, options, work, steps),
        "this run, by the steps,",
        advice,
        "about" if is_close else "at least",
    )
