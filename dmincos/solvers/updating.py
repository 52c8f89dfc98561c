"""The choice that an update of low rank faces: to correct the factor that is kept, or to form the sum and factor it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from dmincos.context import Context
from dmincos.errors import INDEFINITE, SINGULAR, ConvergenceError, InputError
from dmincos.kernels.blas_threads import blas_for
from dmincos.operators.low_rank import Update
from dmincos.operators.preconditioned import FactorSystem
from dmincos.problem.labels import Axis
from dmincos.problem.posed import Problem
from dmincos.problem.updates import formed_problem, updated_problem
from dmincos.solvers.base import Request
from dmincos.solvers.cholesky.state import Factored
from dmincos.solvers.states import HasFactor, State
from dmincos.solvers.updated.factor import Capacitance, UpdatedFactor
from dmincos.solvers.updated.state import Updated, base_system
from dmincos.solvers.work import Need, Work

_FEW_ENTRIES = 1e7  # that may always be added to a matrix, to factor it afresh
_FEW_NUMBERS = 1e5  # that corrections may always hold, however small the factor is
_CALLING = 5000  # numbers that take as long to apply as Python takes for one correction
_MOST_MAGNIFIED = 1e6  # times the factor's error, beyond which a fresh factor is clearly better than a correction
_ALONG_NULL_SPACE = 1e-10  # the |nᵀu| / |n|ᵀ|u| from which a column u changes a null vector n
_BYTES = 40  # for each entry of U, while it is whitened


def updated(
    before: Problem, kept: State | None, update: Update, names: Axis, context: Context
) -> tuple[Problem, State | None]:
    """The updated problem, with a state that serves it; or with None, if it must be factored afresh."""
    problem = updated_problem(before, update, names)
    matrix: Any = problem.matrix.operator
    can_form = matrix.new_entries <= max(_FEW_ENTRIES, matrix.base.product_size, matrix.n * len(matrix.update.weights))
    corrector = _Corrector(update, context, can_form, has_constraints=problem.constraints is not None)
    if kept and not _changes_null_space(before, kept, update) and (state := kept.updated(problem, corrector.corrected)):
        return problem, state
    if formed := matrix.formed(context.runner.driver_memory() / 2):
        return formed_problem(problem, formed), None
    raise InputError(
        "this update cannot use the factor, and its sum with the matrix does not fit in memory. If it changes a null "
        "space, factorize with that space's rows as constraints, which an update keeps. Else make U sparser"
    )


def _changes_null_space(before: Problem, kept: State, update: Update) -> bool:
    if not isinstance(before.constraints, str) or (null := kept.constraints) is None:
        return False
    return bool((abs(null @ update.rows.T) > _ALONG_NULL_SPACE * (abs(null) @ abs(update.rows.T))).nnz)


@dataclass
class _Corrector:
    update: Update
    context: Context
    can_form: bool  # the sum is small or sparse, so that a fresh factor is an option
    has_constraints: bool

    def corrected(self, kept: State, problem: Problem) -> State | None:
        """The factor's state with one more correction; or None, if there can be none or a fresh factor is better."""
        matrix: Any = problem.matrix.operator
        inner, earlier = (kept.inner, kept.corrections) if isinstance(kept, Updated) else (kept, ())
        if not isinstance(inner, Factored) or inner.problem.matrix.update:
            return None
        numbers = matrix.n * len(matrix.update.weights) + _CALLING * len(earlier)
        is_outgrown = self.can_form and numbers > max(inner.analysis.nonzeros, _FEW_NUMBERS)
        if is_outgrown or not (system := self._system_of(inner)):
            return None
        self.context.runner.require_memory("the update takes", _BYTES * matrix.n * len(self.update.weights), "Split it")
        with np.errstate(all="ignore"), blas_for(len(self.update.weights)):
            capacitance = Capacitance.of(UpdatedFactor(system, earlier), self.update)
            if not ((correction := capacitance.correction()) and matrix.has_positive_diagonal):
                self._refuse_unless_worth_forming(is_plain=capacitance.is_plainly_indefinite())
                return None
            factor = UpdatedFactor(system, (*earlier, correction))
            if self.can_form and factor.magnification() > _MOST_MAGNIFIED:
                return None
        analysis, corrections = inner.analysis, factor.corrections
        return Updated(problem=problem, matrix=matrix, analysis=analysis, inner=inner, corrections=corrections)

    def _system_of(self, kept: Factored) -> FactorSystem | None:
        """Its system, for this call; or None if the factor has been lost, or was taken from B itself."""
        threads = self.context.runner.threads
        resumed: Any = kept.resumed(Request(kept.problem, Need(Work(0, 1, threads), (HasFactor,)), self.context, ()))
        system = resumed and base_system(resumed, self.context)
        return system.with_threads(threads) if system and not system.is_from_rows else None

    def _refuse_unless_worth_forming(self, *, is_plain: bool) -> None:
        """A fresh factor can tell better whether the sum is singular, or definite on the constraints' subspace."""
        if self.can_form and (self.has_constraints or not is_plain):
            return
        status = INDEFINITE if is_plain else SINGULAR
        where = ", if only outside the constraints' subspace" * self.has_constraints
        raise ConvergenceError(status, None, f"the update takes away too much, and leaves the matrix {status}{where}")
