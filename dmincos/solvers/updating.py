"""The choice that an update of low rank faces: to correct the factor that is kept, or to form the sum and factor it."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np

from dmincos.context import Context
from dmincos.errors import INDEFINITE, SINGULAR, ConvergenceError, InputError
from dmincos.kernels.blas_threads import blas_for
from dmincos.operators.updated import Update
from dmincos.problem.labels import Axis
from dmincos.problem.posed import Problem
from dmincos.problem.updates import formed_problem, updated_problem
from dmincos.solvers.base import Request
from dmincos.solvers.cholesky.state import Factored
from dmincos.solvers.states import HasFactor, State
from dmincos.solvers.updated.factor import UpdatedFactor, Whitened
from dmincos.solvers.updated.state import Updated, base_system
from dmincos.solvers.work import Need, Work

_FEW_ENTRIES = 1e7  # that may always be added to a matrix, to factor it afresh
_FEW_NUMBERS = 1e5  # that corrections may always hold, however small the factor is
_MOST_MAGNIFIED = 1e6  # times the factor's error, beyond which a fresh factor is clearly better than a correction
_PLAINLY_NEGATIVE = 1e-6  # of the core's largest entry
_ALONG_NULL_SPACE = 1e-10  # the cosine from which a column of U changes a null space


def updated(
    before: Problem, kept: State | None, update: Update, names: Axis, context: Context
) -> tuple[Problem, State | None]:
    """The updated problem, with a state that serves it; or with None, if it must be factored afresh."""
    problem = updated_problem(before, update, names)
    correct = partial(_corrected, update, context, problem.constraints is not None)
    if kept and not _changes_null_space(before, kept, update) and (state := kept.updated(problem, correct)):
        return problem, state
    if formed := problem.matrix.local.formed(context.runner.driver_memory() / 2):
        return formed_problem(problem, formed), None
    raise InputError(
        "this update cannot use the factor, and its sum with the matrix does not fit in memory. If it changes a null "
        "space, factorize with that space's rows as constraints, which an update keeps. Else make it smaller"
    )


def _changes_null_space(before: Problem, kept: State, update: Update) -> bool:
    if not isinstance(before.constraints, str) or (null := kept.constraints) is None:
        return False
    return bool((abs(null @ update.rows.T) > _ALONG_NULL_SPACE * (abs(null) @ abs(update.rows.T))).nnz)


def _corrected(update: Update, context: Context, has_constraints: bool, kept: State, problem: Problem) -> State | None:
    """The factor's state with one more correction; or None, if there can be none or a fresh factor is better."""
    matrix: Any = problem.matrix.operator
    inner, earlier = (kept.inner, kept.corrections) if isinstance(kept, Updated) else (kept, ())
    if not isinstance(inner, Factored) or inner.problem.matrix.update:
        return None
    numbers, is_cheap_to_form = matrix.n * len(matrix.update.weights), matrix.new_entries <= _FEW_ENTRIES
    if (is_cheap_to_form or matrix.stays_sparse) and numbers > max(inner.analysis.nonzeros, _FEW_NUMBERS):
        return None
    resumed: Any = inner.resumed(
        Request(inner.problem, Need(Work(0, 1, context.runner.threads), (HasFactor,)), context, ())
    )
    if not resumed or (system := base_system(resumed, context)).is_from_rows:
        return None
    context.runner.require_memory("the update takes", 40 * matrix.n * len(update.weights), "Use fewer columns")
    with np.errstate(all="ignore"), blas_for(len(update.weights)):
        whitened = Whitened.by(UpdatedFactor(system.with_threads(context.runner.threads), earlier), update)
        correction, largest = whitened.correction(), float(abs(whitened.core).max())
    if not (correction and matrix.has_positive_diagonal):
        is_plain = math.isfinite(largest) and np.linalg.eigvalsh(whitened.core)[0] < -_PLAINLY_NEGATIVE * max(
            largest, 1
        )
        if has_constraints or (not is_plain and (is_cheap_to_form or matrix.stays_sparse)):
            return None
        status = INDEFINITE if is_plain else SINGULAR
        raise ConvergenceError(status, None, f"the update takes away too much, and leaves the matrix {status}")
    magnification = math.sqrt(largest) * float(np.linalg.norm(correction.inverse, 2)) ** 2
    if magnification > _MOST_MAGNIFIED and (is_cheap_to_form or matrix.stays_sparse):
        return None
    return Updated(
        problem=problem, matrix=matrix, analysis=inner.analysis, inner=inner, corrections=(*earlier, correction)
    )
