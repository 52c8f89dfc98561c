"""Rounds on fewer unknowns. Those that touch no other of their kind follow exactly from the rest.

With P the matrix that recovers all unknowns from the kept ones, and D⁻¹ zero on the kept ones,
A⁻¹ = D⁻¹ + P·(PᵀAP)⁻¹·Pᵀ. The Schur complement PᵀAP is called the *core*. Its residual is A's.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dmincos.kernels.compiling import compiled
from dmincos.kernels.panels import Lanes, Rows, load_within, multiply_panel, padded_rows, row_product
from dmincos.kernels.simd import store
from dmincos.kernels.stepping.sweeper import Banded, Sweeper
from dmincos.kernels.stepping.wavefront import Span
from dmincos.steps import Program

_LONGEST_ROW = 16  # eliminating an unknown links all its neighbours
_ROW_OVERHEAD = 6  # what a step spends on a row besides its product, in nonzeros
_LEAST_GAIN = 0.92
_LEAST_PIVOT = 1e-6  # below this share of A's diagonal, the core's has lost too many digits


class Elimination(NamedTuple):
    recover: Rows  # P
    restrict: Rows  # Pᵀ
    inverse_pivots: np.ndarray  # D⁻¹
    kept: np.ndarray  # their rows in A, and then n


@compiled
def _independent_rows(pointers: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Marks for rows that no entry links.

    They are chosen greedily, from the last row: the root of a reverse Cuthill-McKee order, so whole levels are taken.
    """
    chosen = np.zeros(len(pointers) - 1, np.bool_)
    blocked = np.zeros(len(chosen), np.bool_)
    for i in range(len(chosen) - 1, -1, -1):
        free = not blocked[i] and pointers[i + 1] - pointers[i] <= _LONGEST_ROW
        for entry in range(pointers[i], pointers[i + 1] if free else 0):
            free &= not chosen[columns[entry]]  # symmetry to rounding allows a lopsided pattern
        for entry in range(pointers[i], pointers[i + 1] if free else 0):
            blocked[columns[entry]] = True
        chosen[i] = free
    return chosen


def eliminate(matrix: sp.csr_array) -> tuple[Elimination, sp.csr_array] | None:
    """The elimination and its core, if they should save time. The diagonal must be positive."""
    n, diagonal = matrix.shape[0], matrix.diagonal()
    is_eliminated = _independent_rows(matrix.indptr, matrix.indices)
    kept = np.flatnonzero(~is_eliminated)
    if not 0 < len(kept) < _LEAST_GAIN * n:
        return None
    inverse_pivots = is_eliminated / diagonal
    kept_columns = matrix[:, kept]
    recover = sp.eye_array(n, format="csr")[:, kept] - sp.diags_array(inverse_pivots, format="csr") @ kept_columns
    core = matrix[kept] @ recover
    # Steps fall roughly in proportion to the unknowns.
    step_cost = (core.nnz + _ROW_OVERHEAD * len(kept)) / (matrix.nnz + _ROW_OVERHEAD * n)
    if step_cost * len(kept) > _LEAST_GAIN * n or not (core.diagonal() > _LEAST_PIVOT * diagonal[kept]).all():
        return None
    rows = padded_rows(recover), padded_rows(sp.csr_array(recover.T))
    return Elimination(*rows, inverse_pivots, np.append(kept, n)), core


@compiled
def _recover(
    lanes: Lanes,
    rows: Rows,
    inverse_pivots: np.ndarray,
    v: np.ndarray,
    v_span: Span,
    core: np.ndarray,
    span: Span,
    total: np.ndarray,
) -> None:
    """total ← D⁻¹·V + P·core."""
    for i in range(span[0], span[1]):
        store(total, i, row_product(lanes, rows, i, core, load_within(lanes, v, i, v_span) * inverse_pivots[i]))


class EliminatingSweeper(Sweeper):
    """Runs a program's leading rounds on the core, and any others on A."""

    def __init__(self, system: Banded, elimination: Elimination, core: Banded, program: Program, width: int) -> None:
        super().__init__(system, tuple(stage for stage in program if not stage.on_core), width)
        self._elimination = elimination
        self._core = Sweeper(core, tuple(stage for stage in program if stage.on_core), width)

    def run(self, v_span: Span) -> Span:
        recover, restrict, inverse_pivots, kept = self._elimination
        core, touched = self._core, self.widened(v_span)
        low, high = self.widened(touched)
        self.v[low : v_span[0]] = self.v[v_span[1] : high] = 0
        core_span = int(kept.searchsorted(touched[0])), int(kept.searchsorted(touched[1]))
        multiply_panel(self.lanes, restrict, self.v, core_span, core.v)
        core.run(core_span)
        low, high = self.widened((kept[core.filled[0]], kept[core.filled[1]]))
        span = min(low, v_span[0]), max(high, v_span[1])
        self.start_total(span)
        _recover(self.lanes, recover, inverse_pivots, self.v, v_span, core.total, span, self.total)
        return self.refine(v_span, self.widened(span), is_first=False)
