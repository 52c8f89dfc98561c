"""What an inverse would cost on each route, from the counts, a pilot and a few timed columns."""

from __future__ import annotations

import dataclasses
import math
import time
from typing import Any

import numpy as np

from dmincos.operators.system import System
from dmincos.parts.whole import whole_work
from dmincos.planners.plans import Obstacle
from dmincos.problem.matrix import Problem
from dmincos.problem.options import Options
from dmincos.results.finish import failure_name
from dmincos.routes.base import Inverts
from dmincos.routes.choosing import Need, in_one_piece, weigh
from dmincos.routes.sweeping import SweepRoute
from dmincos.schedules import chunking
from dmincos.steps import Program
from dmincos.stores.workspace import stored_bytes

_SCRATCH_PER_ROW = 1280  # bytes: five float64 panels
_LONGEST_PILOT = 2000


def _column_seconds(system: System, program: Program) -> float:
    n, width, rates = system.n, min(system.n, 128), []
    for first in (0, (n - width) // 5, (n - width) // 2):  # the first also loads the kernels
        started = time.perf_counter()
        system.invert_columns(program, slice(first, first + width), keep=True)
        rates.append((time.perf_counter() - started) / width)
    return float(np.mean(rates[1:]))


def _tried(problem: Problem, options: Options) -> dict[str, Any]:
    n, runner, started = problem.n, problem.runner, time.perf_counter()
    route = in_one_piece(problem, options, Need(whole_work(problem, options)._replace(keeps_all=False), Inverts))
    if not isinstance(route, SweepRoute):
        width = options.chunks or chunking.sweep_width(n, runner.threads, runner.worker_memory())
        return _outlook(problem, route.obstacle, 0, None) | _resources(problem, width, 0)
    plan = route.whole_plan()
    seconds, resources = None, _resources(problem, route.sweep.width, runner.call_on(route.system, _size))
    if not plan.is_hopeless:
        preparing = (time.perf_counter() - started) * route.factored
        with runner.one_level_of_threads(route.sweep.uses_blas):
            seconds = preparing + runner.call_on(route.system, _column_seconds, plan.program) * n / resources["threads"]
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


def estimate(problem: Problem, options: Options) -> dict[str, Any]:
    """The choice, the chosen route's figures, and the other route's time where that applies too."""
    work = whole_work(problem, options)
    factored, _, analysis, obstacle = weigh(problem, options, work)
    chosen = _tried(problem, options if obstacle else dataclasses.replace(options, factor=factored))
    by_factor, by_steps = (chosen, {}) if factored else ({}, chosen)
    if factored and options.factor == "auto" and chosen["seconds"]:
        by_steps = _tried(
            problem, dataclasses.replace(options, factor=False, maxiter=min(options.maxiter, _LONGEST_PILOT))
        )
    elif analysis and not factored:
        by_factor = {"seconds": work.with_factor(analysis)}
    entries = problem.operator.formed(0)
    is_cut_short = by_steps.get("outlook", "converges") != "converges"
    return {
        "shape": list(problem.source.shape),
        "nonzeros": entries and int((entries.matrix != 0).sum()),
        "factored": factored,
        "choice": "a Cholesky factor" if factored else "the steps",
        **chosen,
        "seconds_with_factor": by_factor.get("seconds"),
        "factor_nonzeros": analysis and int(analysis.nonzeros),
        "ordering": analysis and analysis.ordering,
        "seconds_with_steps": by_steps.get("seconds"),
        "steps_without_factor": f"over {by_steps['steps']}" if is_cut_short else by_steps.get("steps"),
    }
