"""How a factor is best held: in one piece or in pieces, by the memory and the cores that are there."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from dmincos.errors import format_bytes
from dmincos.factors.base import Analysis
from dmincos.factors.pieces.cut import Cut, filled_in
from dmincos.operators.base import Operator
from dmincos.planners.costs import Work
from dmincos.runners.base import Capacity, Runner
from dmincos.schedules.spread import TiledOperator
from dmincos.schedules.tiles import tile_size
from dmincos.steps import column_spans

_WIDEST_TILE, _NARROWEST_TILE = 1536, 384
_LARGEST_BUNDLE, _SMALLEST_BUNDLE = 12e6, 5e5  # numbers
_WORTH_CUTTING = 2.0  # nominal seconds of factoring
_IDLE_WORKER = 3e8  # bytes of a worker that has loaded the kernels
_SPARE = 2.5e8  # bytes that working in one piece may take beyond half as much again as the factor


class Holding(NamedTuple):
    """`nbytes` is what one worker needs for one piece, or what all need together for pieces."""

    analysis: Analysis
    cut: Cut | None
    seconds: float
    nbytes: float
    fits: bool


def fits_one_worker(nbytes: float, runner: Runner) -> bool:
    """dask starts to spill at 0.6 of a worker's limit, and the worker needs some of that to be there at all."""
    room = runner.worker_memory()
    return nbytes <= (0.7 * room if runner.shares_memory else max(0.7 * room - _IDLE_WORKER, room / 10))


def in_one_piece(matrix: Operator, analysis: Analysis, work: Work, runner: Runner) -> Holding:
    copy = 0 if runner.shares_memory else 2 * matrix.__sizeof__()
    nbytes, seconds = analysis.nbytes + copy, work.with_factor(analysis, runner.worker_threads)
    is_near = not fits_one_worker(4 * nbytes, runner) or analysis.factoring_seconds > _WORTH_CUTTING
    if is_near and fits_one_worker(8 * analysis.nonzeros, runner):
        nbytes = analysis.peak_bytes(runner.worker_threads) + copy
    return Holding(analysis, None, seconds, nbytes, fits_one_worker(nbytes, runner))


def _widest_tile(tallest: int, runner: Runner) -> float:
    """Small enough that the largest front has work for every thread."""
    widest = _WIDEST_TILE / (1.5 if runner.shares_memory else 1)  # the wider, the less is sent and spilled
    return min(widest, max(tallest / 2 / math.sqrt(runner.threads), _NARROWEST_TILE))


def dense_cut(matrix: Operator, runner: Runner) -> Cut:
    if isinstance(matrix, TiledOperator):
        return Cut.dense(matrix.tiles.chunks[0], filled_in(matrix.counts > 0))
    tile = tile_size(matrix.n, runner.thread_memory(), _widest_tile(matrix.n, runner))
    sizes = tuple(span.stop - span.start for span in column_spans(matrix.n, tile))
    return Cut.dense(sizes, np.tri(len(sizes), dtype=bool))


def _sparse_cut(analysis: Any, runner: Runner) -> Cut | None:
    """A thread can hold twenty bundles or a hundred tiles, and has some bundles to do."""
    from dmincos.factors.pieces.cutting import cut_of  # importing Numba takes a noticeable time

    numbers = runner.thread_memory() / 8
    limit = min(_LARGEST_BUNDLE, numbers / 20, max(analysis.nonzeros / 8 / runner.threads, _SMALLEST_BUNDLE))
    tile = min(_widest_tile(analysis.tallest, runner), max(64, math.sqrt(numbers / 100)))
    return cut_of(analysis.layout, limit, int(tile))


def _room(capacity: Capacity) -> float:
    return 0.85 * capacity.memory + 0.9 * capacity.disk


def _least_worker(analysis: Any, runner: Runner, capacity: Capacity) -> float:
    """For bundles. Their tasks carry A, its structure and some columns, none of which a worker can spill."""
    if runner.shares_memory:
        return 0
    return (_IDLE_WORKER + (6 * analysis.pattern.size + 200 * analysis.n) / capacity.workers) / 0.62


def in_pieces(matrix: Operator, analysis: Analysis, work: Work, runner: Runner) -> Holding:
    """Beside the factor, there are the largest front and about as much again that its siblings have handed up."""
    capacity = runner.capacity()
    seconds, nbytes = (
        work.with_pieces(analysis, capacity),
        10 * (analysis.nonzeros + analysis.tallest**2 + 20 * matrix.n),
    )
    if analysis.uses_blas:  # A in tiles, with its factor and perhaps Z. Some tiles may be zero
        cut = dense_cut(matrix, runner)
        seconds *= min(cut.flops / analysis.flops, 1)
        nbytes = 8 * cut.numbers * (1 + work.selects + 2 * (not isinstance(matrix, TiledOperator)))
        return Holding(analysis, cut, seconds, nbytes, nbytes <= _room(capacity))
    may_fit = nbytes <= _room(capacity) and runner.worker_memory() >= _least_worker(analysis, runner, capacity)
    found = _sparse_cut(analysis, runner) if may_fit else None
    return Holding(analysis, found, seconds, nbytes, bool(found))


def best_holding(matrix: Operator, analysis: Analysis, work: Work, runner: Runner) -> Holding:
    """Pieces where one does not fit, or is slower, or takes far more memory and is not much quicker."""
    if isinstance(matrix, TiledOperator):
        return in_pieces(matrix, analysis, work, runner)
    whole = in_one_piece(matrix, analysis, work, runner)
    if whole.fits and (analysis.uses_blas or analysis.factoring_seconds < _WORTH_CUTTING or not runner.suits_pieces):
        return whole
    pieces = in_pieces(matrix, analysis, work, runner)
    is_wasteful = whole.nbytes > 1.5 * 8 * analysis.nonzeros + _SPARE and pieces.nbytes < whole.nbytes
    is_better = pieces.fits and pieces.seconds < whole.seconds * (1.5 if is_wasteful else 0.8)
    return pieces if is_better or not whole.fits else whole


def shortage(holding: Holding, runner: Runner) -> str:
    """Why a factor does not fit, and what would do."""
    capacity, each = runner.capacity(), runner.worker_memory()
    if holding.nbytes <= _room(capacity):
        if each < (least := _least_worker(holding.analysis, runner, capacity)):
            return f"a worker has {format_bytes(each)}. Give each {format_bytes(1.01 * least)} or more"
        needed = format_bytes((holding.analysis.nbytes + _IDLE_WORKER) / 0.6)
        return f"its tree is one long path, which cannot be cut into pieces. Give a worker {needed} of memory"
    size, enough, memory = map(format_bytes, (holding.nbytes, holding.nbytes / 0.8, capacity.memory))
    if runner.shares_memory:
        return (
            f"it takes about {size}, and {runner.holder} {memory}. Find {enough} of memory, or use workers, which "
            "spill to disk (--workers, or a dask Client)"
        )
    workers = math.ceil(capacity.workers * holding.nbytes / (0.8 * capacity.memory))
    return (
        f"it takes about {size}, and the workers can keep {memory} in memory and spill {format_bytes(capacity.disk)}. "
        f"Use {workers} such workers, or let them spill {enough} (to dask's temporary-directory)"
    )
