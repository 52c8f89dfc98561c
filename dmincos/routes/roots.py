"""K, with KᵀK = A⁻¹, on blocks of columns: Kᵀ makes draws, and K makes correlated errors independent."""

from __future__ import annotations

import operator
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dmincos.bounds.low_rank import LowRank
from dmincos.bounds.roots import Corrected, whitened
from dmincos.graphs import Graph
from dmincos.operators.factored import FactorSystem
from dmincos.operators.local import DENSE_ABOVE
from dmincos.operators.system import System
from dmincos.operators.validation import to_dense
from dmincos.runners.base import Tick
from dmincos.schedules.sweep import Parts, Sweep
from dmincos.steps import Program, column_spans

# Each batch of draws has a stream of its own. The first batches are small, so that one draw costs only its own numbers.
_FIRST_BATCHES, _BATCH = (slice(0, 1), slice(1, 8), slice(8, 32)), 32


def _batches(span: slice) -> Iterator[slice]:
    yield from (batch for batch in _FIRST_BATCHES if batch.start < span.stop and span.start < batch.stop)
    for first in range(max(span.start // _BATCH, 1) * _BATCH, span.stop, _BATCH):
        yield slice(first, first + _BATCH)


def _normals(height: int, entropy: int, batch: slice, may_compile: bool) -> np.ndarray:
    stream = np.random.Generator(np.random.SFC64(np.random.SeedSequence(entropy, spawn_key=(batch.start,))))
    numbers = np.empty((height, batch.stop - batch.start))
    if not may_compile:
        return stream.standard_normal(out=numbers)
    from dmincos.kernels.panels import fill_with_normals  # importing Numba takes a noticeable time

    fill_with_normals(stream, numbers.reshape(-1))
    return numbers


class _Drawing(NamedTuple):
    entropy: int
    terms: int
    low_rank: LowRank | None
    out: np.ndarray | None  # for all the draws, where tasks share the driver's memory


def _drawn(system: Any, span: slice, job: _Drawing) -> np.ndarray:
    """Each unknown has its own normal number, wherever it is eliminated, so the cut into pieces changes nothing."""
    n, low_rank = system.n, job.low_rank
    height, blocks = n + (low_rank.extra if low_rank else 0), []
    for batch in _batches(span):
        own = slice(max(span.start - batch.start, 0), span.stop - batch.start)
        blocks.append(_normals(height, job.entropy, batch, system.matrix.is_compiled)[:, own])
    z = blocks[0] if len(blocks) == 1 else np.hstack(blocks)
    if not isinstance(system, FactorSystem):
        return system.half_transposed(z)
    factor = system.factor
    x = Corrected(system, job.terms).half_transposed(factor.in_order(z[:n])) if job.terms else factor.correlated(z[:n])
    if not low_rank:
        return x
    s = low_rank.s[:, None]
    return s * low_rank.conditioned(x / s, z[n:])


def _draw_block(system: System, _: Program, part: tuple[slice, None], job: _Drawing) -> tuple[np.ndarray | None, int]:
    span = part[0]
    if job.out is None:
        return _drawn(system, span, job), 0
    # A sparse factor works on one panel at a time, which then stays in the cache.
    for own in column_spans(span.stop - span.start, _BATCH if not system.uses_blas else span.stop):
        columns = slice(span.start + own.start, span.start + own.stop)
        job.out[:, columns] = _drawn(system, columns, job)
    return None, 0


def _whiten_block(system: FactorSystem, _: Program, part: tuple[Any, None], job: tuple[int, float]) -> tuple[Any, int]:
    with np.errstate(all="ignore"):
        white, errors = whitened(Corrected(system, job[0]), to_dense(part[0]), job[1])
    is_sparse = sp.issparse(part[0]) and np.count_nonzero(white) < DENSE_ABOVE * white.size
    return (sp.csc_array(white) if is_sparse else white, errors), 0


class Root(NamedTuple):
    sweep: Sweep
    terms: int = 0  # as in `Corrected`
    norm: float = 0.0  # as in `Sensitivity`
    low_rank: LowRank | None = None

    def _on_parts(self, parts: Parts, tick: Tick) -> list[Any]:
        return self.sweep.runner.picked(self.sweep.on_parts((), parts, tick)[0], operator.itemgetter(0))

    def drawn(self, spans: list[slice], entropy: int, tick: Tick) -> np.ndarray:
        out = np.empty((self.sweep.n, spans[-1].stop)) if self.sweep.runner.shares_memory else None
        job = _Drawing(entropy, self.terms, self.low_rank, out)
        blocks = self._on_parts(Parts(_draw_block, [(span, None) for span in spans], job, {}), tick)
        return np.hstack(blocks) if out is None else out

    def whitened(self, blocks: list[Any], inputs: Graph, tick: Tick) -> list[tuple[Any, float]]:
        """Each block, as the function of that name gives it."""
        return self._on_parts(Parts(_whiten_block, blocks, (self.terms, self.norm), inputs), tick)
