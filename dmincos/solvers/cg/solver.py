"""When conjugate gradients apply. Their cost is found by trying them, and a trial that ends in time wins."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

from dmincos.solvers.base import Estimate, Request, Solver, iterates_on_arrays
from dmincos.solvers.states import Solves

METHOD = "conjugate gradients"

_MOST_COLUMNS = 8  # one vector of the kernel
_MOST_ON_ARRAYS, _LARGEST_BLOCK = 64, 10**7  # columns and numbers, in whole-array arithmetic
_WORTH_A_TRIAL = 0.05  # seconds. A factor that is quicker would be done before the kernel has loaded


def _estimate(request: Request) -> Estimate | None:
    options, work, whole = request.context.options, request.need.work, request.problem.matrix
    # Without the compiled kernel, this serves only where no factor competes, and MinCos's planning would dominate.
    is_on_arrays = iterates_on_arrays(request.problem, request.context)
    most = min(_MOST_ON_ARRAYS, max(_LARGEST_BLOCK // whole.n, _MOST_COLUMNS)) if is_on_arrays else _MOST_COLUMNS
    if not (options.allows_other_solvers and work.has_given_columns and work.columns <= most):
        return None
    if request.factor is not False and request.must_factor:
        return None
    if not ((is_on_arrays or whole.local.is_compiled) and whole.local.has_positive_diagonal):
        return None
    return Estimate(METHOD, math.inf, sharpen=partial(_against, request, None))


def _against(request: Request, trial: Any, rival: Estimate | None) -> Estimate | None:
    """Begin the trial, or take it further, for as long as it might beat the rival."""
    seconds, context = rival.ranked_seconds if rival else math.inf, request.context
    if seconds > _WORTH_A_TRIAL:
        from dmincos.solvers.cg.iteration import system_for  # importing Numba takes a noticeable time
        from dmincos.solvers.cg.state import ConjugateGradients
        from dmincos.solvers.cg.trial import Trial

        if not trial:
            system = system_for(request.local, request.preconditioner).with_threads(context.runner.worker_threads)
            trial = Trial(system, request.need.work.columns, context.options.seed, context.options.maxiter)
        with context.stage("probes") as tick:
            trial.go_on(request.need.work, seconds, tick)
        if math.isfinite(trial.norm):
            return Estimate.ready(METHOD, ConjugateGradients.after(trial, request.problem))
        if trial.has_failed or not rival:
            return None
    return Estimate(
        METHOD, math.inf, sharpen=partial(_against, request, trial), least=math.nextafter(seconds, math.inf)
    )


CG = Solver("cg", (Solves,), _estimate, stands_in_for="mincos")
