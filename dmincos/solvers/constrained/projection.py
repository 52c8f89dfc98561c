"""A definite matrix that stands in for one that is definite only where C·x = 0.

With P the projector on that subspace, P·A·P + σ·(I − P) is definite for any σ > 0, with the same inverse there. It is
A − Cᵀ·H − Hᵀ·C for an H with a row for each constraint. Any H leaves A's quadratic form on the subspace as it is, so
only the rounding of that subtraction is an error.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dmincos.context import Context
from dmincos.errors import format_bytes
from dmincos.kernels.arrays import power_of_two
from dmincos.operators.base import Operator
from dmincos.operators.updated import UpdatedOperator
from dmincos.solvers.constrained.subspace import Subspace
from dmincos.steps import ROUNDOFF

_COPIES = 3  # of the dense matrix: itself, the one that is grounded, and the factor with its working space


class Projection(NamedTuple):
    rows: np.ndarray  # C, with each row scaled by a power of two
    pulls: np.ndarray  # H

    def of(self, matrix: Operator) -> Operator:
        """The definite matrix, with the rounding of its entries allowed for."""
        projected = matrix.less_symmetric_product(self.rows, self.pulls)
        s, roundings = projected.s, len(self.rows) + 2
        # Each partial sum is at most the final entry plus all the terms, in size.
        terms = 2 * float(np.linalg.norm(self.rows * s, axis=1) @ np.linalg.norm(self.pulls * s, axis=1))
        projected.entry_error = 1.01 * roundings * (projected.rounding.last_digits / 2 + ROUNDOFF * terms)
        if matrix.entry_error:  # as after an update
            projected.entry_error += matrix.entry_error * projected.rescaling_from(matrix)
        projected.precisions = matrix.precisions
        return projected


def why_not_projected(matrix: Operator, source: Any, context: Context) -> str:
    """Why the matrix, which the caller gave as `source`, cannot be made dense; or nothing if it can."""
    if not matrix.has_entries:
        return "a LinearOperator has no entries to project"
    if isinstance(matrix, UpdatedOperator):
        return "an update that has not been added to its matrix cannot be projected"
    if matrix.is_dense:
        return ""
    size, free = _COPIES * 8 * matrix.n**2, context.runner.driver_memory()
    reason = f"projecting it would fill it in, which takes {format_bytes(size)}"
    if size >= free:
        return f"{reason}, and {format_bytes(free)} of memory is available"
    is_meant_sparse = sp.issparse(source) and matrix.n > context.limits.widest_projection
    return f"{reason}; to allow that, pass it as a dense array" if is_meant_sparse else ""


def units_for(matrix: Operator) -> np.ndarray:
    """A scale for the unknowns. A diagonal that is not positive, as a variogram's is not, gives none."""
    if matrix.has_positive_diagonal:
        return matrix.s
    image = matrix.multiply(np.random.default_rng(0).standard_normal((matrix.n, 1)))
    return np.full(matrix.n, power_of_two((abs(image).max() / np.sqrt(matrix.n) or 1.0) ** -0.5))


def projection_for(matrix: Operator, subspace: Subspace, s: np.ndarray) -> Projection:
    """The projection in the units `s`, which are the subspace's. σ is the mean eigenvalue on the subspace."""
    rows, (p, n) = subspace.rows.toarray(), subspace.rows.shape
    inverse = subspace.multipliers(sp.eye_array(n, format="csr"))  # (C·Cᵀ)⁻¹·C
    inverse = inverse.toarray() if sp.issparse(inverse) else inverse
    pulled = (s[:, None] * matrix.multiply(np.ascontiguousarray((inverse * s).T))).T
    trace = float(matrix.diagonal @ (s * s) - np.vdot(pulled, rows))
    sigma = trace / (n - p) if n > p and trace > 0 else 1.0
    pulls = pulled - (pulled @ inverse.T + sigma * inverse @ inverse.T) @ rows / 2
    return Projection(rows / s, pulls / s)
