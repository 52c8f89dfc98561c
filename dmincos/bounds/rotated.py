"""Errors where M = T·Tᵀ is vouched for by itself, so that no residual need be small."""

from __future__ import annotations

import numpy as np

from dmincos.bounds.fits import sizes_of_estimates
from dmincos.kernels.arrays import squares
from dmincos.operators.rotated import Rotation


def root_length(rotation: Rotation, s: np.ndarray) -> float:
    """‖S⁻¹T‖, by which B's condition magnifies an error."""
    return float(np.linalg.norm(rotation.triangle() / s[:, None]))


def estimates_bound(
    rotation: Rotation, s: np.ndarray, x: np.ndarray, misfits: np.ndarray, measured: np.ndarray
) -> float:
    """The last pass found x from a residual with the squared norms `measured`."""
    share = float((np.sqrt(measured) / sizes_of_estimates(x, s, misfits)).max())
    return rotation.bound * (1 + root_length(rotation, s) * share)


def solution_errors(rotation: Rotation, s: np.ndarray, halves: np.ndarray) -> np.ndarray:
    """Bounds on ‖S⁻¹(x − A⁻¹v)‖, for x = T·h and h = Tᵀv: ‖S⁻¹T‖·δ·‖h‖, and as much again for the two products."""
    return 2 * rotation.bound * root_length(rotation, s) * np.sqrt(squares(halves))
