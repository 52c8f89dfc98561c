"""Bounds from random probes, where no whole residual exists: how far they can be trusted, and the norm of A⁻¹."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from dmincos.bounds.refining import Apply, Refinement
from dmincos.kernels.blas_threads import serial_blas
from dmincos.operators.base import Operator
from dmincos.operators.system import System
from dmincos.steps import Program

# With this many Gaussian probes, a matrix's Frobenius norm exceeds their root mean square image by this factor with a
# probability of at most 1e-7: that of a χ² variable being so far below its mean.
CONFIDENCE = {8: 10.0, 16: 3.8, 32: 2.4}
FEW, MANY = 8, 32
MOST_CORRECTIONS = 6


def gaussian_probes(n: int, count: int, *seed: int) -> np.ndarray:
    return np.random.default_rng([*seed, count]).standard_normal((n, count))


def root_mean_square(block: np.ndarray) -> float:
    """Of the columns' norms; or of a vector's entries."""
    block = np.atleast_2d(block)
    return float(
        np.nan_to_num(math.sqrt(np.einsum("ij,ij->", block, block) / block.shape[1]), nan=math.inf, posinf=math.inf)
    )


def probed_norm(matrix: Operator, apply: Apply, seed: int) -> float:
    """A probable bound on ‖(S·A·S)⁻¹‖, or infinity if `apply` is no approximate inverse.

    A⁻¹g = x + A⁻¹r for any x, so the norm is at most c·(‖x‖ + norm·‖r‖) in the mean.
    """
    s = matrix.s[:, None]
    with np.errstate(all="ignore"), serial_blas():
        probes = gaussian_probes(matrix.n, FEW, seed) / s
        length = CONFIDENCE[FEW] * root_mean_square((x := apply(probes)) / s)
        residual = CONFIDENCE[FEW] * root_mean_square(s * matrix.residual(probes, x, 0)) + matrix.noise() * length
        if residual < 0.5:
            return length / (1 - residual)
        probes, confidence = gaussian_probes(matrix.n, MANY, seed) / s, CONFIDENCE[MANY]
        refined = Refinement(matrix, apply, probes, apply(probes), 1e-2 / length)
        refined.correct_until(lambda: confidence * root_mean_square(refined.remainders) < 0.5, MOST_CORRECTIONS)
        residual = confidence * root_mean_square(refined.remainders)
        return confidence * root_mean_square(refined.x.rounded() / s) / (1 - residual) if residual < 0.75 else math.inf


def inverse_norm(system: System, program: Program, seed: int) -> float:
    return probed_norm(system.matrix, partial(system.applied, program), seed)
