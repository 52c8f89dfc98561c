"""The derivative of the inverse's entries, −Z·D·Z for a symmetric direction D, by central differences.

Z(t) = (A + t·D)⁻¹ is a geometric series in t·ρ, where ρ is the spectral radius of Z·D. Differences at t and 2t,
extrapolated, are off by 4·(tρ)⁴ of ρ·√(ZᵢᵢZⱼⱼ), and they magnify the entries' own errors by 1.5 / (tρ).
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from dmincos.autodiff.points import Point

_STEP = 4e-3  # tρ. The first error is then 1e-9, or 3e-7 if ρ was estimated four times too low
_DEFINITE_STEP = 0.1  # tρ for the matrix that is factored under constraints, which must stay definite
_POWER_STEPS = 10  # which bring out an eigenvalue four times the others, even if it starts with a share of 1e-6
_WEIGHTS = {1: 8 / 12, 2: -1 / 12}  # of the differences at t and at 2t


def _spectral_radius(point: Point, direction: sp.csr_array) -> float:
    """That of Z·D, from below, by the power method in A's own norm."""
    image = np.random.default_rng(0).standard_normal((point.problem.n, 1)) / point.problem.matrix.operator.s[:, None]
    for _ in range(1 + _POWER_STEPS):
        x = point.solve(image)
        if not (radius := math.sqrt(max(float(np.vdot(x, image)), 0))):
            break
        image = direction @ x / radius
    return radius


def step_along(point: Point, direction: sp.csr_array) -> float:
    """The t for this direction; or infinity, if Z does not change along it."""
    rate = _spectral_radius(point, direction) / _STEP
    if grounded := point.grounded():
        rate = max(rate, _spectral_radius(grounded, direction) / _DEFINITE_STEP)
    return 1 / rate if rate else math.inf


def derivative(function: Callable[[float], np.ndarray], step: float) -> np.ndarray:
    """The function's derivative at zero."""
    near, far = (weight * (function(k * step) - function(-k * step)) for k, weight in _WEIGHTS.items())
    return (near + far) / step
