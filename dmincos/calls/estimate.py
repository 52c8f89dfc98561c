"""What an inverse would cost, from a pilot and a few timed columns."""

from __future__ import annotations

import time
from typing import Any

import numpy as np
import scipy.sparse as sp

from dmincos.calls.options import parse_options
from dmincos.calls.problem import whole_matrix
from dmincos.calls.results import named_status
from dmincos.calls.sampled import SampledRun
from dmincos.operators.build import local_operator
from dmincos.operators.validation import as_matrix
from dmincos.schedules.runner import current_runner
from dmincos.stores.workspace import stored_bytes

_SCRATCH_PER_ROW = 1280  # bytes: five float64 panels


def estimate(matrix: Any, gram: bool, **options: Any) -> dict[str, Any]:
    """Figures for sampled traces on the current scheduler, if its threads are as fast as this one."""
    matrix = as_matrix(matrix, gram)
    n, runner = matrix.shape[1], current_runner()
    parsed = parse_options(options, n)
    whole = whole_matrix(matrix, gram, runner)
    operator = local_operator(whole, parsed.scaling)
    run = SampledRun(operator, parsed, runner)
    plan = run.plan(parsed.goal.sufficient_residual(n))

    width, rates = min(n, 32), []
    with runner.one_level_of_threads(operator.uses_blas):
        for first in (0, (n - width) // 5, (n - width) // 2):  # the first also loads the kernels
            started = time.perf_counter()
            operator.invert_columns(plan.program, slice(first, first + width), keep=True)
            rates.append((time.perf_counter() - started) / width)
    threads = min(runner.threads, len(run.sweep.spans))
    working = threads * n * (16 * run.sweep.width + _SCRATCH_PER_ROW) + operator.__sizeof__()
    return {
        "shape": list(matrix.shape),
        "nonzeros": int(whole.nnz if sp.issparse(whole) else np.count_nonzero(whole))
        if hasattr(whole, "dtype")
        else None,
        "outlook": named_status(plan.status, gram) or "converges",
        "steps": plan.iterations,
        "seconds": None if plan.is_hopeless else float(np.mean(rates[1:])) * n / threads,
        "threads": threads,
        "memory_bytes": 8 * n * n + working,
        "memory_bytes_with_out": working,
        "disk_bytes": stored_bytes(n, (n, run.sweep.width)),
    }
