"""A sparse matrix on the compiled kernels, reordered so that nearby rows are connected."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from dmincos.kernels import sparse_step
from dmincos.kernels.panels import aligned, copy_to_columns, lanes_of, multiply_panel
from dmincos.kernels.simd import OFFSET_UNIT
from dmincos.kernels.steps import ColumnSums, Iterate, Program, Step, Sums
from dmincos.kernels.sweeper import BandedSystem, Sweeper
from dmincos.operators.local import LocalOperator, gershgorin_bound

SWEEP_WIDTH = 32
STEP_WIDTH = 16
NARROW_WIDTH = 8  # one cache line: enough probes for a large matrix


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
    return order if _mean_reach(matrix, np.argsort(order)) < _mean_reach(matrix, given) else given


class SparseOperator(LocalOperator):
    """Packed blocks have the shape (panels, n, lanes), with rows in the banded order."""

    uses_blas = False

    def __init__(self, matrix: sp.csr_array, scaling: str) -> None:
        super().__init__(matrix.diagonal(), scaling)
        self.order = banded_order(matrix)
        self.position = np.argsort(self.order)
        banded = matrix[self.order][:, self.order]
        banded.sort_indices()
        self.system = BandedSystem.build(banded, self.m[self.order])
        self.suits_single = self.n * matrix.nnz > 3e7 and self.m.max() < 1e10 * self.m.min()
        self.probe_width = NARROW_WIDTH if self.n > 2000 else SWEEP_WIDTH

    def scaled_norm_bound(self) -> float:
        pointers, columns, values = self.system.rows
        padded = sp.csr_array((abs(values), columns // OFFSET_UNIT, pointers), shape=(self.n, self.n))
        return gershgorin_bound(padded, self.system.m)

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
            copy_to_columns(lanes_of(lanes), panel, self.position, (0, self.n), columns, transposed)
        return transposed.T

    def multiply(self, block: np.ndarray) -> np.ndarray:
        packed, product = self.pack(block), self.zeros(block.shape[1])
        for panel, out in zip(packed, product):
            multiply_panel(lanes_of(panel.shape[1]), self.system.rows, panel, out)
        return self.unpack(product, block.shape[1])

    def advance(self, v: np.ndarray | slice, old: Iterate, step: Step) -> tuple[Iterate, np.ndarray]:
        x = old.mixed(step)
        width, rows, m = x.shape[2], self.system.rows, self.system.m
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

    def solve(self, program: Program, block: np.ndarray) -> np.ndarray:
        width = 1 if block.shape[1] <= 6 else SWEEP_WIDTH
        sweeper = Sweeper(self.system, program, width)
        solution = np.empty(block.shape)
        for first in range(0, block.shape[1], width):
            part = block[:, first : first + width]
            sweeper.v[:, : part.shape[1]] = part[self.order]
            sweeper.run((0, self.n))
            solution[self.order, first : first + width] = sweeper.total[:, : part.shape[1]]
        return solution

    def invert_columns(self, program: Program, columns: slice, keep: bool) -> tuple[np.ndarray | None, ColumnSums]:
        positions = self.position[columns]
        sweeper = Sweeper(self.system, program, SWEEP_WIDTH)
        transposed = np.zeros((len(positions), self.n if keep else 0))
        sums = np.empty((len(ColumnSums._fields), len(positions)))
        neighbours = np.argsort(positions)  # columns that start close together reach the same rows
        for first in range(0, len(positions), SWEEP_WIDTH):
            chosen = neighbours[first : first + SWEEP_WIDTH]
            v_span = _write_identity(sweeper.v, positions[chosen].tolist())
            span = sweeper.run(v_span)
            sums[:, chosen] = sweeper.measure(v_span, span)[:, : len(chosen)]
            if keep:
                copy_to_columns(sweeper.lanes, sweeper.total, self.position, span, chosen, transposed)
        return transposed.T if keep else None, ColumnSums(*sums)


def _write_identity(panel: np.ndarray, positions: list[int]) -> tuple[int, int]:
    """Put a 1 at each lane's position, and return the span of rows in which the panel is now valid."""
    low, high = min(positions), max(positions) + 1
    panel[low:high] = 0
    for lane, row in enumerate(positions):
        panel[row, lane] = 1
    return low, high
