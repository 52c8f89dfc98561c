"""When a distributed Cholesky factor applies, and how it ranks against one that a single process holds."""

from __future__ import annotations

from functools import partial

from dmincos.factors.base import Analysis
from dmincos.factors.dense import DenseAnalysis
from dmincos.factors.distributed.cut import Cut
from dmincos.operators.base import Operator
from dmincos.operators.spread import TiledOperator
from dmincos.solvers.base import Estimate, Request, Solver
from dmincos.solvers.cholesky.costs import WORTH_DISTRIBUTING, bytes_if_it_fits
from dmincos.solvers.cholesky.ordering import figures_of, staged_estimate
from dmincos.solvers.distributed_cholesky.costs import cut_of_tiles, holding
from dmincos.solvers.distributed_cholesky.squaring import inverting_seconds
from dmincos.solvers.distributed_cholesky.state import DistributedCholesky, distributed_system
from dmincos.solvers.states import Inverts, State

METHOD = "a distributed Cholesky factor"

_OVERHEADS = 1.25  # the handicap of many small tasks, whose time is less certain than one kernel's
_SAVES_MEMORY = 1 / 1.5  # the handicap instead, where a factor in one process would take far more memory
_SPARE = 2.5e8  # bytes beyond half as much again as the factor, from which that counts as far more


def _estimate(request: Request) -> Estimate | None:
    matrix, is_whole = request.problem.matrix, Inverts in request.need.abilities
    if request.factor is False:
        return None
    tiles = matrix.dense_tiles if is_whole else matrix.only_in_tiles
    if not (operator := tiles or request.explicit):
        return None
    if failed := request.refusal(operator, factored=True):
        return Estimate.ready(METHOD, failed)
    if tiles and is_whole:
        return _whole_inverse_of(request, tiles)
    return staged_estimate(request, operator, _placed, least_handicap=_SAVES_MEMORY, reports_shortage=True)


def _whole_inverse_of(request: Request, tiles: TiledOperator) -> Estimate:
    """The estimate for inverting a dense matrix that stays in its tiles."""
    work, analysis = request.need.work, DenseAnalysis(tiles.n)
    return Estimate(
        METHOD,
        3 * inverting_seconds(tiles) / work.threads,
        partial(_prepare, request, tiles, analysis, cut_of_tiles(tiles)),
        handicap=1 / 3,  # the rest goes to measuring X, which the iterative solver's estimate leaves out
        nbytes=16 * tiles.n**2,
        is_factor=True,
        advice=work.how_to_shorten(),
        is_distributed=True,
        figures=figures_of(analysis),
    )


def _bytes_in_one_process(request: Request, matrix: Operator, analysis: Analysis) -> float | None:
    """The memory of the factor that is not distributed, if that is a rival and fits."""
    if request.problem.matrix.only_in_tiles or request.context.forced_solver == DistributedCholesky.solver:
        return None
    return bytes_if_it_fits(matrix, analysis, request.need.work, request.context.runner)


def _placed(request: Request, matrix: Operator, analysis: Analysis) -> Estimate | None:
    work, runner, whole = request.need.work, request.context.runner, _bytes_in_one_process(request, matrix, analysis)
    is_slight = analysis.uses_blas or analysis.factoring_seconds < WORTH_DISTRIBUTING
    if whole and (is_slight or not runner.passes_values_directly):
        return None
    cut, seconds, nbytes, shortage = holding(analysis, work, request.context, request.problem.matrix.only_in_tiles)
    if whole and shortage:
        return None
    saves_memory = whole and whole > max(1.5 * 8 * analysis.nonzeros + _SPARE, nbytes)
    spilling = ", and so would enough memory to keep the factor off the disk" if nbytes > runner.memory() else ""
    return Estimate(
        METHOD,
        seconds,
        partial(_prepare, request, matrix, analysis, cut) if cut else None,
        handicap=_SAVES_MEMORY if saves_memory else _OVERHEADS if whole else 1,
        setup_seconds=analysis.factoring_seconds,
        nbytes=nbytes,
        is_factor=True,
        shortage=shortage,
        advice=work.how_to_shorten() + spilling,
        is_distributed=True,
        figures=figures_of(analysis),
    )


def _prepare(request: Request, matrix: Operator, analysis: Analysis, cut: Cut) -> State:
    system = distributed_system(matrix, analysis, cut, request.context)
    return DistributedCholesky(problem=request.problem, matrix=system.matrix, analysis=analysis, system=system)


DISTRIBUTED_CHOLESKY = Solver(DistributedCholesky.solver, (DistributedCholesky,), _estimate)
