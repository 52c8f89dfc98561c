"""Bounds from random probes, where no whole residual exists: how far they can be trusted, and the norm of A⁻¹."""

from __future__ import annotations

import math
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from dmincos.bounds.refinement import Apply, Refinement
from dmincos.kernels.blas_threads import serial_blas
from dmincos.operators.base import Operator
from dmincos.operators.preconditioned import System
from dmincos.steps import Program, column_spans, or_infinite

# With this many Gaussian probes, a matrix's Frobenius norm exceeds their root mean square image by this factor with a
# probability of at most 1e-7: that of a χ² variable being so far below its mean.
CONFIDENCE = {4: 67.0, 8: 10.05, 16: 3.9, 32: 2.4}
FEWEST, FEW, MANY = 4, 8, 32
MOST_CORRECTIONS = 6
_KEPT_PROBES = 2**17  # unknowns
_CLEARLY_CONTRACTS = 0.2


def gaussian_probes(n: int, count: int, *seed: int) -> np.ndarray:
    return np.random.default_rng([*seed, count]).standard_normal((n, count))


def root_mean_square(block: np.ndarray) -> float:
    """The root mean square of the columns' norms, or of a vector's entries."""
    block = np.atleast_2d(block)
    return or_infinite(math.sqrt(np.einsum("ij,ij->", block, block) / block.shape[1]))


def _plainly_measured(matrix: Operator, probes: np.ndarray, x: np.ndarray) -> tuple[float, float, np.ndarray]:
    """The norm, or infinity; the bound on the length of x that it starts from; and the residual."""
    residual, confidence = matrix.multiply(x), CONFIDENCE[probes.shape[1]]
    np.subtract(probes, residual, out=residual)
    length = confidence * _weighted_size(x, 1 / matrix.s)
    left = confidence * _weighted_size(residual, matrix.s) + matrix.noise() * length
    return length / (1 - left) if left < 0.5 else math.inf, length, residual


def _weighted_size(block: np.ndarray, scale: np.ndarray) -> float:
    """The root mean square of the columns, with their rows scaled. A band at a time, which stays in cache."""
    bands = (root_mean_square(block[rows] * scale[rows, None]) for rows in column_spans(len(block), 2**13))
    return math.hypot(*bands)


def measured_norm(matrix: Operator, probes: np.ndarray, x: np.ndarray) -> tuple[float, np.ndarray]:
    """The first try of `probed_norm`, for probes that are divided by S and solved for; and their residual."""
    with np.errstate(all="ignore"):
        return _plainly_measured(matrix, probes, x)[::2]


def probed_norm(matrix: Operator, apply: Apply, seed: int) -> float:
    """A probable bound on ‖(S·A·S)⁻¹‖, or infinity if `apply` is no approximate inverse.

    A⁻¹g = x + A⁻¹r for any x, so the norm is at most c·(‖x‖ + norm·‖r‖) in the mean.
    """
    s = matrix.s[:, None]
    with np.errstate(all="ignore"), serial_blas():
        probes = gaussian_probes(matrix.n, FEW, seed) / s
        norm, length, _ = _plainly_measured(matrix, probes, apply(probes))
        if math.isfinite(norm):
            return norm
        probes, confidence = gaussian_probes(matrix.n, MANY, seed) / s, CONFIDENCE[MANY]
        refined = Refinement(matrix, apply, probes, apply(probes), 1e-2 / length)
        refined.refine_until(lambda: confidence * root_mean_square(refined.remainders) < 0.5, MOST_CORRECTIONS)
        residual = confidence * root_mean_square(refined.remainders)
        return confidence * root_mean_square(refined.x.rounded() / s) / (1 - residual) if residual < 0.75 else math.inf


class ResidualBound(NamedTuple):
    """What one use of M on a few probes shows. The first two are probable bounds."""

    norm: float  # as from `probed_norm`
    residual: float  # on ‖S·(I − A·M)·S⁻¹‖. That matrix is similar to the symmetric D, so this bounds δ too
    square: float  # about ‖I − A·M‖²


@lru_cache(maxsize=4)
def _kept_probes(n: int, *seed: int) -> np.ndarray:
    return gaussian_probes(n, FEW, *seed)


def few_probes(n: int, *seed: int) -> np.ndarray:
    """A few Gaussian probes, which must not be changed.

    A loop keeps them, since drawing them takes as long as solving for them.
    """
    return _kept_probes(n, *seed) if n <= _KEPT_PROBES else gaussian_probes(n, FEW, *seed)


def probe_residual_bound(system: System, seed: int) -> ResidualBound | None:
    """Bounds on ‖I − A·M‖ and on the inverse's norm, from a few probes.

    None unless the system has a kernel for that, and M is plainly an approximate inverse.
    """
    n, matrix = system.n, system.matrix
    if not system.can_fuse:
        return None
    sums = system.fused_probes(few_probes(n, seed))
    vv, _, ee, se, _, sx = (sum(each.tolist()) / FEW for each in sums)
    length = CONFIDENCE[FEW] * math.sqrt(sx)
    residual = CONFIDENCE[FEW] * math.sqrt(se) + matrix.noise() * length
    return ResidualBound(length / (1 - residual), residual, n * ee / vv) if residual < _CLEARLY_CONTRACTS else None


def inverse_norm(system: System, program: Program, seed: int) -> float:
    return probed_norm(system.matrix, partial(system.applied, program), seed)
