"""The diagonal of the inverse: by selection, by a sweep that keeps a few numbers per column, or column by column."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from dmincos.bounds.diagonal import bounded_diagonal
from dmincos.bounds.probing import FEW
from dmincos.bounds.sketching import FULL_PRECISION
from dmincos.kernels.arrays import unit_columns
from dmincos.operators.base import Operator
from dmincos.parts.base import Part
from dmincos.parts.forms import solved_forms
from dmincos.planners.costs import Work, can_correct_columns, is_quickly_corrected
from dmincos.planners.pilots import LARGEST_RESIDUAL
from dmincos.routes.answers import Answer, corrected
from dmincos.routes.base import Route, Selects, Solves, Sweeps
from dmincos.routes.choosing import Need
from dmincos.routes.solving import CONTRACTION
from dmincos.steps import ColumnSums


class Diagonal(Part[np.ndarray]):
    @property
    def need(self) -> Need:
        return Need(Work(self.problem.n, 30 / math.sqrt(self.rtol), self.problem.runner.threads, selects=True))

    def answer(self, route: Route) -> Answer[np.ndarray]:
        if not isinstance(route, Selects):
            return self._swept(route) if isinstance(route, Sweeps) else Answer(np.zeros(self.problem.n))
        answer = self._filled(route, route.selected(everything := np.arange(self.problem.n), everything))
        answer.numbers = (answer.value,)
        if isinstance(route, Solves):
            answer.is_enough &= answer.bound <= FULL_PRECISION or not is_quickly_corrected(
                self.problem.matrix, len(everything)
            )
            answer.again = partial(self._from_columns, route)
        return answer

    def _filled(self, route: Route, answer: Answer[np.ndarray]) -> Answer[np.ndarray]:
        """With the few entries that the route left to be solved for."""
        missing = np.flatnonzero(np.isnan(answer.value))
        if not (len(missing) and answer.bound < 1 and isinstance(route, Solves)):
            return answer
        units = unit_columns(self.problem.n, missing)
        solved = solved_forms(route.solver(CONTRACTION), units, self.rtol, entries=len(missing))
        answer.value[missing], bound = solved.value, max(answer.bound, solved.bound)
        return replace(answer, bound=bound, reached=bound, is_enough=bound <= self.rtol, numbers=(answer.value,))

    def _from_columns(self, route: Solves, selected: Answer[np.ndarray]) -> Answer[np.ndarray]:
        """By a sweep, if its worst case of rounding can meet `rtol`, and else with precise residuals."""
        solver = route.solver(CONTRACTION)
        is_met, is_wanted, s = selected.bound <= self.rtol, solver.corrects_anyway(self.problem.n), solver.matrix.s
        if not solver.is_vouched_for or (is_met and not is_wanted):
            return replace(selected, obstacle=solver.obstacle, is_enough=is_met, again=None)
        largest = np.argsort(selected.value / s / s)[-FEW:]
        if isinstance(route, Sweeps) and not is_wanted and solver.plain_floor(largest) < self.rtol:
            route.expect_columns(self.problem.n)
            return self._swept(route)
        return self._precise(route, selected)

    def _swept(self, route: Sweeps) -> Answer[np.ndarray]:
        answer = self._filled(route, corrected(route.sweep_sums(self._judge)))
        answer.size = math.inf
        answer.again = partial(self._precise, route) if isinstance(route, Solves) and not answer.obstacle.name else None
        return answer

    def _precise(self, route: Solves, missed: Answer[np.ndarray]) -> Answer[np.ndarray]:
        n, solver = self.problem.n, route.solver(math.sqrt(self.problem.n * self.rtol) / 30)
        if not can_correct_columns(solver.matrix, n, self.problem.runner.threads):
            return replace(missed, again=None)
        return solved_forms(solver, sp.eye_array(n, format="csc"), self.rtol, entries=n)

    def _judge(self, sums: ColumnSums, matrix: Operator, scale: Any) -> tuple[Answer[np.ndarray], float]:
        """The diagonal of S·A·S has the same relative errors."""
        estimate, bound = bounded_diagonal(sums, matrix)
        diagonal, residual = estimate * scale * scale, math.sqrt(sums.ee.sum())
        shortfall = math.sqrt(bound / self.rtol) if math.isfinite(bound) else residual / LARGEST_RESIDUAL
        return Answer.within(diagonal, bound, self.rtol, size=residual, numbers=(diagonal,)), shortfall
