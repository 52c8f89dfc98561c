"""Whether a matrix that could be inverted is singular to the precision of its data.

Rounding gives a zero eigenvalue a random sign. With a negative one the call fails. With a positive one its answer is
right for the stored numbers and means nothing, so the caller must be told.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from dmincos.context import Context
from dmincos.kernels.arrays import squares
from dmincos.operators.base import Operator
from dmincos.operators.precision import FLOAT64, Blur, precisions_of, sample_of
from dmincos.operators.preconditioned import FactorSystem
from dmincos.operators.validation import is_dask, is_linear_operator
from dmincos.problem.posed import DataSensitivity, Problem
from dmincos.solvers.answers import Answer
from dmincos.solvers.diagnosis import Subject, named_singular
from dmincos.solvers.states import HasFactor, State
from dmincos.solvers.work import Need
from dmincos.steps import ROUNDOFF

_ITERATIONS = 3  # of inverse iteration, which find an eigenvalue that stands apart to many digits
_PROBES = 8
_SUSPECT_GRAM = 1e5  # the norm of (BᵀB)⁻¹ below which not even four digits of B could leave it singular
_NEAR, _FAR = 3, 300  # times the blur: a null space is clear if no eigenvalue lies between them


def _entries_of(tall: Any, context: Context) -> np.ndarray:
    block = context.runner.compute(tall.blocks[0, 0])[0] if is_dask(tall) else tall
    if sp.issparse(block):
        return sample_of(block.data if block.format in ("csr", "csc", "coo") else block.tocoo().data)
    return np.asarray(block)[:: max(1, len(block) // 16)][:, :: max(1, block.shape[1] // 16)].ravel()


def blur_of(problem: Problem, matrix: Operator, context: Context, direction: np.ndarray | None = None) -> Blur:
    """As `Operator.blur`, for this form of the problem's matrix. That of BᵀB is the square of B's own."""
    if not problem.gram:
        return matrix.blur(direction)
    if is_linear_operator(problem.matrix.source):
        return Blur()
    sample, width = _entries_of(problem.matrix.source, context).astype(float), matrix.rounding.last_digits / ROUNDOFF
    found = [Blur()]
    for precision in precisions_of(sample, is_dense=False):
        if precision != FLOAT64:
            usual = np.median(abs(sample[sample != np.rint(sample)]))
            found.append(Blur(float(width * (precision.relative + precision.absolute / usual) ** 2), precision.words))
    return max(found)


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
    return bool(counts[1] - counts[0] < 0.5 + 0.1 * counts[1])


def _weakest(apply: Callable[[np.ndarray], np.ndarray], matrix: Operator) -> tuple[float, np.ndarray]:
    """The largest eigenvalue of the inverse for a unit diagonal, from below, and its unit vector."""
    root, v = np.sqrt(matrix.diagonal)[:, None], np.random.default_rng(0).standard_normal((matrix.n, 1))
    with np.errstate(all="ignore"):
        for _ in range(_ITERATIONS):
            v = root * apply(root * (v / np.linalg.norm(v)))
        return float(np.nan_to_num(norm := np.linalg.norm(v))), v[:, 0] / norm


def _warning(state: State, subject: Subject, blur: Blur, v: np.ndarray, context: Context) -> str:
    matrix, sizes = state.measured_matrix(), abs(v)
    if state.problem.constraints is not None:
        seen = f"even with its constraints, the matrix is singular to {blur.words}, on {subject.listing(sizes)}"
        return f"{seen}. Add a constraint there, or {'use damp= in least squares' if subject.gram else 'a ridge'}"
    is_clear = not isinstance(state, HasFactor) or state.on_factor(has_clear_null_space, blur.shift, context=context)
    if subject.gram:
        return subject.dependence(sizes, blur.words, is_clear=is_clear).cause
    return named_singular(matrix, subject, sizes, blur, 1, is_clear=is_clear).cause


def data_sensitivity(state: State, answer: Answer[Any], need: Need, context: Context) -> DataSensitivity:
    """What the rounding of the data could do to an answer that has converged. It seldom takes a solve."""
    problem, norm = state.problem, state.inverse_norm_behind(answer, context)
    if not norm or is_linear_operator(problem.matrix.source) or (problem.gram and norm < _SUSPECT_GRAM):
        return DataSensitivity()
    blur = blur_of(problem, matrix := state.measured_matrix(), context)
    is_coarse = bool(blur.shift) and not (blur.is_float64 or problem.gram)
    found = (
        DataSensitivity(blur.words, blur.shift / 2 / matrix.rounding.last_digits) if is_coarse else DataSensitivity()
    )
    if not norm * blur.shift > 1:
        return found
    quiet, v = context.with_own_options(context.options), np.full(problem.n, problem.n**-0.5)
    if inverse := state.rough_inverse(quiet):
        norm, v = _weakest(inverse, matrix)
        blur = blur_of(problem, matrix, context, v)
    if (change := norm * blur.shift / 2) < 1:
        return found._replace(change=change) if is_coarse else found
    cause = _warning(state, Subject.of(problem, context, need), blur, v, quiet)
    change = math.sqrt(change) if problem.gram else change
    warning = f"the answer is right for the stored numbers, but their rounding could change it entirely: {cause}"
    return found._replace(precision="" if blur.is_float64 else blur.words, change=change, warning=warning)
