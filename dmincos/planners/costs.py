"""What each kind of M should cost, in nominal seconds. Only counts go in, so the same call makes the same choice."""

from __future__ import annotations

import math
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np

from dmincos.factors.base import SECONDS_PER_FLOP, Analysis
from dmincos.kernels.blas_threads import serial_blas
from dmincos.operators.base import Operator
from dmincos.operators.local import DENSE_ABOVE
from dmincos.runners.base import Capacity
from dmincos.schedules.spread import TiledOperator

EXPECTED_COLUMNS = 1000  # how much use a factorisation is taken to get, when its ordering is chosen
_EXPECTED_REFACTORINGS = 100  # likewise, once there has been one
_FEWEST_STEPS = 4  # that are worth planning for: a small factor that is cheaper than these needs no pilot
_LONGEST_TILED_PILOT = 300
_BRIEF_PILOT = 1e9  # dense entries read
_USUAL_ROW = 10  # nonzeros, that an operator's product is taken to cost
_SPILLING, _SENDING = 2e-9, 2e-9  # seconds for a byte of a factor in pieces
_PER_CHAINED_COLUMN, _PER_ROW = 1e-4, 5e-8  # seconds: along the critical path, and for each number of a solution
_STEPPING = 2.5e-10  # seconds for a byte of the columns, in a step by their own inner products
_QUICKLY_CORRECTED = 500  # unknowns
_LONGEST_CORRECTION = 60  # seconds
_NULL, _CLEARLY_NEGATIVE = 1e-14, -1e-4  # Rayleigh quotients. Between them, the data's precision may be to blame


def _factoring_seconds(analysis: Analysis) -> float:
    """A large factor's fronts have left the cache, and lie in fresh memory."""
    return analysis.factoring_seconds + 0.35 * max(analysis.factoring_seconds - 2, 0)


def loop_seconds(analysis: Analysis) -> float:
    """For a pattern that is factored again and again. On two threads, so that its order does not depend on them."""
    return _EXPECTED_REFACTORINGS * _factoring_seconds(analysis) / 2


class Work(NamedTuple):
    """What a call will ask of M."""

    columns: float  # to solve for
    gain: float  # by which the steps would have to divide a residual
    threads: int
    selects: bool = False  # with a factor, selected inversion replaces the columns
    keeps_all: bool = False  # the whole inverse is to stay in memory
    is_repeatable: bool = False  # the ordering must not depend on the threads, since draws depend on it
    may_adapt: bool = False  # the columns are the caller's, and few may choose their own steps

    @classmethod
    def for_keeping(cls, n: int, threads: int) -> Work:
        return cls(min(n, EXPECTED_COLUMNS), 1, threads, is_repeatable=True)

    def _shared(self, seconds_per_column: float) -> float:
        return seconds_per_column * max(self.columns / self.threads, min(self.columns, 32))

    def with_factor(self, analysis: Analysis, worker_threads: int | None = None) -> float:
        factoring = _factoring_seconds(analysis) / min(worker_threads or self.threads, 2)
        return 3 * factoring if self.selects else factoring + self._shared(analysis.column_seconds)

    def with_pieces(self, analysis: Analysis, capacity: Capacity, is_made: bool = False) -> float:
        """What memory cannot keep is written and read again at each visit. A chain of tiles is the critical path."""
        is_remote, size = capacity.workers > 1 or capacity.disk > 0, 8 * analysis.nonzeros
        visit = _SPILLING * max(size - capacity.memory / 2, 0) / capacity.workers + (0.5 if is_remote else 0.05)
        shared = (_factoring_seconds(analysis) + _SENDING * size * is_remote) / capacity.cores
        factoring = max(shared, _PER_CHAINED_COLUMN * analysis.tallest) + visit
        if self.selects:
            return (2 if is_made else 3) * factoring + 3 * visit
        column = 6 * SECONDS_PER_FLOP * analysis.nonzeros / capacity.cores + _PER_ROW * analysis.n + visit / 32
        return factoring * (not is_made) + 4 * visit + self.columns * column

    def with_exact_steps(self, matrix: Operator, steps: float) -> float:
        """A step takes three products, and some passes over the iterate."""
        nonzeros = matrix.nonzeros or _USUAL_ROW * matrix.n
        return steps * self._shared(6 * SECONDS_PER_FLOP * nonzeros + 4e-9 * matrix.n)

    def with_steps(self, matrix: Operator, steps: float) -> float:
        n, nonzeros = matrix.n, matrix.nonzeros or _USUAL_ROW * matrix.n
        if nonzeros > DENSE_ABOVE * n * n:  # the first step needs no product, but a pilot reads A thrice a step
            return (steps - 1) * self._shared(2 * SECONDS_PER_FLOP * nonzeros) + steps * (2e-4 + 4e-9 * nonzeros)
        return 0.01 + 4e-8 * nonzeros + steps * (self._shared(2.2e-11 * nonzeros + 1e-10 * n) + 1e-4 + 6e-9 * nonzeros)

    def adaptive_steps(self, matrix: Operator, seconds: float, by_signs: bool) -> float:
        """How many steps a `Trial` may take, for it and then the columns to be done in that time."""

        def step(row_bytes: int) -> float:
            return 4e-10 * (matrix.nonzeros or 0) + _STEPPING * row_bytes * matrix.n + 2e-5

        more = math.log(self.gain) / math.log(3e2 if by_signs else 3e4)  # of the columns' steps for each of the trial's
        return seconds / (step(4 if by_signs else 32) + max(more, 1) * step(8 if self.columns == 1 else 64))

    def with_tiled_steps(self, matrix: TiledOperator, limit: float) -> float:
        """Infinite if over `limit`. A step takes three products, and some forty passes over the iterate."""
        dense_tiles = 2 * SECONDS_PER_FLOP * np.count_nonzero(matrix.counts) * matrix.chunks[0] ** 2
        product = 5e-10 * matrix.counts.sum() if matrix.is_sparse else dense_tiles
        step = self._shared(3 * product + 6e-8 * matrix.n)
        most = min(int(limit / step), _LONGEST_TILED_PILOT)
        return step * quick_pilot(matrix, self.gain, most).steps

    def affordable_steps(self, matrix: Operator, seconds: float) -> int:
        """How many steps take that long; or none, if too few to be worth a pilot."""
        fixed = self.with_steps(matrix, 0)
        steps = max(0, int((seconds - fixed) / (self.with_steps(matrix, 1) - fixed)))
        return steps if steps >= _FEWEST_STEPS or seconds > 0.05 else 0


def least_factor_seconds(matrix: Operator) -> float:
    """To order and factor a large sparse matrix, however little it fills in."""
    return 2e-7 * (matrix.nonzeros or 0) + 2e-6 * matrix.n


def is_quickly_corrected(matrix: Operator, columns: int) -> bool:
    """In a moment, or about the time of its factoring: then they are worth correcting even where they meet `rtol`."""
    return matrix.is_dense and columns <= max(_QUICKLY_CORRECTED**3 / matrix.n**2, matrix.n / 50)


def can_correct_columns(matrix: Operator, columns: int, threads: int) -> bool:
    """With precise residuals, in a time that the caller would wait. A dense matrix takes some thirty factorings."""
    seconds = columns * (1e-7 * matrix.n + 2e-9 * (matrix.nonzeros or 20 * matrix.n)) / threads
    return matrix.is_dense or seconds <= _LONGEST_CORRECTION


def _dot(left: np.ndarray, right: np.ndarray) -> float:
    return float(np.einsum("ij,ij->", left, right))  # not BLAS, whose threads would spin on into the sweep


class Pilot(NamedTuple):
    steps: float  # infinite if over the limit
    witness: np.ndarray | None = None  # a vector v for which vᵀAv is negative, or zero to rounding
    quotient: float = math.nan  # its vᵀAv / vᵀdiag(A)v


def quick_pilot(matrix: Operator, gain: float, limit: int) -> Pilot:
    """Conjugate gradients on one probe, with Jacobi scaling. Nothing is compiled."""
    if not limit:
        return Pilot(math.inf)
    is_brief = matrix.is_dense and limit * matrix.n**2 < _BRIEF_PILOT
    with serial_blas() if is_brief else nullcontext():  # idle threads would spin on into the factoring
        return _conjugate_gradients(matrix, gain, limit)


def _conjugate_gradients(matrix: Operator, gain: float, limit: int) -> Pilot:
    m = matrix.diagonal_m("jacobi")[:, None]
    residual = np.random.default_rng(0).standard_normal((matrix.n, 1)) / np.sqrt(m)
    direction = m * residual
    first = size = _dot(residual, direction)
    is_definite = True
    for count in range(1, limit + 1):
        image = matrix.multiply(direction)
        quotient = (curvature := _dot(direction, image)) / _dot(direction, direction / m)
        if abs(quotient) < _NULL or quotient < _CLEARLY_NEGATIVE:
            return Pilot(math.inf, direction[:, 0], quotient)
        is_definite &= curvature > 0
        residual -= size / curvature * image
        previous, size = size, _dot(residual, scaled := m * residual)
        if not size * gain * gain > first:
            return Pilot(count if is_definite else math.inf)
        direction = scaled + size / previous * direction
    return Pilot(math.inf)
