"""The diagonal of the inverse: by selected inversion, by a sweep that keeps only sums, or column by column."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from dmincos.bounds.diagonal import LARGEST_RESIDUAL, bounded_diagonal
from dmincos.bounds.probing import FEW
from dmincos.bounds.sketching import FULL_PRECISION
from dmincos.factors.base import Places
from dmincos.kernels.arrays import unit_columns
from dmincos.operators.base import Operator
from dmincos.queries.base import MARGIN, Query
from dmincos.queries.forms import solved_forms
from dmincos.solvers.answers import Answer, refined
from dmincos.solvers.columns import CONTRACTION, can_refine_columns, is_quickly_refined
from dmincos.solvers.states import Estimates, Selects, Solves, State, Sweeps
from dmincos.solvers.work import Estimable, Need, Products, Work
from dmincos.steps import ColumnSums


class Diagonal(Query[np.ndarray]):
    @property
    def need(self) -> Need:
        gain = MARGIN / math.sqrt(self.rtol)  # the diagonal's error is of second order in the residual
        work = Work(self.problem.n, gain, self.context.runner.threads, selects=True)
        return Need(work, (Selects, Sweeps, Estimates), estimable=Estimable(Products))

    def answer(self, state: State) -> Answer[np.ndarray]:
        n = self.problem.n
        if isinstance(state, Estimates):
            answer = self._filled(state, state.estimated(self.context))
            return replace(answer, numbers=(answer.value,))
        if not isinstance(state, Selects):
            return self._swept(state) if isinstance(state, Sweeps) else Answer(np.zeros(n))
        answer = self._filled(state, state.selected(Places.on_diagonal(np.arange(n)), self.context))
        answer.numbers = (answer.value,)
        if isinstance(state, Solves):
            answer.is_enough &= answer.bound <= FULL_PRECISION or not is_quickly_refined(
                self.problem.matrix.operator, n
            )
            answer.refine = partial(self._from_columns, state)
        return answer

    def _filled(self, state: State, answer: Answer[np.ndarray]) -> Answer[np.ndarray]:
        """The answer with the few entries that the state left to be solved for."""
        missing = np.flatnonzero(np.isnan(answer.value))
        if not (len(missing) and answer.bound < 1 and isinstance(state, Solves)):
            return answer
        solver = state.column_solver(CONTRACTION, self.context)
        solved = solved_forms(solver, unit_columns(self.problem.n, missing), identity_columns=len(missing))
        answer.value[missing], bound = solved.value, max(answer.bound, solved.bound)
        obstacle = answer.obstacle if solver.is_certified else solved.obstacle
        return replace(
            answer, bound=bound, reached=bound, is_enough=bound <= self.rtol, numbers=(answer.value,), obstacle=obstacle
        )

    def _from_columns(self, state: Solves, selected: Answer[np.ndarray]) -> Answer[np.ndarray]:
        """A better answer: by a sweep, if its worst case of rounding can meet `rtol`, and else by refinement."""
        solver = state.column_solver(CONTRACTION, self.context)
        is_met, is_wanted, s = selected.bound <= self.rtol, solver.refines_anyway(self.problem.n), solver.matrix.s
        if not solver.is_certified or (is_met and not is_wanted):
            return replace(selected, obstacle=solver.obstacle(), is_enough=is_met, refine=None)
        largest = np.argsort(selected.value / s / s)[-FEW:]
        if isinstance(state, Sweeps) and not is_wanted and solver.plain_floor(largest) < self.rtol:
            state.announce_columns(self.problem.n, self.context)
            return self._swept(state)
        return self._refined_columns(state, selected)

    def _swept(self, state: Sweeps) -> Answer[np.ndarray]:
        answer = self._filled(state, refined(state.swept_diagonal(self._judge, self.context)))
        can_gain = isinstance(state, Solves) and not answer.obstacle.name
        answer.size, answer.refine = math.inf, partial(self._refined_columns, state) if can_gain else None  # type: ignore[arg-type]
        return answer

    def _refined_columns(self, state: Solves, missed: Answer[np.ndarray]) -> Answer[np.ndarray]:
        """The diagonal from all the identity's columns, refined in extended precision, unless that is too slow."""
        n = self.problem.n
        solver = state.column_solver(math.sqrt(n * self.rtol) / MARGIN, self.context)
        if not can_refine_columns(solver.matrix, n, self.context.runner.threads):
            return replace(missed, refine=None)
        return solved_forms(solver, sp.eye_array(n, format="csc"), identity_columns=n)

    def _judge(self, sums: ColumnSums, matrix: Operator, scale: Any) -> tuple[Answer[np.ndarray], float]:
        """The diagonal as an answer, and the factor by which its residual must still fall.

        See `JudgeOfSweep`. The diagonal of S·A·S has the same relative errors as A's.
        """
        estimate, bound = bounded_diagonal(sums, matrix)
        diagonal, residual = estimate * scale * scale, math.sqrt(sums.ee.sum())
        shortfall = math.sqrt(bound / self.rtol) if math.isfinite(bound) else residual / LARGEST_RESIDUAL
        answer = Answer.within(diagonal, bound, self.rtol, size=residual, numbers=(diagonal,))
        answer.inverse_norm = float((estimate / matrix.s / matrix.s).sum())
        return answer, shortfall
