"""The error of least-squares estimates that were corrected from a residual of B itself."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dmincos.kernels.arrays import squares
from dmincos.kernels.precise.fitting import misfit_height
from dmincos.kernels.precise.splitting import product_error
from dmincos.operators.base import Operator
from dmincos.schedules.design import Design
from dmincos.steps import ROUNDOFF

LEAST_FIT_TOLERANCE = 1e-10  # a fit's `rtol` is that of its standard errors. The estimates need be no better than this


def sizes_of_estimates(x: np.ndarray, s: np.ndarray, misfits: np.ndarray) -> np.ndarray:
    """What a fit's error is relative to. An x near zero is measured against its residual."""
    return np.maximum(np.linalg.norm(x / s[:, None], axis=0), np.sqrt(misfits)) + np.finfo(float).tiny


class Correction(NamedTuple):
    """A pass at `x` gave the `misfits`, and the `gradient` with the ridge's share. A·`step` should equal that."""

    x: np.ndarray
    misfits: np.ndarray
    gradient: np.ndarray
    step: np.ndarray
    image: np.ndarray  # A·step


def estimate_errors(found: Correction, matrix: Operator, design: Design, norm: float, is_precise: bool) -> np.ndarray:
    """Two parts of a bound on each ‖S⁻¹(x + step − x*)‖: what a correction would reduce, and the pass's rounding.

    An error in the residual is magnified by √norm, and one in Bᵀ times the residual by `norm`.
    """
    s, n, rows = matrix.s[:, None], matrix.n, design.tall.shape[0]
    x, step, gradient, left = (
        np.sqrt(squares(each))
        for each in (found.x / s, found.step / s, s * found.gradient, s * (found.gradient - found.image))
    )
    if design.has_entries:
        height, spread = min(rows, misfit_height(n)), math.sqrt(2 * n)  # ‖B·S‖ at most
        in_residual = spread * product_error(matrix.rounding.terms, n, 1 + is_precise)
        in_gradient = spread * (4 * product_error(height, height, 2) if is_precise else (height + 4) * ROUNDOFF)
    else:
        in_residual = in_gradient = matrix.noise()
    misfit = np.sqrt(found.misfits)
    damped = math.sqrt(design.ridge) * np.sqrt(squares(found.x))
    rounding = math.sqrt(norm) * (in_residual * x + 6 * ROUNDOFF * (misfit + damped)) + norm * in_gradient * misfit
    return np.array([norm * (left + matrix.noise() * step + 4 * ROUNDOFF * gradient), rounding])
