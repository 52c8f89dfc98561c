"""K, with KᵀK = A⁻¹, on blocks of columns: Kᵀ makes draws, and K makes correlated errors independent."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from dmincos.graphs import Graph
from dmincos.kernels.arrays import power_of_two
from dmincos.operators.local import DENSE_ABOVE
from dmincos.operators.preconditioned import System
from dmincos.operators.validation import to_dense
from dmincos.runners.base import Tick
from dmincos.solvers.sweep import ColumnTasks, Sweep, blocks_of
from dmincos.steps import Program, column_spans

Correlate = Callable[[Any, np.ndarray], np.ndarray]  # from a system and standard normal numbers, draws
Whiten = Callable[[Any, np.ndarray], tuple[np.ndarray, float]]  # K·block, and the sum of its squared relative errors

# Each batch of draws has a stream of its own. The first batches are small, so that one draw costs only its own numbers.
_FIRST_BATCHES, _BATCH = (slice(0, 1), slice(1, 8), slice(8, 32)), 32


class RootSolves(Protocol):
    def solve_lower(self, block: np.ndarray) -> np.ndarray:
        """K·block."""

    def solve_upper(self, block: np.ndarray) -> np.ndarray:
        """Kᵀ·block."""


def _batches(span: slice) -> Iterator[slice]:
    yield from (batch for batch in _FIRST_BATCHES if batch.start < span.stop and span.start < batch.stop)
    for first in range(max(span.start // _BATCH, 1) * _BATCH, span.stop, _BATCH):
        yield slice(first, first + _BATCH)


def standard_normals(seed: np.random.SeedSequence, out: np.ndarray, *, may_compile: bool) -> np.ndarray:
    """Fill the array. The compiled way gives the same numbers sooner."""
    stream = np.random.Generator(np.random.SFC64(seed))
    if not may_compile:
        return stream.standard_normal(out=out)
    from dmincos.kernels.panels import fill_with_normals  # importing Numba takes a noticeable time

    fill_with_normals(stream, out.reshape(-1))
    return out


def _normals(height: int, entropy: int, batch: slice, *, may_compile: bool) -> np.ndarray:
    seed = np.random.SeedSequence(entropy, spawn_key=(batch.start,))
    return standard_normals(seed, np.empty((height, batch.stop - batch.start)), may_compile=may_compile)


class _Drawing(NamedTuple):
    entropy: int
    correlate: Correlate
    extra: int
    out: np.ndarray | None  # for all the draws, where tasks share the driver's memory


def _drawn(system: System, span: slice, job: _Drawing) -> np.ndarray:
    """Those of the draws. Each unknown has its own normal number, so the order of elimination does not move it."""
    blocks = []
    for batch in _batches(span):
        own = slice(max(span.start - batch.start, 0), span.stop - batch.start)
        blocks.append(_normals(system.n + job.extra, job.entropy, batch, may_compile=system.matrix.is_compiled)[:, own])
    return job.correlate(system, blocks[0] if len(blocks) == 1 else np.hstack(blocks))


def _draw_block(system: System, _: Program, part: tuple[slice, None], job: _Drawing) -> tuple[np.ndarray | None, int]:
    span = part[0]
    if job.out is None:
        return _drawn(system, span, job), 0
    # A sparse factor works on one panel at a time, which then stays in the cache.
    for own in column_spans(span.stop - span.start, _BATCH if not system.uses_blas else span.stop):
        columns = slice(span.start + own.start, span.start + own.stop)
        job.out[:, columns] = _drawn(system, columns, job)
    return None, 0


def _whiten_block(system: System, _: Program, part: tuple[Any, None], whiten: Whiten) -> tuple[Any, int]:
    with np.errstate(all="ignore"):
        if not sp.issparse(block := part[0]):
            return whiten(system, to_dense(block)), 0
        # A panel at a time, so that columns which stay sparse are never all dense at once.
        panels = (whiten(system, to_dense(block[:, span])) for span in column_spans(block.shape[1], _BATCH))
        parts, errors = zip(*((sp.csc_array(white), error) for white, error in panels))
    white = sp.hstack(parts, format="csc")
    return (white if white.nnz < DENSE_ABOVE * np.prod(white.shape) else white.toarray(), sum(errors)), 0


def _multiply_block(system: System, _: Program, part: tuple[Any, None], job: tuple[Any, bool]) -> tuple[Any, int]:
    (solves_of, is_transposed), block = job, to_dense(part[0])
    sizes, solves = power_of_two(abs(block).max(axis=0)), solves_of(system)  # the kernels flush tiny numbers to zero
    with np.errstate(all="ignore"):
        return (solves.solve_upper if is_transposed else solves.solve_lower)(block / sizes) * sizes, 0


class Root(NamedTuple):
    """One call's K, as functions of the sweep's system."""

    sweep: Sweep
    correlate: Correlate
    whiten: Whiten | None = None
    extra: int = 0  # the normal numbers that a draw takes beyond one for each unknown
    solves: Callable[[Any], RootSolves] | None = None  # for a factor

    def _on_columns(self, tasks: ColumnTasks, tick: Tick) -> list[Any]:
        return self.sweep.runner.picked(self.sweep.on_columns((), tasks, tick)[0], operator.itemgetter(0))

    def drawn(self, spans: list[slice], entropy: int, tick: Tick) -> np.ndarray:
        out = self.sweep.runner.common_array((self.sweep.n, spans[-1].stop))
        job = _Drawing(entropy, self.correlate, self.extra, out)
        blocks = self._on_columns(
            ColumnTasks(_draw_block, [(span, None) for span in spans], job, {}, keeps_columns=True), tick
        )
        return np.hstack(blocks) if out is None else out

    def times(self, columns: Any, *, is_transposed: bool) -> np.ndarray:
        """K, or Kᵀ, times columns that the driver holds."""
        blocks, inputs = blocks_of(columns, self.sweep.spans_for(columns.shape[1], None))
        tasks = ColumnTasks(_multiply_block, blocks, (self.solves, is_transposed), inputs, keeps_columns=True)
        return np.hstack(self._on_columns(tasks, None))

    def whitened(self, blocks: list[Any], inputs: Graph, tick: Tick) -> list[tuple[Any, float]]:
        """K times each block, with the sum of its columns' squared relative errors."""
        return self._on_columns(ColumnTasks(_whiten_block, blocks, self.whiten, inputs), tick)
