"""The norm of the inverse of a matrix that has no positive entry off its diagonal, as in diffusion and on graphs."""

from __future__ import annotations

import math

import numpy as np

from dmincos.operators.local import SparseOperator


def has_no_positive_link(matrix: SparseOperator) -> bool:
    """Whether a matrix whose diagonal is positive has no other positive entry."""
    return np.count_nonzero(matrix.matrix.data > 0) == matrix.n


def norm_by_signs(matrix: SparseOperator, v: np.ndarray, x: np.ndarray) -> tuple[float, np.ndarray]:
    """A proved bound on ‖(S·A·S)⁻¹‖₂, if A·x is at least half of the positive column v; and the residual.

    For any positive y, no eigenvalue of such a matrix lies below the least (A·y)ᵢ / yᵢ (Collatz and Wielandt).
    """
    image, s = matrix.symmetric_part().multiply(x), matrix.s[:, None]
    with np.errstate(all="ignore"):
        least = s * image - matrix.noise() * math.sqrt(np.einsum("ij,ij->", y := x / s, y))
        is_shown = y.min() > 0 and (least >= s * v / 2).all()
    return float((y / least).max()) if is_shown else math.inf, v - image
