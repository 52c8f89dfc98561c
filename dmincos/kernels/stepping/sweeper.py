"""A recorded program, run panel after panel through the wavefront kernel."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dmincos import interrupts
from dmincos.kernels.memory import aligned
from dmincos.kernels.panels import Rows, lanes_of, padded_rows
from dmincos.kernels.stepping import wavefront
from dmincos.kernels.stepping.wavefront import Span
from dmincos.steps import Iterate, Program, Round, Step

CACHE_BYTES = 1_500_000  # most of a server core's L2; on smaller caches the passes fall back on L3


class Banded(NamedTuple):
    """A reordered sparse matrix in the forms that the kernels read. See `wavefront` for the notation."""

    rows: Rows
    m: np.ndarray
    s: np.ndarray
    shift: float
    remainder: Rows
    remainder_single: Rows
    reach: np.ndarray
    tolerance: np.ndarray  # how large an entry of the scaled X moves the residual by 1

    @classmethod
    def build(cls, matrix: sp.csr_array, m: np.ndarray) -> Banded:
        n, s = len(m), np.sqrt(m)
        row = np.repeat(np.arange(n, dtype=matrix.indices.dtype), np.diff(matrix.indptr))
        remainder = matrix.copy()
        remainder.data *= -s[row]
        remainder.data *= s[matrix.indices]
        shift = float(np.allclose(remainder.diagonal(), -1, rtol=0, atol=1e-15))
        if shift:
            remainder.data[row == matrix.indices] = 0
            remainder.eliminate_zeros()
        pointers, columns, values = scaled = padded_rows(remainder)

        lowest, highest = np.arange(n + 1), np.arange(n + 1)
        near, far = np.minimum(row, matrix.indices).astype(np.int64), np.maximum(row, matrix.indices).astype(np.int64)
        np.minimum.at(lowest, far, near)
        np.maximum.at(highest, near + 1, far + 1)
        reach = np.stack([np.minimum.accumulate(lowest[::-1])[::-1], np.maximum.accumulate(highest)])
        with np.errstate(divide="ignore"):
            tolerance = 1 / (s * np.bincount(row, abs(matrix.data), n))
        single = pointers, columns, values.astype(np.float32)
        return cls(padded_rows(matrix), m, s, shift, scaled, single, reach, tolerance)


class _Segment(NamedTuple):
    """Steps between which no iterate is mixed or saved, so that one kernel call runs them all."""

    first: Step
    last: Step
    terms: np.ndarray  # of the three-term recurrence
    negligible: np.ndarray


def _segments(stage: Round, shift: float) -> list[_Segment]:
    steps = stage.steps
    cuts = [k for k, step in enumerate(steps) if k == 0 or step.mix or steps[k - 1].slot >= 0]
    terms = np.array([(s.scale + s.momentum - shift * s.length, -s.momentum, s.length) for s in steps])
    may_drop = len(cuts) == 1  # a saved iterate could reach beyond a narrowed span
    negligible = np.geomspace(*stage.negligible, len(steps)) if may_drop and stage.negligible else np.zeros(len(steps))
    ends = zip(cuts, [*cuts[1:], len(steps)])
    return [_Segment(steps[a], steps[b - 1], terms[a:b], negligible[a:b]) for a, b in ends]


class Sweeper:
    """One thread's scratch space. Fill `v`, call `run`, and read `total`."""

    def __init__(self, system: Banded, program: Program, width: int) -> None:
        self.system = system
        self.lanes = lanes_of(width)
        self.rounds = [(stage, _segments(stage, system.shift)) for stage in program]
        n = len(system.s)
        # One allocation earns huge pages, and the spare rows keep the panels off each other's cache sets.
        stride = n + 11
        all_single = all(stage.single for stage in program)
        arena = aligned((4 if all_single else 5, stride, width))
        self.v, self.total = arena[0, :n], arena[1, :n]
        # x and previous are zero between rounds and must not overlap the other precision's rhs.
        halves = arena[2:].reshape(-1).view(np.float32).reshape(-1, stride, width)
        self._work = {True: (halves[0, :n], halves[1, :n], halves[-1, :n]), False: tuple(arena[2:, :n])}
        self.filled = 0, 0  # the span of `total`
        self._largest_s = float(system.s.max())

    def run(self, v_span: Span) -> Span:
        """Apply the program to `v`, and return a span that covers `total` and its residual."""
        return self.refine(v_span, v_span, is_first=True)

    def refine(self, v_span: Span, span: Span, is_first: bool) -> Span:
        """Run the rounds from `total`, whose residual lies in `span`; or from zero, if `is_first`."""
        for stage, segments in self.rounds:
            interrupts.check()
            span, is_first = self.widened(self._run_round(stage, segments, is_first, v_span, span)), False
        return span

    def widened(self, span: Span) -> Span:
        return int(self.system.reach[0, span[0]]), int(self.system.reach[1, span[1]])

    def start_total(self, span: Span) -> None:
        """Clear what the last panel left outside `span`, which is about to be overwritten."""
        self.total[self.filled[0] : span[0]] = self.total[span[1] : self.filled[1]] = 0
        self.filled = span

    def _run_round(self, stage: Round, segments: list[_Segment], is_first: bool, v_span: Span, rhs_span: Span) -> Span:
        system, lanes = self.system, self.lanes
        x, previous, rhs = self._work[stage.single]
        rows = system.remainder_single if stage.single else system.remainder
        gain = 1 / (self._largest_s * stage.size)
        row_bytes = (2 if is_first else 3) * x[0].nbytes + (rows[1].nbytes + rows[2].nbytes) // len(x)
        wavefront.open_round(lanes, system.rows, system.s, gain, self.v, v_span, self.total, is_first, rhs_span, rhs)
        span, history = rhs_span, Iterate(None)
        for first, last, terms, negligible in segments:
            if first.mix:
                x[:] = history.mixed(first)
            span = wavefront.run_steps(
                lanes, rows, system.reach, CACHE_BYTES // row_bytes, terms,
                x, previous, rhs, rhs_span, span, system.tolerance, negligible * gain,
            )  # fmt: skip
            if len(terms) % 2:
                x, previous = previous, x
            if last.slot >= 0:
                history = history.followed_by(last, x.copy())
        if is_first:
            self.start_total(span)
        wavefront.close_round(lanes, system.s, gain, x, previous, span, self.total, is_first)
        self.filled = span
        return span
