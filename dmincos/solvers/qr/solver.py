"""When R is taken from B itself. Both solvers are last resorts: the sparse one where a dense R is costly."""

from __future__ import annotations

import logging
from functools import partial

import scipy.sparse as sp

from dmincos.factors.base import SECONDS_PER_FLOP, Analysis
from dmincos.operators.local import ExplicitOperator
from dmincos.operators.validation import is_linear_operator
from dmincos.solvers.base import Estimate, Request, Solver
from dmincos.solvers.cholesky.costs import factor_seconds
from dmincos.solvers.cholesky.factoring import factored_by_a_task
from dmincos.solvers.cholesky.ordering import Ordering
from dmincos.solvers.qr.dense import DenseQR
from dmincos.solvers.qr.sparse import SparseQR, factored_from_rows
from dmincos.solvers.states import State

logger = logging.getLogger("dmincos")

_DENSE_BYTES = 100  # for each entry of a dense R, with the passes' other squares
_PASS_OPERATIONS = 30  # for each of B's rows and each entry of R: a few passes, in extended precision


def _has_rows(request: Request) -> bool:
    """Whether there is a B whose entries can be read, and which has no zero column."""
    matrix = request.problem.matrix
    is_allowed = matrix.gram and request.context.options.factor is not False
    return is_allowed and not is_linear_operator(matrix.source) and matrix.at_hand.has_positive_diagonal


def _estimate_sparse(request: Request) -> Estimate | None:
    whole, runner = request.problem.matrix, request.context.runner
    if not (_has_rows(request) and sp.issparse(whole.source)) or whole.has_cheap_qr(request.context.limits):
        return None
    if not ((matrix := whole.formed(runner.copy_memory() / 4, needs_rows=True)) and matrix.rows):
        return None
    analysis = Ordering(request).best(request, matrix)
    if analysis.uses_blas or not runner.fits_one_worker(2 * analysis.nbytes):
        return None
    seconds = factor_seconds(request.need.work, analysis)
    return Estimate(
        "a sparse QR factorisation", seconds, partial(_prepare_sparse, request, matrix, analysis), is_factor=True
    )


def _prepare_sparse(request: Request, matrix: ExplicitOperator, analysis: Analysis) -> State:
    logger.info("BᵀB is too ill-conditioned to be relied on; taking a sparse R from B itself")
    with request.context.stage("factoring B") as tick:
        shared = factored_by_a_task(request.context.runner, matrix, analysis, factored_from_rows, tick)
    return SparseQR(problem=request.problem, matrix=matrix, analysis=analysis, shared=shared)


def _estimate_dense(request: Request) -> Estimate | None:
    (rows, n), context = request.problem.matrix.source.shape, request.context
    if (
        not _has_rows(request)
        or n > context.limits.widest_dense_qr
        or _DENSE_BYTES * n * n >= context.runner.copy_memory()
    ):
        return None
    seconds = _PASS_OPERATIONS * SECONDS_PER_FLOP * rows * n * n
    return Estimate("a dense QR factorisation", seconds, partial(_prepare_dense, request), is_factor=True)


def _prepare_dense(request: Request) -> State:
    logger.info("BᵀB is too ill-conditioned to be relied on; taking R from B itself")
    return DenseQR.prepared(request)


SPARSE_QR = Solver(SparseQR.solver, (SparseQR,), _estimate_sparse, SparseQR.restored, is_last_resort=True)
DENSE_QR = Solver(DenseQR.solver, (DenseQR,), _estimate_dense, DenseQR.restored, is_last_resort=True)
