"""How a distributed factor is cut, and its estimated time and memory."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from dmincos.context import Context
from dmincos.errors import format_bytes
from dmincos.factors.base import SECONDS_PER_FLOP, Analysis
from dmincos.factors.distributed.cut import Cut, filled_in
from dmincos.operators.spread import TiledOperator
from dmincos.operators.tiles import tile_size
from dmincos.runners.base import Capacity
from dmincos.solvers.work import Work
from dmincos.steps import column_spans

_NARROWEST_TILE = 384  # below which a task costs more than its product
_SMALLEST_BUNDLE = 5e5  # numbers, likewise
_SPILLING, _SENDING = 2e-9, 2e-9  # seconds for a byte of the factor
_PER_CHAINED_COLUMN = 1e-4  # seconds for a column of the largest front, whose tiles are the critical path
_PER_ROW = 5e-8  # seconds for each number of a solution


def distributed_seconds(work: Work, analysis: Analysis, capacity: Capacity, *, is_made: bool = False) -> float:
    """The time for the work, with that for factoring unless the factor `is_made`."""
    size = 8 * analysis.nonzeros
    # What memory cannot keep is written and read again at each visit to the factor.
    visit = _SPILLING * max(size - capacity.memory / 2, 0) / capacity.workers + (0.5 if capacity.is_remote else 0.05)
    shared = (analysis.uncached_seconds + _SENDING * size * capacity.is_remote) / capacity.cores
    factoring = max(shared, _PER_CHAINED_COLUMN * analysis.tallest) + visit
    if work.selects:
        return (2 if is_made else 3) * factoring + 3 * visit
    column = 6 * SECONDS_PER_FLOP * analysis.nonzeros / capacity.cores + _PER_ROW * analysis.n + visit / 32
    return factoring * (not is_made) + 4 * visit + work.columns * column


class Holding(NamedTuple):
    """A way for the workers to hold a factor. `shortage` says why they cannot, and `cut` may then be missing."""

    cut: Cut | None
    seconds: float
    nbytes: float  # of all workers together
    shortage: str = ""


def _widest_tile(tallest: int, cores: float, context: Context) -> float:
    """A width at which the largest front has work for every core."""
    runner = context.runner
    widest = context.limits.widest_tile / (1.5 if runner.shares_memory else 1)  # the wider, the less is sent
    return min(widest, max(tallest / 2 / math.sqrt(cores), _NARROWEST_TILE))


def cut_of_tiles(tiles: TiledOperator) -> Cut:
    return Cut.dense(tiles.tiles.chunks[0], filled_in(tiles.counts > 0))


def _dense_cut(n: int, cores: float, context: Context) -> Cut:
    tile = tile_size(n, context.runner.thread_memory(), _widest_tile(n, cores, context))
    sizes = tuple(span.stop - span.start for span in column_spans(n, tile))
    return Cut.dense(sizes, np.tri(len(sizes), dtype=bool))


def _sparse_cut(analysis: Any, cores: float, context: Context) -> Cut | None:
    """A cut at which a thread can hold twenty bundles or a hundred tiles, and has some bundles to do."""
    from dmincos.factors.distributed.cutting import cut_of  # importing Numba takes a noticeable time

    runner = context.runner
    numbers, share = runner.thread_memory() / 8, max(analysis.nonzeros / 2 / runner.threads, _SMALLEST_BUNDLE)
    tile = min(_widest_tile(analysis.tallest, cores, context), max(64, math.sqrt(numbers / 100)))
    return cut_of(analysis.layout, min(context.limits.largest_bundle, numbers / 20, share), int(tile))


def holding(analysis: Any, work: Work, context: Context, tiles: TiledOperator | None = None) -> Holding:
    """How the factor would be held. `tiles` are the matrix, if it is on the workers already."""
    runner, capacity = context.runner, context.runner.capacity()
    seconds, room = distributed_seconds(work, analysis, capacity), 0.85 * capacity.memory + 0.9 * capacity.disk
    if analysis.uses_blas:  # A in tiles, with its factor and perhaps the inverse. Some tiles may be zero
        dense = cut_of_tiles(tiles) if tiles else _dense_cut(analysis.n, capacity.cores, context)
        nbytes = 8 * dense.numbers * (1 + work.selects + 2 * (not tiles))
        seconds *= min(dense.flops / analysis.flops, 1)
        return Holding(dense, seconds, nbytes, "" if nbytes <= room else runner.shortage(nbytes))
    # Beside the factor, there are the largest front and about as much again that its siblings have handed up.
    nbytes = 10 * (analysis.nonzeros + analysis.tallest**2 + 20 * analysis.n)
    if nbytes > room:
        return Holding(None, seconds, nbytes, runner.shortage(nbytes))
    # The bundles' tasks carry A, its structure and some columns.
    least = runner.least_worker_memory((6 * analysis.pattern.size + 200 * analysis.n) / capacity.workers)
    if (each := runner.worker_memory()) < least:
        return Holding(
            None, seconds, nbytes, f"a worker has {format_bytes(each)}. Give each {format_bytes(1.01 * least)} or more"
        )
    if cut := _sparse_cut(analysis, capacity.cores, context):
        return Holding(cut, seconds, nbytes)
    needed = format_bytes((analysis.nbytes + runner.idle_bytes) / 0.6)
    return Holding(
        None, seconds, nbytes, f"its tree is one long path, which cannot be cut. Give a worker {needed} of memory"
    )
