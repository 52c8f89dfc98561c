"""K, with KᵀK = A⁻¹, on blocks of columns: Kᵀ makes draws, and K makes correlated errors independent."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dmincos.bounds.low_rank import LowRank
from dmincos.bounds.roots import Corrected, whitened
from dmincos.graphs import Graph
from dmincos.operators.factored import FactorSystem
from dmincos.operators.local import DENSE_ABOVE
from dmincos.operators.validation import to_dense
from dmincos.runners.base import Held, Tick
from dmincos.schedules.sweep import Parts, Sweep
from dmincos.steps import Program

# Each batch of draws has a stream of its own. The first batches are small, so that one draw costs only its own numbers.
_FIRST_BATCHES, _BATCH = (slice(0, 1), slice(1, 8), slice(8, 32)), 32


def _batches(span: slice) -> Iterator[slice]:
    yield from (batch for batch in _FIRST_BATCHES if batch.start < span.stop and span.start < batch.stop)
    for first in range(max(span.start // _BATCH, 1) * _BATCH, span.stop, _BATCH):
        yield slice(first, first + _BATCH)


def _normals(height: int, entropy: int, batch: slice) -> np.ndarray:
    stream = np.random.Generator(np.random.SFC64(np.random.SeedSequence(entropy, spawn_key=(batch.start,))))
    return stream.standard_normal((height, batch.stop - batch.start))


class _Drawing(NamedTuple):
    entropy: int
    terms: int
    low_rank: LowRank | None


def _draw_block(system: Any, _: Program, part: tuple[slice, None], job: _Drawing) -> tuple[np.ndarray, int]:
    """Each unknown has its own normal number, wherever it is eliminated, so the cut into pieces changes nothing."""
    span, n, low_rank = part[0], system.n, job.low_rank
    height, blocks = n + (low_rank.extra if low_rank else 0), []
    for batch in _batches(span):
        own = slice(max(span.start - batch.start, 0), span.stop - batch.start)
        blocks.append(_normals(height, job.entropy, batch)[:, own])
    z = blocks[0] if len(blocks) == 1 else np.hstack(blocks)
    if not isinstance(system, FactorSystem):
        return system.half_transposed(z), 0
    x = Corrected(system, job.terms).half_transposed(system.factor.in_order(z[:n]))
    if low_rank:
        s = low_rank.s[:, None]
        x = s * low_rank.conditioned(x / s, z[n:])
    return x, 0


def _whiten_block(system: FactorSystem, _: Program, part: tuple[Any, None], job: tuple[int, float]) -> tuple[Any, int]:
    with np.errstate(all="ignore"):
        white, errors = whitened(Corrected(system, job[0]), to_dense(part[0]), job[1])
    is_sparse = sp.issparse(part[0]) and np.count_nonzero(white) < DENSE_ABOVE * white.size
    return (sp.csc_array(white) if is_sparse else white, errors), 0


class Root(NamedTuple):
    """Each method leaves the workers holding a pair for each block, whose first half is the answer."""

    sweep: Sweep
    terms: int = 0  # as in `Corrected`
    norm: float = 0.0  # as in `Sensitivity`
    low_rank: LowRank | None = None

    def draw(self, spans: list[slice], entropy: int, tick: Tick) -> Held:
        job = _Drawing(entropy, self.terms, self.low_rank)
        return self.sweep.on_parts((), Parts(_draw_block, [(span, None) for span in spans], job, {}), tick)[0]

    def whiten(self, blocks: list[Any], inputs: Graph, tick: Tick) -> Held:
        """The answers are as `whitened` gives them."""
        return self.sweep.on_parts((), Parts(_whiten_block, blocks, (self.terms, self.norm), inputs), tick)[0]
