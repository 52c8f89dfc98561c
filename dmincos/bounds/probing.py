"""Bounds from random probes, where no whole residual exists: on ‖A⁻¹‖, on a factor's deviation, and what follows."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from dmincos.kernels.blas_threads import serial_blas
from dmincos.operators.base import ROUNDOFF
from dmincos.operators.factored import LocalFactorSystem
from dmincos.operators.system import System
from dmincos.steps import Program

Product = Callable[[np.ndarray], np.ndarray]

# With this many Gaussian probes, a matrix's norm exceeds their root mean square image by this factor with a
# probability of at most 1e-7: that of a χ² variable being so far below its mean.
CONFIDENCE = {8: 10.0, 32: 2.4}
_SAMPLES = 8
_SAFETY = 10  # on the rounding that the checks of the recurrence show


def root_mean_square(block: np.ndarray) -> float:
    return float(np.nan_to_num(math.sqrt(np.einsum("ij,ij->", block, block) / block.shape[1]), nan=math.inf))


def inverse_norm(system: System, program: Program, seed: int) -> float:
    """A probable bound on ‖(S·A·S)⁻¹‖₂ ≤ ‖X‖ / (1 − ‖E‖), or infinity if the program is no approximate inverse."""
    s = system.matrix.s[:, None]
    for count, confidence in CONFIDENCE.items():
        probes = np.random.default_rng([seed, count]).standard_normal((system.n, count)) / s
        with np.errstate(all="ignore"), serial_blas():
            x = system.solve(program, probes)
            residual = confidence * root_mean_square(s * (probes - system.multiply(x)))
            if residual < 0.5:
                return confidence * root_mean_square(x / s) / (1 - residual)
    return math.inf


def deviation(system: LocalFactorSystem, exact: Product | None, seed: int, count: int) -> float:
    """A probable bound on δ = ‖I − K·A·Kᵀ‖, in the Frobenius norm and so in the 2-norm.

    For BᵀB, `exact` multiplies by B and Bᵀ. Without it, the rounding of the entries is allowed for.
    """
    probes = np.random.default_rng([seed, count]).standard_normal((system.n, count))
    with np.errstate(all="ignore"):
        x = system.factor.half_transposed(probes)
        measured = root_mean_square(probes - system.factor.half((exact or system.multiply)(x)))
        error = 0 if exact else system.matrix.entry_error
        trace = (CONFIDENCE[count] * root_mean_square(x / system.matrix.s[:, None])) ** 2 if error else 0
    return CONFIDENCE[count] * measured + error * trace


def _recurrence_error(system: LocalFactorSystem, diagonal: np.ndarray, defects: np.ndarray) -> float:
    """Relative to the diagonal: from diag(A·Z) = 1 in every row, and from solves for the worst and other entries."""
    scaled = diagonal / system.matrix.s / system.matrix.s
    relative, count = abs(defects) / scaled, min(_SAMPLES, system.n)
    others = np.random.default_rng(0).integers(0, system.n, count)
    sampled = np.append([np.argmax(relative), np.argmax(scaled)], others)[:count]
    columns = np.zeros((system.n, count))
    columns[sampled, range(count)] = 1
    halves = system.factor.half(columns)
    discrepancy = abs(np.einsum("ij,ij->j", halves, halves) / diagonal[sampled] - 1).max()
    return float(np.nan_to_num(_SAFETY * (discrepancy + relative.max() + 4 * ROUNDOFF), nan=math.inf))


def selection_bound(
    system: LocalFactorSystem, diagonal: np.ndarray, defects: np.ndarray, exact: Product | None, seed: int, rtol: float
) -> float:
    """On the error of selected entries, relative to √(ZᵢᵢZⱼⱼ). More probes are used only if few miss `rtol`."""
    with np.errstate(all="ignore"):
        rounding = _recurrence_error(system, diagonal, defects)
    for count in CONFIDENCE:
        delta = deviation(system, exact, seed, count)
        bound = (delta + rounding) / (1 - 2 * delta) if delta < 0.25 else math.inf
        if bound <= rtol:
            break
    return bound


def logdet_bound(logdet: float, diagonal: np.ndarray, delta: float) -> float:
    """log det A − log det M⁻¹ = log det(I − D), whose eigenvalues sum to at most √n·δ, for δ = ‖D‖."""
    summing = 64 * ROUNDOFF * float(abs(np.log(diagonal)).sum() + abs(logdet) + len(diagonal))
    return math.sqrt(len(diagonal)) * delta / (1 - delta) + summing if delta < 1 else math.inf


def bounded_logdet(system: LocalFactorSystem, exact: Product | None, seed: int) -> tuple[float, float]:
    deltas = (deviation(system, exact, seed, count) for count in CONFIDENCE)
    delta = next((each for each in deltas if each < 1), math.inf)
    return system.factor.logdet, logdet_bound(system.factor.logdet, system.matrix.diagonal, delta)
