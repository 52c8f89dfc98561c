"""A sparse matrix with a diagonal M, on the compiled kernels, reordered so that nearby rows are connected."""

from __future__ import annotations

from typing import Self

import numpy as np
import scipy.sparse as sp

from dmincos.caching import shallow_copy
from dmincos.kernels.arrays import positions_of
from dmincos.kernels.measuring import Gauge, measure
from dmincos.kernels.memory import aligned, fresh_zeros
from dmincos.kernels.panels import copy_to_columns, lanes_of, multiply_panel, padded_matrix
from dmincos.kernels.stepping import sparse_step
from dmincos.kernels.stepping.elimination import EliminatingSweeper, Elimination, eliminate
from dmincos.kernels.stepping.sweeper import Banded, Sweeper
from dmincos.operators.local import SparseOperator
from dmincos.solvers.mincos.systems import DiagonalSystem
from dmincos.steps import ColumnSums, Iterate, Program, Step, Sums

SWEEP_WIDTH = 32
STEP_WIDTH = 16
NARROW_WIDTH = 8  # one cache line: enough probes for a large matrix

_LARGE = 3e7  # n × nonzeros, from which a cheaper sweep repays a longer preparation
_SINGLE_RANGE = 1e10  # of M's entries, within which no square leaves float32's range
_FEW_PROBES_ABOVE = 2000  # unknowns, from which each probe averages over enough of the spectrum


def _mean_reach(matrix: sp.csr_array, position: np.ndarray) -> float:
    """How far, on average, the rows up to a given one reach beyond it in this order."""
    furthest = np.zeros(len(position), position.dtype)
    np.maximum.at(furthest, np.repeat(position, np.diff(matrix.indptr)), position[matrix.indices])
    return float((np.maximum.accumulate(furthest) - np.arange(len(position))).mean())


def banded_order(matrix: sp.csr_array) -> np.ndarray:
    """Reverse Cuthill-McKee, unless the given order is as narrow."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    given = np.arange(matrix.shape[0])
    order = reverse_cuthill_mckee(matrix, symmetric_mode=True).astype(np.int64)
    return order if _mean_reach(matrix, positions_of(order)) < _mean_reach(matrix, given) else given


class BandedSystem(DiagonalSystem):
    """A sparse A with a diagonal M, on the compiled kernels.

    Packed blocks have the shape (panels, n, lanes), with rows in the banded order.
    """

    uses_blas = False
    core: BandedSystem | None = None
    sweep_width = SWEEP_WIDTH
    _elimination: Elimination

    def __init__(self, operator: SparseOperator, m: np.ndarray, *, is_ordered: bool = False) -> None:
        super().__init__(operator, m)
        matrix = operator.matrix
        self.order = np.arange(self.n) if is_ordered else banded_order(matrix)
        self.position = positions_of(self.order)
        banded = matrix if (np.diff(self.order) == 1).all() else matrix[self.order][:, self.order]
        self.banded = Banded.build(banded if banded.has_sorted_indices else banded.sorted_indices(), self.m[self.order])
        is_large = self.n * matrix.nnz > _LARGE
        self.suits_single = is_large and self.m.max() < _SINGLE_RANGE * self.m.min()
        self._may_have_core = is_large and operator.has_positive_diagonal
        self.probe_width = NARROW_WIDTH if self.n > _FEW_PROBES_ABOVE else SWEEP_WIDTH

    def with_narrow_panels(self) -> Self:
        (other := shallow_copy(self)).sweep_width = NARROW_WIDTH
        return other

    def find_core(self) -> None:
        if self.core or not self._may_have_core:
            return
        banded = padded_matrix(self.banded.rows, self.n)
        banded.eliminate_zeros()
        if found := eliminate(banded):
            self._elimination, core = found
            self.core = BandedSystem(operator := SparseOperator(core), operator.diagonal_m("jacobi"), is_ordered=True)

    def to_core(self, block: np.ndarray) -> np.ndarray:
        return padded_matrix(self._elimination.restrict, self.n) @ block[self.order]

    def zeros(self, width: int) -> np.ndarray:
        lanes = next((narrow for narrow in (1, NARROW_WIDTH) if width <= narrow), STEP_WIDTH)
        return aligned((-(-width // lanes), self.n, lanes))

    def pack(self, block: np.ndarray) -> np.ndarray:
        packed = self.zeros(block.shape[1])
        for k, panel in enumerate(packed):
            part = block[:, k * panel.shape[1] : (k + 1) * panel.shape[1]]
            panel[:, : part.shape[1]] = part[self.order]
        return packed

    def unpack(self, packed: np.ndarray, width: int) -> np.ndarray:
        transposed, lanes = np.empty((width, self.n)), packed.shape[2]
        for panel, first in zip(packed, range(0, width, lanes)):
            columns = np.arange(first, min(first + lanes, width))
            copy_to_columns(panel, self.position, (0, self.n), columns, transposed)
        return transposed.T

    def multiply(self, block: np.ndarray) -> np.ndarray:
        packed, product = self.pack(block), self.zeros(block.shape[1])
        for panel, out in zip(packed, product):
            multiply_panel(lanes_of(panel.shape[1]), self.banded.rows, panel, (0, self.n), out)
        return self.unpack(product, block.shape[1])

    def advance(self, v: np.ndarray | slice, old: Iterate, step: Step) -> tuple[Iterate, np.ndarray]:
        x = old.mixed(step)
        width, rows, m = x.shape[2], self.banded.rows, self.banded.m
        lanes = lanes_of(width)
        was_carried = step.carry and old.residual is not None
        before = (x, old.direction, old.residual) if was_carried else (x, x, x)
        after = [aligned(x.shape, allocate=np.empty) for _ in range(3 if step.carry else 1)] * (1 if step.carry else 3)
        z, q, ones = aligned((3, self.n, width), allocate=np.empty)
        coefficients = float(step.scale), float(step.momentum), float(step.length)
        sums = np.zeros(len(Sums._fields))
        positions = self.position[v].tolist() if isinstance(v, slice) else []
        for k, (source, target) in enumerate(zip(zip(*before), zip(*after))):
            if isinstance(v, slice):
                panel, span = ones, _write_identity(ones, positions[k * width : (k + 1) * width])
            else:
                panel, span = v[k], (0, self.n)
            sparse_step.update(lanes, rows, m, panel, span, coefficients, step.carry, was_carried, source, target)
            sparse_step.measure(lanes, rows, m, panel, span, step.carry, target, z, q, sums)
        return old.followed_by(step, *after), sums

    def _sweeper(self, program: Program, width: int) -> Sweeper:
        if self.core and program[0].on_core:
            return EliminatingSweeper(self.banded, self._elimination, self.core.banded, program, width)
        return Sweeper(self.banded, program, width)

    def solve(self, program: Program, block: np.ndarray) -> np.ndarray:
        width = 1 if block.shape[1] <= 6 else SWEEP_WIDTH
        sweeper = self._sweeper(program, width)
        solution = np.empty(block.shape)
        for first in range(0, block.shape[1], width):
            part = block[:, first : first + width]
            sweeper.v[:, : part.shape[1]] = part[self.order]
            sweeper.run((0, self.n))
            solution[self.order, first : first + width] = sweeper.total[:, : part.shape[1]]
        return solution

    def invert_columns(self, program: Program, columns: slice, *, keep: bool) -> tuple[np.ndarray | None, ColumnSums]:
        positions, width = self.position[columns], self.sweep_width
        sweeper = self._sweeper(program, width)
        gauge = Gauge.of(self.banded.rows, self.matrix.s[self.order], width, may_be_rough=False)
        transposed = fresh_zeros((len(positions), self.n if keep else 0))
        sums = np.empty((len(ColumnSums._fields), len(positions)))
        neighbours = np.argsort(positions)  # columns that start close together reach the same rows
        for first in range(0, len(positions), width):
            chosen = neighbours[first : first + width]
            v_span = _write_identity(sweeper.v, positions[chosen].tolist())
            span = sweeper.run(v_span)
            measure(sweeper.lanes, gauge, sweeper.total, positions[chosen], span, sweeper.total[:0])
            sums[:, chosen] = gauge.sums[:, : len(chosen)]
            if keep:
                copy_to_columns(sweeper.total, self.position, span, chosen, transposed)
        return transposed.T if keep else None, ColumnSums(*sums)


def _write_identity(panel: np.ndarray, positions: list[int]) -> tuple[int, int]:
    """Put a 1 at each lane's position, and return the span of rows in which the panel is now valid."""
    low, high = min(positions), max(positions) + 1
    panel[low:high] = 0
    for lane, row in enumerate(positions):
        panel[row, lane] = 1
    return low, high
