"""Entries of the inverse from the factor alone, with a bound from probes, since no residual matrix exists."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from dmincos.operators.base import ROUNDOFF
from dmincos.operators.factored import LocalFactorSystem
from dmincos.routes.costs import Work

# With this many Gaussian probes, a matrix's norm exceeds their root mean square image by this factor with a
# probability of at most 1e-7: that of a χ² variable being so far below its mean.
CONFIDENCE = {8: 10.0, 32: 2.4}
_SAMPLES = 8
_SAFETY = 10  # on the rounding that the checks of the recurrence show


def root_mean_square(block: np.ndarray) -> float:
    return float(np.nan_to_num(math.sqrt(np.einsum("ij,ij->", block, block) / block.shape[1]), nan=math.inf))


def deviation(
    system: LocalFactorSystem, exact: Callable[[np.ndarray], np.ndarray] | None, seed: int, count: int
) -> float:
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


def selected_entries(
    system: LocalFactorSystem, rows: np.ndarray, columns: np.ndarray, exact: Any, seed: int, rtol: float, room: float
) -> tuple[np.ndarray, float]:
    """The entries, with NaN for those that are cheaper to solve for; and a bound relative to √(ZᵢᵢZⱼⱼ)."""
    if system.failure:
        return np.full(len(rows), np.nan), math.inf
    values, diagonal, defects = system.factor.selected(rows, columns)
    if (missing := np.isnan(values)).any():
        extra = rows[missing], columns[missing]
        wider = system.matrix.recipe(extra)  # type: ignore[attr-defined]
        solving = len(np.union1d(*extra)) * 3 * system.recipe.column_seconds / system.threads
        if Work(0, 0, system.threads, True).with_factor(wider) < solving and 2 * wider.nbytes < room:
            system = type(system)(system.matrix, wider, system.threads)
            if system.failure:
                return values, math.inf
            values, diagonal, defects = system.factor.selected(rows, columns)
    with np.errstate(all="ignore"):
        rounding = _recurrence_error(system, diagonal, defects)
    for count in CONFIDENCE:
        delta = deviation(system, exact, seed, count)
        bound = (delta + rounding) / (1 - 2 * delta) if delta < 0.25 else math.inf
        if bound <= rtol:
            break
    return values, bound
