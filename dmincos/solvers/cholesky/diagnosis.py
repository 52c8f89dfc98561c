"""Why a factoring failed, found by factoring again with a shifted diagonal."""

from __future__ import annotations

import numpy as np

from dmincos.operators.preconditioned import FactorSystem
from dmincos.solvers.diagnosis import NULL_QUOTIENT, Subject, data_precision, from_witness, named_singular
from dmincos.solvers.plans import Obstacle

_PROBES = 8  # for inverse iteration
_CUT_OFF = 1e25  # times its diagonal entry, which sets an unknown apart from the others


def diagnosed(system: FactorSystem, subject: Subject) -> Obstacle:
    """The matrix's fault. It is singular to some precision if shifting its diagonal by that lets it be factored."""
    matrix = system.matrix
    working = max(NULL_QUOTIENT, 100 * matrix.rounding.last_digits)
    shifts = [(working, "working precision")]
    if subject.gram:  # nothing but rounding can make it indefinite
        shifts += [(working * 100**k, "working precision") for k in (1, 2, 3)]
    elif (coarse := data_precision(matrix))[0] > working:
        shifts.append(coarse)
    for shift, precision in shifts:
        system = system.with_diagonal_shift(shift * matrix.diagonal)
        if not system.failure:
            return _singular(system, subject, shift, precision)
    return _indefinite(system, subject, shift)


def _singular(shifted: FactorSystem, subject: Subject, shift: float, precision: str) -> Obstacle:
    """The fault with its null space, and that space's dimension, from inverse iteration."""
    matrix = shifted.matrix
    root = np.sqrt(matrix.diagonal)[:, None]
    block = np.random.default_rng(0).standard_normal((matrix.n, _PROBES))
    images = [block := shift * root * shifted.precondition(root * block) for _ in range(3)]
    sizes = abs(images[-1]).max(axis=1)
    nullity = min(max(1.0, float(np.square(images[0]).sum()) / _PROBES), matrix.n)
    return named_singular(matrix, subject, sizes, shift, nullity, precision)


def _indefinite(system: FactorSystem, subject: Subject, shift: float) -> Obstacle:
    """The fault with a vector of negative curvature, which the factor up to the failed pivot gives."""
    matrix, pivot, position = system.matrix, 0, system.n
    while system.failure and system.failure.position < position:  # subtrees side by side may fail out of order
        position = system.failure.position
        shifts, later = shift * matrix.diagonal, system.failure.order[position:]
        shifts[later], pivot = _CUT_OFF * matrix.diagonal[later], later[0]
        system = system.with_diagonal_shift(shifts)
    v = np.eye(matrix.n, 1, -pivot) * matrix.s[pivot]
    if not system.failure:
        v -= system.precondition(system.multiply(v))
    quotient = float(np.vdot(v, system.multiply(v)) / np.square(np.sqrt(matrix.diagonal) * v[:, 0]).sum())
    return from_witness(matrix, subject, v[:, 0], quotient)


def weakest_direction(system: FactorSystem, subject: Subject) -> Obstacle:
    """The dependence among B's columns that inverse iteration finds, with a factor that was taken from B."""
    root = np.sqrt(system.matrix.diagonal)[:, None]
    block = np.random.default_rng(0).standard_normal((system.n, _PROBES))
    for _ in range(2):
        block = root * system.precondition(root * block / abs(block).max())
    return subject.dependence(np.nan_to_num(abs(block).max(axis=1), nan=1))
