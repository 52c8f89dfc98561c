"""Local rows, which pack, followed by a few *shared* ones, which may touch every group; and the root of their matrix.

That matrix S has the shape of an arrow: blocks on the diagonal, and a few last rows and columns. Adding X times the
local columns to the shared ones makes it block diagonal, and the shared rows are then one more group.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dmincos.kernels.precise.splitting import Double
from dmincos.solvers.constrained.components import Components
from dmincos.solvers.constrained.inexact import Inexact
from dmincos.solvers.constrained.packing import Packing, require_room
from dmincos.solvers.constrained.signed_root import SignedRoot, least_deviation, signed_root

_MOST_PASSES = 3


class Arrow:
    """A layout of rows whose last `shared` each take a column of their own, after the packed ones."""

    def __init__(self, rows: sp.csr_array, labels: np.ndarray, shared: int) -> None:
        self.split = rows.shape[0] - shared
        self.local = Packing(rows[: self.split] if shared else rows, labels)
        self.shared = Packing.as_one_group(shared, len(labels)) if shared else None
        self.width = self.local.width + shared
        require_room(len(labels), self.width)

    @classmethod
    def of(cls, rows: sp.csr_array, components: Components) -> tuple[sp.csr_array, Arrow]:
        """The rows with the shared ones last, and their layout."""
        rows, shared = components.local_first(rows)
        return rows, cls(rows, components.inner, shared)

    def packed(self, rows: sp.csr_array) -> np.ndarray:
        """Their transpose."""
        if not self.shared:
            return self.local.packed(rows)
        return np.hstack([self.local.packed(rows[: self.split]), self.shared.packed(rows[self.split :])])

    def unpacked(self, block: np.ndarray, groups: np.ndarray) -> Any:
        """The block with a column for each row, dense or sparse. `groups` are those of the block's rows."""
        local = self.local.unpacked(block[:, : self.local.width], groups)
        return side_by_side(local, block[:, self.local.width :]) if self.shared else local

    @property
    def diagonal(self) -> tuple[np.ndarray, np.ndarray]:
        """The places of a packed square matrix's diagonal."""
        columns = np.append(self.local.place, np.arange(self.local.width, self.width))
        return np.arange(len(columns)), columns


def side_by_side(*blocks: Any) -> sp.csr_array:
    return sp.hstack([sp.csr_array(block) for block in blocks], format="csr")


class ArrowRoot(NamedTuple):
    """R = [[R₁, X·R₂], [0, R₂]], for which RᵀS·R is a diagonal of signs, but for the deviations."""

    arrow: Arrow
    local: SignedRoot
    shared: SignedRoot | None = None
    multipliers: tuple[np.ndarray, ...] = ()  # whose exact sum is X
    coupling: float = 0.0  # at least the Frobenius norm of what is left between the local and the shared rows

    @property
    def _parts(self) -> list[SignedRoot]:
        return [self.local, self.shared] if self.shared else [self.local]

    @property
    def deviation(self) -> float:
        """At least the norm of RᵀS·R less the signs. The coupling counts twice, for the sake of Frobenius norms."""
        return float(np.max([part.deviations.max() for part in self._parts]) + 2 * self.coupling)

    def deviations_of(self, part: SignedRoot) -> np.ndarray:
        """Each group's deviation in the local or the shared part, with what the coupling lets the others add."""
        return (part.deviations + 2 * self.coupling) / (1 - self.deviation if self.deviation < 0.5 else 0.0)

    @property
    def has_wrong_inertia(self) -> bool:
        is_decoupled = self.local.deviations.max() < 0.5 and self.coupling < 0.1  # which cannot change a sign
        return self.local.has_wrong_inertia or bool(self.shared and self.shared.has_wrong_inertia and is_decoupled)

    @property
    def logdet(self) -> float:
        return sum(part.logdet for part in self._parts)

    @property
    def logdet_error(self) -> float:
        return sum(part.logdet_error for part in self._parts) + 4 * self.coupling  # whose effect is under its square

    def packed(self) -> np.ndarray:
        if not self.shared:
            return self.local.values
        blank, last = np.zeros((len(self.shared.values), self.arrow.local.width)), self.shared.values
        return np.block([[self.local.values, sum(self.multipliers) @ last], [blank, last]])

    def unpacked(self) -> Any:
        packed, groups = self.packed(), self.arrow.local.of_row
        return self.arrow.unpacked(packed, np.pad(groups, (0, len(packed) - len(groups))))


def arrow_root(arrow: Arrow, square: Double, errors: np.ndarray, signs: np.ndarray) -> ArrowRoot:
    """The root of a packed S whose entries are off by at most `errors`. Shared rows need only their shared columns."""
    packing, groups = arrow.local, arrow.local.of_row
    if not arrow.shared:
        return ArrowRoot(arrow, signed_root(packing, square, errors, signs))
    whole, top, bottom = Inexact(square, errors), slice(arrow.split), slice(arrow.split, None)
    left, right = slice(packing.width), slice(packing.width, None)
    blocks, side, corner = whole.part(top, left), whole.part(top, right), whole.part(bottom, right)
    local = signed_root(packing, *blocks, signs[top])
    r, sizes = packing.unpacked(local.values, groups), packing.unpacked(local.sizes, groups)
    doubts = packing.unpacked(blocks.errors + packing.product_unit * abs(blocks.values.rounded()), groups)
    multipliers = []
    # Block elimination: X = −blocks⁻¹·side, side′ = side + blocks·X, and corner′ = corner + sideᵀX + Xᵀside′.
    for _ in range(_MOST_PASSES):
        multipliers.append(x := -np.nan_to_num(r @ (signs[top, None] * (r.T @ side.values.rounded()))))
        left_over = side.plus(Inexact(packing.times(blocks.values, groups, x), doubts @ abs(x)))
        side, corner = left_over, corner.plus(side.left_multiplied(x).transposed()).plus(left_over.left_multiplied(x))
        shared = signed_root(arrow.shared, *corner, signs[bottom])
        parts = abs(side.values.rounded()), side.errors
        shown, hidden = (np.linalg.norm(sizes.T @ part @ shared.sizes) for part in parts)
        if not shown > max(hidden, least_deviation(0)):
            break
    return ArrowRoot(
        arrow, local, shared, tuple(multipliers), float(np.nan_to_num(1.01 * (shown + hidden), nan=np.inf))
    )
