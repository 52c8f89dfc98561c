"""What an inverse would cost on each route, from the counts, a pilot and a few timed columns."""

from __future__ import annotations

import dataclasses
import math
import time
import warnings
from typing import Any

import numpy as np

from dmincos.operators.system import System
from dmincos.parts.diagonal import Diagonal
from dmincos.parts.whole import whole_work
from dmincos.planners.costs import Work
from dmincos.planners.holding import shortage
from dmincos.planners.plans import Obstacle
from dmincos.problem.matrix import Problem
from dmincos.problem.options import Options
from dmincos.results.finish import failure_name
from dmincos.routes.base import Inverts
from dmincos.routes.choosing import Need, by_choice
from dmincos.routes.sweeping import SweepRoute
from dmincos.routes.weighing import Choice, steps_needed, steps_seconds, weigh
from dmincos.schedules import chunking
from dmincos.steps import Program
from dmincos.stores.workspace import stored_bytes

_SCRATCH_PER_ROW = 1280  # bytes: five float64 panels
_LONGEST_PILOT = 2000
_LONGEST_TRIAL, _MOST_TRIED = 20, 300_000  # nominal seconds of factoring, and unknowns. Beyond, nothing is tried


def _column_seconds(system: System, program: Program) -> float:
    n, width, rates = system.n, min(system.n, 128), []
    for first in (0, (n - width) // 5, (n - width) // 2):  # the first also loads the kernels
        started = time.perf_counter()
        system.invert_columns(program, slice(first, first + width), keep=True)
        rates.append((time.perf_counter() - started) / width)
    return float(np.mean(rates[1:]))


def _tried(problem: Problem, options: Options, work: Work, choice: Choice) -> dict[str, Any]:
    n, runner, started = problem.n, problem.runner, time.perf_counter()
    route = by_choice(problem, options, Need(work, Inverts), choice)
    if not isinstance(route, SweepRoute):
        width = options.chunks or chunking.sweep_width(n, runner.threads, runner.worker_memory())
        return _outlook(problem, route.obstacle, 0, None) | _resources(problem, width, 0)
    plan = route.whole_plan()
    seconds, resources = None, _resources(problem, route.sweep.width, route.sweep.call(_size))
    if not plan.is_hopeless:
        preparing = (time.perf_counter() - started) * route.factored
        with runner.one_level_of_threads(route.sweep.uses_blas):
            seconds = preparing + route.sweep.call(_column_seconds, plan.program) * n / resources["threads"]
    obstacle = plan.obstacle if plan.obstacle.name else Obstacle(cause=route.explain_stall(plan.attainable))
    is_met = not plan.status
    return _outlook(problem, None if is_met else obstacle, plan.iterations, seconds) | resources


def _outlook(problem: Problem, obstacle: Obstacle | None, steps: int, seconds: float | None) -> dict[str, Any]:
    return {
        "outlook": failure_name(obstacle, problem.gram) if obstacle else "converges",
        "cause": obstacle.cause or None if obstacle else None,
        "steps": steps,
        "seconds": seconds,
    }


def _resources(problem: Problem, width: int, system_bytes: int) -> dict[str, Any]:
    n = problem.n
    threads = min(problem.runner.threads, math.ceil(n / width))
    working = threads * n * (16 * width + _SCRATCH_PER_ROW) + system_bytes
    return {
        "threads": threads,
        "memory_bytes": 8 * n * n + working,
        "memory_bytes_with_out": working,
        "disk_bytes": stored_bytes(n, (n, width)),
    }


def _size(system: System) -> int:
    return system.__sizeof__()


def _named(choice: Choice) -> str:
    if not choice.factored:
        return "the steps"
    return "a Cholesky factor in pieces" if choice.holding and choice.holding.cut else "a Cholesky factor"


def _nominal(problem: Problem, options: Options, work: Work, choice: Choice) -> tuple[int | None, float, float]:
    """From counts and a pilot alone: the steps, the seconds, and the bytes of A with its M."""
    if choice.factored and choice.holding:
        return 1, choice.holding.seconds, choice.holding.nbytes
    matrix = problem.operator
    steps = choice.steps if math.isfinite(choice.steps) else steps_needed(matrix, options, work)
    return (
        int(steps) if math.isfinite(steps) else None,
        steps_seconds(matrix, options, work, steps),
        3 * matrix.__sizeof__(),
    )


def _untried(problem: Problem, options: Options, work: Work, choice: Choice) -> dict[str, Any]:
    steps, seconds, nbytes = _nominal(problem, options, work, choice)
    width = options.chunks or chunking.sweep_width(problem.n, problem.runner.threads, problem.runner.worker_memory())
    return {"outlook": "not tried", "cause": None, "steps": steps, "seconds": seconds} | _resources(
        problem, width, int(nbytes)
    )


def _whole(problem: Problem, options: Options, work: Work, choice: Choice) -> dict[str, Any]:
    """The chosen route's figures, and the other route's time where that applies too."""
    factored, analysis = choice.factored, choice.analysis
    is_slow = (
        factored
        and choice.holding
        and (choice.holding.cut or choice.holding.analysis.factoring_seconds > _LONGEST_TRIAL)
    )
    tried = _untried if (is_slow or problem.n > _MOST_TRIED) and not choice.obstacle else _tried
    chosen = tried(problem, options, work, choice)
    by_factor, by_steps = (chosen, {}) if factored else ({}, chosen)
    if factored and options.factor == "auto" and chosen["seconds"] and not problem.why_too_large:
        stepping = dataclasses.replace(options, factor=False, maxiter=min(options.maxiter, _LONGEST_PILOT))
        by_steps = tried(problem, stepping, work, Choice(False))
    elif analysis and not factored:
        by_factor = {"seconds": choice.holding.seconds if choice.holding else work.with_factor(analysis)}
    is_cut_short = by_steps.get("outlook", "converges") not in ("converges", "not tried")
    return {
        **chosen,
        "seconds_with_factor": by_factor.get("seconds"),
        "factor_nonzeros": analysis and int(analysis.nonzeros),
        "ordering": analysis and analysis.ordering,
        "seconds_with_steps": by_steps.get("seconds"),
        "steps_without_factor": f"over {by_steps['steps']}" if is_cut_short else by_steps.get("steps"),
    }


def _diagonal(problem: Problem, options: Options, whole: Choice) -> dict[str, Any]:
    if whole.obstacle:
        return {}
    choice = weigh(problem, options, work := Diagonal(problem, options).need.work, whole.analysis)
    if choice.obstacle:
        return {}
    _, seconds, nbytes = _nominal(problem, options, work, choice)
    return {
        "diagonal_choice": _named(choice),
        "diagonal_seconds": seconds,
        "diagonal_memory_bytes": int(nbytes + (0 if choice.factored else work.threads * problem.n * _SCRATCH_PER_ROW)),
        "factor_does_not_fit": shortage(choice.holding, problem.runner)
        if choice.holding and not choice.holding.fits
        else None,
    }


def estimate(problem: Problem, options: Options) -> dict[str, Any]:
    """For the whole inverse, and then for its diagonal."""
    started = time.perf_counter()
    choice = weigh(problem, options, work := whole_work(problem, options)._replace(keeps_all=False))
    ordering = time.perf_counter() - started
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "this run", RuntimeWarning)  # there is none
        whole = _whole(problem, options, work, choice)
    diagonal, entries = _diagonal(problem, options, choice), problem.formed(0)
    if diagonal:
        diagonal["diagonal_seconds"] += ordering
    return {
        "shape": list(problem.source.shape),
        "nonzeros": entries and int((entries.matrix != 0).sum()),
        "factored": choice.factored,
        "choice": _named(choice),
        **whole,
        **diagonal,
    }
