"""What an inverse would cost on each route, from the counts, a pilot and a few timed columns."""

from __future__ import annotations

import dataclasses
import math
import time
from typing import Any

import numpy as np

from dmincos.operators.system import System
from dmincos.routes.choosing import sweep_route, weigh, whole_inverse
from dmincos.routes.options import Options
from dmincos.routes.problem import Problem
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
    route = sweep_route(problem, options, whole_inverse(problem, options)._replace(keeps_all=False))
    plan = route.plan(options.goal.sufficient_residual(n))
    preparing, threads = time.perf_counter() - started, min(runner.threads, len(route.sweep.spans))
    is_met = not plan.status or plan.attainable <= options.goal.residual
    with runner.one_level_of_threads(route.sweep.uses_blas):
        rate = math.nan if plan.is_hopeless else runner.call_on(route.system, _column_seconds, plan.program)
    working = threads * n * (16 * route.sweep.width + _SCRATCH_PER_ROW) + runner.call_on(route.system, _size)
    return {
        "outlook": "converges" if is_met else problem.named(plan.status),
        "cause": None if is_met else plan.cause or None,
        "steps": plan.iterations,
        "seconds": None if plan.is_hopeless else preparing * route.factored + rate * n / threads,
        "threads": threads,
        "memory_bytes": 8 * n * n + working,
        "memory_bytes_with_out": working,
        "disk_bytes": stored_bytes(n, (n, route.sweep.width)),
    }


def _size(system: System) -> int:
    return system.__sizeof__()


def estimate(problem: Problem, options: Options) -> dict[str, Any]:
    """The choice, the chosen route's figures, and the other route's time where that applies too."""
    work = whole_inverse(problem, options)
    factored, _, recipe, verdict = weigh(problem, options, work)
    chosen = _tried(problem, options if verdict else dataclasses.replace(options, factor=factored))
    by_factor, by_steps = (chosen, {}) if factored else ({}, chosen)
    if factored and options.factor == "auto" and chosen["seconds"]:
        by_steps = _tried(
            problem, dataclasses.replace(options, factor=False, maxiter=min(options.maxiter, _LONGEST_PILOT))
        )
    elif recipe and not factored:
        by_factor = {"seconds": work.with_factor(recipe)}
    entries = problem.operator.formed(0)
    is_cut_short = by_steps.get("outlook", "converges") != "converges"
    return {
        "shape": list(problem.source.shape),
        "nonzeros": entries and int((entries.matrix != 0).sum()),
        "factored": factored,
        "choice": "a Cholesky factor" if factored else "the steps",
        **chosen,
        "seconds_with_factor": by_factor.get("seconds"),
        "factor_nonzeros": recipe and int(recipe.nonzeros),
        "ordering": recipe and recipe.ordering,
        "seconds_with_steps": by_steps.get("seconds"),
        "steps_without_factor": f"over {by_steps['steps']}" if is_cut_short else by_steps.get("steps"),
    }
