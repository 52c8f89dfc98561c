"""The estimated time and memory of a Cholesky factor in one process."""

from __future__ import annotations

from dmincos.factors.base import Analysis
from dmincos.operators.base import Operator
from dmincos.runners.base import Runner
from dmincos.solvers.work import Work

# Seconds of factoring, below which the tasks of a distributed factor cost more than they share.
WORTH_DISTRIBUTING = 2.0
_USEFUL_THREADS = 2  # the most that the fronts of one process are counted on to keep busy
_GATHERING = 30  # bytes for each number of a factor that is sent to the driver: itself, its structure and the message
_GATHERING_SECONDS = 4e-8  # likewise
SELECTING = 3  # factorings that a factoring and a selected inversion take together
DISSECTING = 4  # times `least_ordering_seconds`, that ordering takes with nested dissection
MEASURED_SOLVE = 3  # bare solves that a solve takes with its residual and its bound


def factor_seconds(work: Work, analysis: Analysis, worker_threads: int | None = None) -> float:
    """The time to factor, and then to do the work."""
    factoring = analysis.uncached_seconds / min(worker_threads or work.threads, _USEFUL_THREADS)
    return SELECTING * factoring if work.selects else factoring + work.shared(analysis.column_seconds)


def gathering_seconds(work: Work, analysis: Analysis, runner: Runner) -> float:
    """The time to bring a factor that is kept from its worker to the driver."""
    return _GATHERING_SECONDS * analysis.nonzeros if work.is_kept and not runner.shares_memory else 0


def least_distributed_share(threads: int) -> float:
    """The share of `factor_seconds` that would be left if all these threads were kept busy."""
    return min(threads, _USEFUL_THREADS) / threads


def least_ordering_seconds(matrix: Operator) -> float:
    """The time to order and factor a large sparse matrix, however little it fills in."""
    return 2e-7 * (matrix.nonzeros or 0) + 2e-6 * matrix.n


def bytes_if_it_fits(matrix: Operator, analysis: Analysis, work: Work, runner: Runner) -> float | None:
    """The memory that one worker needs; or None, unless it has that, and the driver has room for a factor to keep."""
    is_gathered = work.is_kept and runner.copy_bytes(matrix)
    if is_gathered and _GATHERING * analysis.nonzeros > runner.driver_memory():
        return None
    return nbytes if runner.fits_one_worker(nbytes := _peak_bytes(matrix, analysis, runner)) else None


def _peak_bytes(matrix: Operator, analysis: Analysis, runner: Runner) -> float:
    """The memory that one worker needs. It is found closely only where that could change the choice."""
    copy = 2 * runner.copy_bytes(matrix)
    is_near = (
        not runner.fits_one_worker(4 * (analysis.nbytes + copy)) or analysis.factoring_seconds > WORTH_DISTRIBUTING
    )
    if is_near and runner.fits_one_worker(8 * analysis.nonzeros):
        return analysis.peak_bytes(runner.worker_threads) + copy
    return analysis.nbytes + copy
