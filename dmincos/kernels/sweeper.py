"""A recorded program, run panel after panel through the wavefront kernel."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dmincos.kernels import wavefront
from dmincos.kernels.panels import Rows, aligned, lanes_of, padded_rows
from dmincos.kernels.steps import ColumnSums, Iterate, Program, Round, Step
from dmincos.kernels.wavefront import Span

CACHE_BYTES = 1_500_000  # most of a server core's L2; on smaller caches the passes fall back on L3


class BandedSystem(NamedTuple):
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
    def build(cls, matrix: sp.csr_array, m: np.ndarray) -> BandedSystem:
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


def _segments(steps: tuple[Step, ...], shift: float) -> list[tuple[Step, np.ndarray, Step]]:
    """Cut steps wherever iterates are mixed or saved: (first step, three-term coefficients, last step)."""
    cuts = [k for k, step in enumerate(steps) if k == 0 or step.mix or steps[k - 1].slot >= 0]
    terms = np.array([(s.scale + s.momentum - shift * s.length, -s.momentum, s.length) for s in steps])
    return [(steps[start], terms[start:stop], steps[stop - 1]) for start, stop in zip(cuts, [*cuts[1:], len(steps)])]


class Sweeper:
    """One thread's scratch space. Fill `v`, call `run`, read `total`, and `clear` before the next panel."""

    def __init__(self, system: BandedSystem, program: Program, width: int) -> None:
        self.system = system
        self.lanes = lanes_of(width)
        self.rounds = [(stage, _segments(stage.steps, system.shift)) for stage in program]
        n = len(system.s)
        # One allocation earns huge pages, and the spare rows keep the panels off each other's cache sets.
        stride = n + 11
        all_single = all(stage.single for stage in program)
        arena = aligned((4 if all_single else 5, stride, width))
        self.v, self.total = arena[0, :n], arena[1, :n]
        # x and previous are zero between rounds and must not overlap the other precision's rhs.
        halves = arena[2:].reshape(-1).view(np.float32).reshape(-1, stride, width)
        self._work = {True: (halves[0, :n], halves[1, :n], halves[-1, :n]), False: tuple(arena[2:, :n])}
        self._largest_s = float(system.s.max())

    def run(self, v_span: Span) -> Span:
        """Apply the program to `v`, and return a span that covers `total` and its residual."""
        span = v_span
        for number, (stage, segments) in enumerate(self.rounds):
            low, high = self._run_round(stage, segments, number == 0, v_span, span)
            span = int(self.system.reach[0, low]), int(self.system.reach[1, high])
        return span

    def _run_round(self, stage: Round, segments: list[Any], is_first: bool, v_span: Span, rhs_span: Span) -> Span:
        system, lanes = self.system, self.lanes
        x, previous, rhs = self._work[stage.single]
        rows = system.remainder_single if stage.single else system.remainder
        gain = 1 / (self._largest_s * stage.size)
        row_bytes = (2 if is_first else 3) * x[0].nbytes + (rows[1].nbytes + rows[2].nbytes) // len(x)
        negligible = 0.0 if len(segments) > 1 else stage.negligible * gain
        wavefront.open_round(lanes, system.rows, system.s, gain, self.v, v_span, self.total, is_first, rhs_span, rhs)
        span, history = rhs_span, Iterate(None)
        for first, terms, last in segments:
            if first.mix:
                x[:] = history.mixed(first)
            span = wavefront.run_steps(
                lanes, rows, system.reach, CACHE_BYTES // row_bytes, terms,
                x, previous, rhs, rhs_span, span, system.tolerance, negligible,
            )  # fmt: skip
            if len(terms) % 2:
                x, previous = previous, x
            if last.slot >= 0:
                history = history.followed_by(last, x.copy())
        wavefront.close_round(lanes, system.s, gain, x, previous, span, self.total)
        return span

    def measure(self, v_span: Span, span: Span) -> np.ndarray:
        sums = np.empty((len(ColumnSums._fields), len(self.lanes)))
        wavefront.measure_columns(self.lanes, self.system.rows, self.v, v_span, self.total, span, sums)
        return sums

    def clear(self, span: Span) -> None:
        self.total[span[0] : span[1]] = 0
