"""The estimated time of the iteration: the cost of a step, and a pilot that counts the steps."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np

from dmincos.factors.base import SECONDS_PER_FLOP
from dmincos.kernels.blas_threads import serial_blas
from dmincos.operators.base import Operator
from dmincos.operators.local import DENSE_ABOVE
from dmincos.solvers.diagnosis import NULL_QUOTIENT
from dmincos.solvers.work import Work

LONGEST_PILOT = 3000  # steps. Beyond these, a factor that fits always wins
LONGEST_TILED_PILOT = 300  # likewise for a matrix in tiles, where each step of the pilot is a graph

PRECONDITIONED_STEPS = 200  # compiled steps that take as long as a run with a good M of the caller's

_FEWEST_STEPS = 4  # that are worth planning for: a small factor that is cheaper than these needs no pilot
_SMALL_FACTOR = 0.05  # seconds
_BRIEF_PILOT = 1e9  # dense entries read, up to which waking BLAS's threads does not pay

_CLEARLY_NEGATIVE = -1e-4  # a Rayleigh quotient that the precision of the data cannot explain


def exact_seconds(work: Work, matrix: Operator, steps: float) -> float:
    """The time with exact traces, where a step takes three products and some passes over the iterate."""
    nonzeros = matrix.product_size
    return steps * work.shared(6 * SECONDS_PER_FLOP * nonzeros + 4e-9 * matrix.n)


def tiled_seconds(work: Work, matrix: Any, steps: float) -> float:
    """The time for a `TiledOperator`, where a step takes three products and some forty passes over the iterate."""
    dense_tiles = 2 * SECONDS_PER_FLOP * np.count_nonzero(matrix.counts) * matrix.chunks[0] ** 2
    product = 5e-10 * matrix.counts.sum() if matrix.is_sparse else dense_tiles
    return steps * work.shared(3 * product + 6e-8 * matrix.n)


def sampled_seconds(work: Work, matrix: Operator, steps: float) -> float:
    """The time with sampled traces: to plan the steps on probes, and to replay them on the columns."""
    n, nonzeros = matrix.n, matrix.product_size
    if nonzeros > DENSE_ABOVE * n * n:  # the first step needs no product, but planning reads A thrice a step
        return (steps - 1) * work.shared(2 * SECONDS_PER_FLOP * nonzeros) + steps * (2e-4 + 4e-9 * nonzeros)
    # The caller's columns are made dense and measured, which a solver that selects their forms is spared.
    fixed = 0.01 + 4e-8 * nonzeros + work.shared(6e-8 * n) * (work.selects and work.has_given_columns)
    return fixed + steps * (work.shared(2.2e-11 * nonzeros + 1e-10 * n) + 1e-4 + 6e-9 * nonzeros)


def affordable_steps(seconds_for: Callable[[float], float], seconds: float) -> int:
    """How many steps take that long; or none, if too few to be worth a pilot."""
    fixed = seconds_for(0)
    steps = max(0, int((seconds - fixed) / (seconds_for(1) - fixed)))
    return steps if steps >= _FEWEST_STEPS or seconds > _SMALL_FACTOR else 0


class Pilot(NamedTuple):
    steps: float  # infinite if over the limit
    witness: np.ndarray | None = None  # a vector v for which vᵀAv is negative, or zero to rounding
    quotient: float = math.nan  # its vᵀAv / vᵀdiag(A)v


def counting_pilot(matrix: Operator, gain: float, limit: int) -> Pilot:
    """The steps that divide one probe's residual by `gain`, by conjugate gradients, which no method beats by much.

    It compiles nothing, and takes one product a step where the methods' own loop takes three.
    """
    is_brief = matrix.is_dense and limit * matrix.n**2 < _BRIEF_PILOT
    with serial_blas() if is_brief else nullcontext():  # idle threads would spin on into the factoring
        return _conjugate_gradients(matrix, gain, limit)


def _dot(left: np.ndarray, right: np.ndarray) -> float:
    return float(np.einsum("ij,ij->", left, right))  # not BLAS, whose threads would spin on into the sweep


def _conjugate_gradients(matrix: Operator, gain: float, limit: int) -> Pilot:
    m = matrix.diagonal_m("jacobi")[:, None]
    residual = np.random.default_rng(0).standard_normal((matrix.n, 1)) / np.sqrt(m)
    direction = m * residual
    first = size = _dot(residual, direction)
    is_definite = True
    for count in range(1, limit + 1):
        image = matrix.multiply(direction)
        quotient = (curvature := _dot(direction, image)) / _dot(direction, direction / m)
        if abs(quotient) < NULL_QUOTIENT or quotient < _CLEARLY_NEGATIVE:
            return Pilot(math.inf, direction[:, 0], quotient)
        is_definite &= curvature > 0
        residual -= size / curvature * image
        previous, size = size, _dot(residual, scaled := m * residual)
        if not size * gain * gain > first:
            return Pilot(count if is_definite else math.inf)
        direction = scaled + size / previous * direction
    return Pilot(math.inf)
