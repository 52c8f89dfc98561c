"""Whether a matrix that could be inverted is singular to the precision of its data.

Rounding gives a zero eigenvalue a random sign. With a negative one the call fails. With a positive one its answer is
right for the stored numbers and means nothing, so the caller must be told.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from dmincos.context import Context
from dmincos.kernels.arrays import squares
from dmincos.operators.base import Operator
from dmincos.operators.column_precision import perturbation_of_gram
from dmincos.operators.precision import SAMPLED, Perturbation
from dmincos.operators.preconditioned import FactorSystem
from dmincos.operators.validation import is_dask, is_linear_operator
from dmincos.problem.posed import DataSensitivity, Problem
from dmincos.solvers.answers import Answer
from dmincos.solvers.diagnosis import Subject, named_singular
from dmincos.solvers.states import HasFactor, State
from dmincos.solvers.work import Need

_ITERATIONS = 3  # of inverse iteration, which find an eigenvalue that stands apart to many digits
_PROBES = 8
_SUSPECT_GRAM = 1e5  # the norm of (BᵀB)⁻¹ below which not even four digits of B could leave it singular
_MOST_FETCHED = 100_000  # entries of a dask B
_NEAR, _FAR = 3, 300  # times the perturbation: a null space is clear if no eigenvalue lies between them


def perturbation_of(problem: Problem, matrix: Operator, context: Context) -> Perturbation:
    """As `Operator.perturbation`, for this form of the problem's matrix."""
    if not problem.gram:
        return matrix.perturbation()
    if is_linear_operator(tall := problem.matrix.source):
        return Perturbation()
    if is_dask(tall):
        (tall,) = context.runner.compute(tall[: min(tall.chunks[0][0], _MOST_FETCHED // problem.n + SAMPLED)])
    return perturbation_of_gram(tall)


def has_clear_null_space(system: FactorSystem, shift: float) -> bool:
    """Whether about as many eigenvalues lie near zero, for this shift, as lie within a hundred times that."""
    root, counts = np.sqrt(system.matrix.diagonal)[:, None], []
    for scale in _NEAR * shift, _FAR * shift:
        if (shifted := system.with_diagonal_shift(scale * system.matrix.diagonal)).failure:
            return False
        block = np.random.default_rng(0).standard_normal((system.n, _PROBES))
        for _ in range(2):
            block = scale * root * shifted.precondition(root * block)
        counts.append(squares(block).mean())
    return bool(counts[1] - counts[0] < 0.4 + 0.1 * math.sqrt(counts[1]))


def _weakest(inverse: Callable[[np.ndarray], np.ndarray], matrix: Operator, shares: Any) -> tuple[float, np.ndarray]:
    """The largest eigenvalue of A⁻¹·diag(shares), from below, and its unit vector; with A scaled to a unit diagonal."""
    root, v = np.sqrt(matrix.diagonal), np.random.default_rng(0).standard_normal(matrix.n)
    with np.errstate(all="ignore"):
        for _ in range(_ITERATIONS):
            v = root * inverse((root * shares * v / np.sqrt(v @ (shares * v)))[:, None])[:, 0]
        return float(np.nan_to_num(np.sqrt(v @ (shares * v)))), v / np.linalg.norm(v)


def _warning(state: State, subject: Subject, perturbation: Perturbation, v: np.ndarray, context: Context) -> str:
    matrix, sizes = state.measured_matrix(), abs(v)
    if state.problem.constraints is not None:
        seen = f"even with its constraints, the matrix is singular to {perturbation.words}, on {subject.listing(sizes)}"
        return f"{seen}. Add a constraint there, or {'use damp= in least squares' if subject.gram else 'a ridge'}"
    is_clear = not isinstance(state, HasFactor) or state.on_factor(
        has_clear_null_space, perturbation.shift, context=context
    )
    if subject.gram:
        return subject.dependence(sizes, perturbation.words, is_clear=is_clear).cause
    return named_singular(matrix, subject, sizes, perturbation, 1, is_clear=is_clear).cause


def data_sensitivity(state: State, answer: Answer[Any], need: Need, context: Context) -> DataSensitivity:
    """What the rounding of the data could do to an answer that has converged. It seldom takes a solve."""
    problem, norm = state.problem, state.inverse_norm_behind(answer, context)
    if not norm or is_linear_operator(problem.matrix.source) or (problem.gram and norm < _SUSPECT_GRAM):
        return DataSensitivity()
    perturbation = perturbation_of(problem, matrix := state.measured_matrix(), context)
    is_coarse = bool(perturbation.shift) and not (perturbation.is_float64 or problem.gram)
    found = (
        DataSensitivity(perturbation.words, perturbation.shift / 2 / matrix.rounding.last_digits)
        if is_coarse
        else DataSensitivity()
    )
    if not norm * perturbation.shift > 1:
        return found
    quiet, v = context.with_own_options(context.options), np.full(problem.n, problem.n**-0.5)
    if inverse := state.rough_inverse(quiet):
        norm, v = _weakest(inverse, matrix, perturbation.shares)
        perturbation = perturbation if problem.gram else matrix.perturbation(v)
    if (change := norm * perturbation.shift / 2) < 1:
        return found._replace(change=change) if is_coarse else found
    cause = _warning(state, Subject.of(problem, context, need), perturbation, v, quiet)
    change = math.sqrt(change) if problem.gram else change
    warning = f"the answer is right for the stored numbers, but their rounding could change it entirely: {cause}"
    return found._replace(
        precision="" if perturbation.is_float64 else perturbation.words, change=change, warning=warning
    )
