"""Errors where M = T·Tᵀ is vouched for by itself, so that no residual need be small."""

from __future__ import annotations

import numpy as np

from dmincos.kernels.arrays import squares
from dmincos.operators.rotated import Rotation


def _length(rotation: Rotation, s: np.ndarray) -> float:
    """‖S⁻¹T‖, by which B's condition magnifies an error."""
    return float(np.linalg.norm(rotation.triangle() / s[:, None]))


def sizes_of_estimates(x: np.ndarray, s: np.ndarray, misfits: np.ndarray) -> np.ndarray:
    """What a fit's error is relative to. An x near zero is measured against its residual."""
    return np.maximum(np.linalg.norm(x / s[:, None], axis=0), np.sqrt(misfits)) + np.finfo(float).tiny


def estimates_bound(rotation: Rotation, s: np.ndarray, x: np.ndarray, misfits: np.ndarray) -> float:
    share = float((np.sqrt(misfits) / sizes_of_estimates(x, s, misfits)).max())
    return rotation.bound * (1 + _length(rotation, s) * share)


def solution_errors(rotation: Rotation, s: np.ndarray, halves: np.ndarray) -> np.ndarray:
    """Bounds on ‖S⁻¹(x − A⁻¹v)‖, for x = T·h and h = Tᵀv: ‖S⁻¹T‖·δ·‖h‖, and as much again for the two products."""
    return 2 * rotation.bound * _length(rotation, s) * np.sqrt(squares(halves))
