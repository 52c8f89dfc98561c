"""Why a factoring failed, found by factoring again with a shifted diagonal."""

from __future__ import annotations

import numpy as np

from dmincos.operators.base import WORKING_PRECISION
from dmincos.operators.precision import FLOAT64, Perturbation
from dmincos.operators.preconditioned import FactorSystem
from dmincos.solvers.diagnosis import NULL_QUOTIENT, Subject, from_witness, named_singular
from dmincos.solvers.plans import Obstacle
from dmincos.solvers.sensitivity import has_clear_null_space

_PROBES = 8  # for inverse iteration
_CUT_OFF = 1e25  # times its diagonal entry, which sets an unknown apart from the others


def diagnosed(system: FactorSystem, subject: Subject) -> Obstacle:
    """The matrix's fault. It is singular to some precision if shifting its diagonal by that lets it be factored."""
    matrix = system.matrix
    working = max(NULL_QUOTIENT, WORKING_PRECISION * matrix.rounding.last_digits)
    perturbations = [Perturbation(working, FLOAT64.words)]
    if subject.gram:  # nothing but rounding can make it indefinite
        perturbations += [Perturbation(working * 100**k, FLOAT64.words) for k in (1, 2, 3)]
    elif (coarse := matrix.perturbation()).shift > working:
        perturbations.append(coarse)
    for perturbation in perturbations:
        system = system.with_diagonal_shift(perturbation.shift * matrix.diagonal)
        if not system.failure:
            return _singular(system, subject, perturbation)
    return _indefinite(system, subject, perturbation.shift)


def _singular(shifted: FactorSystem, subject: Subject, perturbation: Perturbation) -> Obstacle:
    """The fault with its null space, and that space's dimension, from inverse iteration."""
    matrix = shifted.matrix
    root = np.sqrt(matrix.diagonal)[:, None]
    block = np.random.default_rng(0).standard_normal((matrix.n, _PROBES))
    images = [block := perturbation.shift * root * shifted.precondition(root * block) for _ in range(3)]
    sizes = abs(images[-1]).max(axis=1)
    nullity = min(max(1.0, float(np.square(images[0]).sum()) / _PROBES), matrix.n)
    is_clear = not (subject.takes_constraints and subject.may_factor) or has_clear_null_space(
        shifted, perturbation.shift
    )
    return named_singular(matrix, subject, sizes, perturbation, nullity, is_clear=is_clear)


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
