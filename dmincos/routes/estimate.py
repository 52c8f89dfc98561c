"""What an inverse would cost, from a pilot and a few timed columns."""

from __future__ import annotations

import time
from typing import Any

import numpy as np

from dmincos.routes.choosing import _steps_route as steps_route
from dmincos.routes.options import Options
from dmincos.routes.problem import Problem
from dmincos.stores.workspace import stored_bytes

_SCRATCH_PER_ROW = 1280  # bytes: five float64 panels


def estimate(problem: Problem, options: Options) -> dict[str, Any]:
    """Figures for sampled traces on the current scheduler, if its threads are as fast as this one."""
    n, runner = problem.n, problem.runner
    run = steps_route(problem, problem.operator, options, None)
    operator = problem.operator.system(options.scaling)
    plan = run.plan(options.goal.sufficient_residual(n))

    width, rates = min(n, 32), []
    with runner.one_level_of_threads(operator.uses_blas):
        for first in (0, (n - width) // 5, (n - width) // 2):  # the first also loads the kernels
            started = time.perf_counter()
            operator.invert_columns(plan.program, slice(first, first + width), keep=True)
            rates.append((time.perf_counter() - started) / width)
    threads = min(runner.threads, len(run.sweep.spans))
    working = threads * n * (16 * run.sweep.width + _SCRATCH_PER_ROW) + operator.__sizeof__()
    return {
        "shape": list(problem.source.shape),
        "nonzeros": problem.operator.nonzeros,
        "outlook": problem.named(plan.status) or "converges",
        "steps": plan.iterations,
        "seconds": None if plan.is_hopeless else float(np.mean(rates[1:])) * n / threads,
        "threads": threads,
        "memory_bytes": 8 * n * n + working,
        "memory_bytes_with_out": working,
        "disk_bytes": stored_bytes(n, (n, run.sweep.width)),
    }
