"""When a Cholesky factor in one process applies, and what it should cost."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

from dmincos.factors.base import Analysis
from dmincos.factors.dense import STRIP
from dmincos.operators.local import ExplicitOperator
from dmincos.solvers.base import Estimate, Request, Solver
from dmincos.solvers.cholesky import costs
from dmincos.solvers.cholesky.factoring import factored, factored_by_a_task
from dmincos.solvers.cholesky.ordering import METHOD, figures_of, staged_estimate
from dmincos.solvers.cholesky.state import Cholesky, runner_for
from dmincos.solvers.states import Inverts, State

_NO_ENTRIES = (
    "a factor needs the matrix's entries: a LinearOperator has none, and BᵀB must fit in memory, as must the sum of a "
    "matrix and its update"
)


def _estimate(request: Request) -> Estimate | None:
    matrix = request.problem.matrix
    if request.factor is False or matrix.only_in_tiles or (Inverts in request.need.abilities and matrix.dense_tiles):
        return None
    if not (explicit := request.explicit):
        return Estimate(METHOD, math.inf, is_factor=True, objection=_NO_ENTRIES)
    if failed := request.refusal(explicit, factored=True):
        return Estimate.ready(METHOD, failed)
    return staged_estimate(request, explicit, _placed)


def _placed(request: Request, matrix: Any, analysis: Analysis) -> Estimate | None:
    """The final estimate, or None if the factor does not fit one worker."""
    work, runner = request.need.work, request.context.runner
    if not (nbytes := costs.bytes_if_it_fits(matrix, analysis, work, runner)):
        return None
    return Estimate(
        METHOD,
        costs.factor_seconds(work, analysis, runner.worker_threads) + costs.gathering_seconds(work, analysis, runner),
        partial(_prepare, request, matrix, analysis),
        setup_seconds=analysis.factoring_seconds,
        nbytes=nbytes,
        is_factor=True,
        advice=work.how_to_shorten(),
        figures=figures_of(analysis),
    )


def _prepare(request: Request, matrix: ExplicitOperator, analysis: Analysis) -> State:
    context, runner = request.context, runner_for(analysis, request.context)
    is_tiny = matrix.n <= STRIP  # so that its inverse has the same digits wherever it goes
    whole = Inverts in request.need.abilities and (is_tiny or (request.need.work.keeps_all and runner.shares_memory))
    factor = partial(factored, threads=runner.worker_threads, whole=whole)
    with context.stage("factoring") as tick:
        shared = factored_by_a_task(runner, matrix, analysis, factor, tick)
    return Cholesky(problem=request.problem, matrix=matrix, analysis=analysis, shared=shared)


CHOLESKY = Solver(Cholesky.solver, (Cholesky,), _estimate, Cholesky.restored)
