"""Â for a sparse A, on the compiled kernels, reordered into compact groups."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
import scipy.sparse as sp
from numpy.polynomial import Chebyshev

from dmincos import interrupts
from dmincos.bounds.series import clenshaw_steps
from dmincos.kernels.arrays import positions_of
from dmincos.kernels.csr_checks import compressed
from dmincos.kernels.panels import lanes_of, padded_matrix
from dmincos.kernels.polynomials import neighbourhoods, recurrences
from dmincos.kernels.polynomials.groups import grouped_order, scale_and_reorder
from dmincos.kernels.simd import OFFSET_UNIT
from dmincos.kernels.teams import run_as_team
from dmincos.operators.local import SparseOperator
from dmincos.solvers.monte_carlo.scaled import (
    GROUP,
    UNCACHED,
    WIDTH,
    GroupSeconds,
    ScaledMatrix,
    polynomial_radii,
    solving_radii,
)
from dmincos.steps import ROUNDOFF, column_spans

_PART = 30_000  # rows that a thread takes at a time. The parts do not depend on the threads, so neither do the sums
_LONG_ROW = 1000  # nonzeros, from which the operator's own bound on rounding is too coarse
_GROUPS_AT_ONCE = 64  # between looks for Ctrl-C
_CACHED_ROWS = 10_000  # of a neighbourhood
# Seconds for each row and each nonzero of a neighbourhood: in a step, in finding it, and for each draw.
_STEPPING, _FINDING, _DRAWING = np.array([[3e-9, 0.8e-9], [1.5e-8, 2.5e-9], [1e-9, 0]])


class SparseScaledMatrix(ScaledMatrix):
    uses_blas = False
    has_neighbourhoods = True
    panel_bytes = 3 * 8 * WIDTH

    def __init__(self, matrix: SparseOperator) -> None:
        super().__init__(matrix)
        entries = vars(self).pop("_symmetric").entries()  # which the workers then need not be sent
        order = grouped_order(entries.indptr, entries.indices, GROUP)
        self.position = positions_of(order)
        pointers = np.append(0, np.cumsum(np.diff(entries.indptr)[order] // 2 * 2)).astype(np.uint64)
        kind = np.uint32 if self.n * OFFSET_UNIT < 2**32 else np.uint64
        self.rows = pointers, np.empty(pointers[-1], kind), np.empty(pointers[-1])
        scale_and_reorder((entries.indptr, entries.indices, entries.data), self.scale, self.position, self.rows)
        self._parts = 1 + self.n // _PART
        if (terms := matrix.rounding.terms) > _LONG_ROW:
            size = 1 + SparseOperator(padded_matrix(self.rows, self.n)).norm_bound(np.ones(self.n))  # of |Â|
            self.noise = min(self.noise, (terms + 8) * ROUNDOFF * size)

    def lanczos_step(self, x: np.ndarray, previous: np.ndarray, a: float, b: float) -> tuple[float, float]:
        sums = np.zeros((2, self._parts))
        step = partial(recurrences.lanczos_step, lanes_of(x.shape[1]), self.rows, a, b, x, previous, sums)
        run_as_team(min(self.threads, self._parts), step)
        return a * float(sums[0].sum()), math.sqrt(sums[1].sum())

    def _clenshaw_step(self, step: np.ndarray, v: np.ndarray, x: np.ndarray, previous: np.ndarray) -> None:
        work = partial(recurrences.clenshaw_step, lanes_of(WIDTH), self.rows, step, v, x, previous, self._parts)
        run_as_team(min(self.threads, self._parts), work)

    def panels(self, columns: int = WIDTH) -> np.ndarray:
        (panels := super().panels(WIDTH))[0, :, columns:] = 0
        return panels

    def _ball(self, radius: int) -> neighbourhoods.Ball:
        return np.empty(self.n + 1, np.int32), np.zeros(self.n, np.int32), np.ones(radius + 1, np.int64)

    def products(
        self, series: Chebyshev, vectors: sp.csr_array, partners: sp.csr_array, first_partner: np.ndarray
    ) -> np.ndarray:
        steps, ball, out = clenshaw_steps(series), self._ball(series.degree() // 2), np.empty(partners.shape[0])
        (pointers, *entries), theirs = compressed(vectors), compressed(partners)
        radii = polynomial_radii(series.degree())
        for span in column_spans(vectors.shape[0], _GROUPS_AT_ONCE * GROUP):
            interrupts.check()
            own = slice(span.start, span.stop + 1)
            neighbourhoods.local_products(
                lanes_of(GROUP),
                self.rows,
                steps,
                radii,
                (pointers[own], *entries),
                theirs,
                first_partner[own],
                ball,
                out,
            )
        return out

    def reach(self, vectors: sp.csr_array, radius: int) -> np.ndarray:
        """The unknowns within that many links of the vectors'."""
        ball, sizes = self._ball(radius), np.empty((radius + 1, 2))
        neighbourhoods.measure_ball(self.rows, compressed(vectors), ball, math.inf, sizes)
        return np.sort(ball[0][1 : int(sizes[-1, 0])])

    def local_solves(
        self, series: Chebyshev, radius: int, vectors: sp.csr_array, unknowns: np.ndarray, draws: np.ndarray
    ) -> np.ndarray:
        """The two rows of `neighbourhoods.local_solves`, where `draws` has a row for each of the `unknowns`."""
        steps, ball, count = clenshaw_steps(series), self._ball(radius + 1), vectors.shape[0]
        radii, (pointers, *entries) = solving_radii(series.degree(), radius), compressed(vectors)
        out, row_of = np.empty((math.ceil(count / GROUP), 2, GROUP)), np.empty(self.n, np.int32)
        row_of[unknowns] = np.arange(len(unknowns))
        for span in column_spans(count, _GROUPS_AT_ONCE * GROUP):
            interrupts.check()
            own, rest = (pointers[span.start : span.stop + 1], *entries), out[span.start // GROUP :]
            neighbourhoods.local_solves(lanes_of(GROUP), self.rows, steps, radii, own, ball, draws, row_of, rest)
        return out.transpose(1, 0, 2).reshape(2, -1)[:, :count]

    def group_seconds(self, centres: list[sp.csr_array], most: float) -> GroupSeconds:
        ball, sizes = self._ball(GroupSeconds.radii), np.empty((len(centres), GroupSeconds.radii + 1, 2))
        sizes[:] = self.n, len(self.rows[1])  # for the radii that are not reached
        for centre, own in zip(centres, sizes):
            neighbourhoods.measure_ball(self.rows, compressed(centre), ball, most / _FINDING[1], own[:-1])
        sizes *= np.clip(sizes[:, :, :1] / _CACHED_ROWS, 1, UNCACHED)
        return GroupSeconds(*(sizes.mean(axis=0) @ rates for rates in (_STEPPING, _FINDING, _DRAWING)))
