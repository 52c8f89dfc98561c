"""The error of least-squares estimates that were refined with a residual of B itself."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dmincos.kernels.arrays import squares
from dmincos.kernels.precise.fitting import LEAST_HEIGHT, misfit_height
from dmincos.kernels.precise.splitting import product_error
from dmincos.operators.base import Operator
from dmincos.operators.design import Design, Distortion
from dmincos.steps import ROUNDOFF

LEAST_FIT_TOLERANCE = 1e-10  # a fit's `rtol` is that of its standard errors. The estimates need be no better than this


def sizes_of_estimates(x: np.ndarray, s: np.ndarray, misfits: np.ndarray) -> np.ndarray:
    """What a fit's error is relative to. An x near zero is measured against its residual."""
    return np.maximum(np.linalg.norm(x / s[:, None], axis=0), np.sqrt(misfits)) + np.finfo(float).tiny


class Correction(NamedTuple):
    """A correction to the estimates. Its `image` under A should equal the `gradient`, which has the ridge's share."""

    change: np.ndarray
    gradient: np.ndarray
    image: np.ndarray
    hidden: np.ndarray | float = 0.0  # what their difference does not show, in unit scale


def estimate_errors(
    estimates: np.ndarray,
    misfits: np.ndarray,
    found: Correction,
    matrix: Operator,
    design: Design,
    norm: float,
    *,
    is_precise: bool,
) -> np.ndarray:
    """Two parts of a bound on each ‖S⁻¹(x + change − x*)‖: what a correction would reduce, and the pass's rounding.

    An error in the residual is magnified by √norm, and one in Bᵀ times the residual by `norm`.
    """
    s, n, rows = matrix.s[:, None], matrix.n, design.tall.shape[0]
    x, step, gradient, left = (
        np.sqrt(squares(each))
        for each in (estimates / s, found.change / s, s * found.gradient, s * (found.gradient - found.image))
    )
    if design.has_entries:
        height, spread = min(rows, misfit_height(n)), math.sqrt(2 * n)  # ‖B·S‖ at most
        in_residual = spread * product_error(matrix.rounding.terms, n, 1 + is_precise)
        in_pieces = 4 * product_error(height, height, 2) if is_precise else (height + 4) * ROUNDOFF
        in_gradient = spread * (in_pieces + (rows / LEAST_HEIGHT * ROUNDOFF) ** 2)  # and in summing those
    else:
        in_residual = in_gradient = matrix.noise()
    misfit = np.sqrt(misfits)
    damped = math.sqrt(design.ridge) * np.sqrt(squares(estimates))
    rounding = math.sqrt(norm) * (in_residual * x + 6 * ROUNDOFF * (misfit + damped)) + norm * in_gradient * misfit
    return np.array([norm * (left + found.hidden + matrix.noise() * step + 4 * ROUNDOFF * gradient), rounding])


def distortion_errors(
    by: Distortion, norm: float, x: np.ndarray, s: np.ndarray, misfits: np.ndarray
) -> tuple[float, float]:
    """What whitening adds to the relative errors of the estimates, and of the covariance before σ² scales it."""
    change = math.sqrt(2) * by.columns  # S leaves B's columns within √2 of unit length
    if not (magnified := change * math.sqrt(norm)) + by.weights < 0.05:
        return math.inf, math.inf
    lengths, misfit = np.sqrt(squares(x / s[:, None])), np.sqrt(misfits)
    moved = change * lengths + by.columns * (misfit + math.sqrt(2 * len(x)) * lengths) + by.weights * misfit
    errors = math.sqrt(norm) * (moved + magnified * misfit) / sizes_of_estimates(x, s, misfits)
    return 1.5 * float(errors.max()), 1.5 * (2 * magnified + by.weights)
