"""What an inverse would cost with a factor and without, from the solvers' estimates and a few timed columns."""

from __future__ import annotations

import math
import time
from dataclasses import replace
from typing import Any

from dmincos.context import Context
from dmincos.io.stores.workspace import stored_bytes
from dmincos.problem.posed import Problem
from dmincos.queries.diagonal import Diagonal
from dmincos.queries.whole import whole_need
from dmincos.results.finish import failure_name
from dmincos.solvers import chunking
from dmincos.solvers.base import Estimate, Request
from dmincos.solvers.plans import Obstacle
from dmincos.solvers.ranking import rank, suggestions
from dmincos.solvers.registry import SOLVERS
from dmincos.solvers.states import Inverts

_LONGEST_PILOT = 2000  # steps, for the iterative solver where a factor has won
_LONGEST_TRIAL, _MOST_TRIED = 20, 300_000  # estimated seconds of factoring, and unknowns. Beyond, nothing is tried

_WORTH_A_SUGGESTION = 60  # estimated seconds for the diagonal, from which a looser tolerance is named

Figures = dict[str, Any]


def _outlook(request: Request, obstacle: Obstacle | None, steps: int, seconds: float | None) -> Figures:
    return {
        "outlook": failure_name(obstacle, gram=request.problem.gram) if obstacle else "converges",
        "cause": obstacle.cause or None if obstacle else None,
        "steps": steps,
        "seconds": seconds,
    }


def _resources(request: Request, system_bytes: float, width: int | None = None) -> Figures:
    n, runner = request.problem.n, request.context.runner
    width = width or request.context.options.width(n) or chunking.sweep_width(n, runner.threads, runner.worker_memory())
    threads = min(runner.threads, math.ceil(n / width))
    working = threads * n * (16 * width + chunking.SCRATCH_PER_ROW) + int(system_bytes)
    return {
        "threads": threads,
        "memory_bytes": 8 * n * n + working,
        "memory_bytes_with_out": working,
        "disk_bytes": stored_bytes(n, (n, width)),
    }


def _untried(request: Request, estimate: Estimate) -> Figures:
    figures = {"outlook": "not tried", "cause": None, "steps": estimate.figures["steps"], "seconds": estimate.seconds}
    return figures | _resources(request, estimate.nbytes)


def _tried(request: Request, estimate: Estimate) -> Figures:
    """The figures from preparing the solver, planning, and timing a few columns."""
    assert estimate.prepare
    started, state = time.perf_counter(), estimate.prepare()
    preparing = (time.perf_counter() - started) * state.factored
    if not isinstance(state, Inverts):
        return _outlook(request, state.obstacle, 0, None) | _resources(request, 0)
    if not (rehearsal := state.rehearsal(request.context)):
        return _untried(request, estimate)
    plan, width, system_bytes, column_seconds = rehearsal
    resources = _resources(request, system_bytes, width)
    seconds = column_seconds and preparing + column_seconds * request.problem.n / resources["threads"]
    obstacle = plan.obstacle if plan.obstacle.name else Obstacle(cause=state.explain_stall(plan.attainable))
    return _outlook(request, obstacle if plan.status else None, plan.iterations, seconds) | resources


def _named(estimate: Estimate) -> str:
    """The choice, in the words that scripts know from `--json`."""
    if not estimate.is_factor:
        return "the steps" if "steps" in estimate.figures or estimate.is_ready else estimate.method
    return "a Cholesky factor in pieces" if estimate.is_distributed else "a Cholesky factor"


def _with_ordering(estimate: Estimate | None) -> Estimate | None:
    """A factor's estimate, taken at least as far as an ordering."""
    while estimate and estimate.sharpen and not estimate.figures:
        estimate = estimate.sharpen(None)
    return estimate


def _whole(request: Request, chosen: Estimate, others: list[Estimate]) -> Figures:
    """The chosen solver's figures, and the time of the other kind where that applies too."""
    problem, context = request.problem, request.context
    is_slow = chosen.is_distributed or chosen.setup_seconds > _LONGEST_TRIAL or problem.n > _MOST_TRIED
    measured = _untried if is_slow and not chosen.is_ready else _tried
    own = measured(request, chosen)
    factor = (
        chosen
        if chosen.is_factor
        else _with_ordering(next((each for each in others if each.figures or each.sharpen), None))
    )
    iterative = {} if chosen.is_factor else own
    if chosen.is_factor and context.options.factor == "auto" and own["seconds"] and not problem.matrix.why_too_large:
        limited = context.with_options(factor=False, maxiter=min(context.options.maxiter, _LONGEST_PILOT))
        other = Request(problem, request.need, limited, request.solvers)
        iterative = measured(other, rank(other)[0])
    is_cut_short = iterative.get("outlook", "converges") not in ("converges", "not tried")
    return {
        **own,
        "seconds_with_factor": own["seconds"] if chosen.is_factor else factor and factor.seconds,
        "factor_nonzeros": factor and factor.figures.get("factor_nonzeros"),
        "ordering": factor and factor.figures.get("ordering"),
        "seconds_with_steps": iterative.get("seconds"),
        "steps_without_factor": f"over {iterative['steps']}" if is_cut_short else iterative.get("steps"),
    }


def _diagonal(whole: Request, ordering_seconds: float) -> Figures:
    problem, context = whole.problem, whole.context
    need = Diagonal(problem, context).need
    chosen, *others = rank(request := Request(problem, need, context, whole.solvers, findings=whole.findings))
    if chosen.is_ready:  # a fault of the matrix
        return {}
    scratch = (
        0
        if chosen.is_factor or "steps" not in chosen.figures
        else need.work.threads * problem.n * chunking.SCRATCH_PER_ROW
    )
    return {
        "diagonal_choice": _named(chosen),
        "diagonal_seconds": chosen.seconds + ordering_seconds,
        "diagonal_memory_bytes": int(chosen.nbytes + scratch),
        "quicker_diagonal": (chosen.seconds > _WORTH_A_SUGGESTION and suggestions(request, chosen.seconds)[2:]) or None,
        "factor_does_not_fit": next((each.shortage for each in others if each.shortage), None),
    }


def estimate(problem: Problem, context: Context) -> Figures:
    """The figures for the whole inverse, and then for its diagonal."""
    # Every run counts as long, so that the iterative solver always counts its steps.
    context = replace(context.with_options(traces="sampled"), limits=replace(context.limits, long_run=0))
    need = whole_need(problem, context)
    request = Request(problem, need._replace(work=need.work._replace(keeps_all=False)), context, SOLVERS)
    started, (chosen, *others) = time.perf_counter(), rank(request)
    ordering_seconds, entries = time.perf_counter() - started, problem.matrix.formed(0)
    return {
        "shape": list(problem.matrix.source.shape),
        "nonzeros": entries and int((entries.matrix != 0).sum()),
        "factored": chosen.is_factor,
        "choice": _named(chosen),
        **_whole(request, chosen, others),
        **({} if chosen.is_ready else _diagonal(request, ordering_seconds)),
    }
