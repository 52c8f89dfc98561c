"""G with its border unknowns pinned at zero. Its inverse keeps to the inner sets, so local rows' solutions pack.

With W the solutions of the inner equations that are I on the border, and Σ = WᵀG·W, the pinned inverse is
G⁻¹ − W·Σ⁻¹·Wᵀ. A *slack* row for each border unknown frees it again. Its column of Y is W, and its block of UᵀY is −Σ.
"""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp

from dmincos.bounds.refinement import Apply, Refinement
from dmincos.kernels.arrays import squares, unit_columns
from dmincos.kernels.precise.splitting import Double
from dmincos.operators.base import Operator
from dmincos.solvers.constrained.arrow import Arrow, ArrowRoot
from dmincos.solvers.constrained.inexact import Inexact
from dmincos.solvers.constrained.packing import Packing
from dmincos.solvers.constrained.signed_root import SignedRoot, signed_root
from dmincos.solvers.constrained.terms import Solutions
from dmincos.steps import ROUNDOFF


class Pinning:
    """The slack rows are the first of the arrow's shared ones, and those that release the border are the last."""

    def __init__(self, matrix: Operator, apply: Apply, border: np.ndarray, arrow: Arrow) -> None:
        self.matrix, self.border, self.arrow, self._apply = matrix, border, arrow, apply
        self.rows, self.columns = (slice(first, first + len(border)) for first in (arrow.split, arrow.local.width))
        s = matrix.s[:, None]
        spread = apply(unit_columns(matrix.n, border).toarray(order="C") / s) / s
        self._rough_w = spread @ np.linalg.pinv(spread[border], 0)
        self._rough_w[border] = np.eye(len(border))

    def _pinned(self, block: np.ndarray) -> np.ndarray:
        s, x = self.matrix.s[:, None], self._apply(block)
        return x - s * (self._rough_w @ (x[self.border] / s[self.border]))

    def refinement(self, v: np.ndarray) -> Refinement:
        """That of Y, for these columns of U in the caller's units. The last, which release the border, give zeros."""
        (v := v[:, : -len(self.border)].copy())[self.border] = 0
        (x := self._pinned(v))[:, self.columns] = self.matrix.s[:, None] * self._rough_w
        return Refinement(self.matrix, self._pinned, v, x, 0, held=self.border)

    def with_zeros(self, values: np.ndarray) -> np.ndarray:
        """Numbers for each column of the `refinement`, with zeros for those that it leaves out."""
        return np.concatenate([values, np.zeros((*values.shape[:-1], len(self.border)))], axis=-1)

    def _schur_complement(self, solutions: Solutions) -> Inexact:
        """Σ, from the border's rows of G·W."""
        matrix, s, (w, energies, _) = self.matrix, self.matrix.s[:, None], solutions.part(self.columns)
        image = matrix.precise_product(s * w.high, 2) + Double(0.0, matrix.multiply(s * w.low))
        high, low = (s[self.border] * half[self.border] for half in image)
        errors = math.sqrt(2) * energies  # G's diagonal is at most 2
        errors += matrix.noise(2) * np.sqrt(squares(w.high)) + matrix.noise() * np.sqrt(squares(w.low))
        return Inexact(Double(high, low), errors + 4 * ROUNDOFF * abs(low))

    def fill_slack_rows(self, square: Inexact, solutions: Solutions) -> None:
        """Complete UᵀY by its symmetry."""
        schur = self._schur_complement(solutions)
        local, split = self.arrow.local, self.arrow.split
        for whole, own in zip((*square.values, square.errors), (-schur.values.high, -schur.values.low, schur.errors)):
            whole[self.rows, local.width :] = whole[split:, self.columns].T
            whole[self.rows, self.columns] = own
        if self.matrix.skew:
            self._allow_for_skew(square.errors, solutions.y.rounded())

    def _allow_for_skew(self, errors: np.ndarray, y: np.ndarray) -> None:
        """Entry (i, j) of UᵀY differs from its mirror image by under 2·skew·‖yᵢ‖·‖yⱼ‖."""
        local, split, skew = self.arrow.local, self.arrow.split, self.matrix.skew
        own = np.sqrt([local.summed(np.square(y[:, k])) for k in range(local.width)]).T[local.of_row]
        shared = np.sqrt(squares(y[:, local.width :]))
        lengths = np.append(own[np.arange(split), local.place], shared)
        errors[:split, : local.width] += 2 * skew * lengths[:split, None] * own
        errors[:, local.width :] += 2 * skew * np.outer(lengths, shared)

    def pins(self, square: Inexact) -> tuple[Packing, SignedRoot]:
        """The layout and the root of Σ."""
        (high, low), errors = square.part(self.rows, self.columns)
        packing = Packing.as_one_group(len(errors), self.matrix.n)
        return packing, signed_root(packing, Double(-high, -low), errors, np.ones(len(errors)))

    def with_pins(self, r: sp.csr_array, square: Inexact, own_root: np.ndarray) -> sp.csr_array:
        """The root, with a last row and column for each pin. Those rows pin a solution before the others see it."""
        slack = square.values.rounded()[:, self.columns]
        blocks = [[r, None], [sp.csr_array(-(r.T @ slack).T), sp.csr_array(-slack[self.rows] @ own_root)]]
        return sp.block_array(blocks, format="csr")


def shared_solutions(solutions: Solutions, root: ArrowRoot) -> Solutions:
    """The shared columns of Y, plus the local ones times X."""
    packing, groups = root.arrow.local, root.arrow.local.of_unknown
    local, (y, energies, _) = solutions.part(slice(packing.width)), solutions.part(slice(packing.width, None))
    sizes = sum(map(abs, root.multipliers))
    rounding = 4 * ROUNDOFF * abs(y.low) + 2 * packing.product_unit * abs(y.high)
    rounding += 2 * packing.product_unit * (packing.unpacked(abs(local.y.high), groups) @ sizes)
    for x in root.multipliers:
        y += packing.times(local.y, groups, x)
    # The groups' errors are orthogonal in G's norm, so the largest multiple of any bounds their sum.
    np.maximum.at(largest := np.zeros((packing.width, y.high.shape[1])), packing.place, sizes)
    return Solutions(y, energies + local.energies @ largest, rounding)
