"""Chosen entries of the inverse: by selected inversion where that can vouch for them, and else from their columns."""

from __future__ import annotations

import math
import operator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dmincos.bounds.columns import Sensitivity, Solved, entry_factors
from dmincos.bounds.probing import FEW
from dmincos.caching import cached_property
from dmincos.context import Context
from dmincos.factors.base import Places
from dmincos.kernels.arrays import unit_columns
from dmincos.problem.labels import Axis
from dmincos.problem.posed import Problem
from dmincos.problem.requests import index_for, pattern_for
from dmincos.queries.base import MARGIN, Query
from dmincos.solvers.answers import Answer, refined
from dmincos.solvers.base import iterates_on_arrays
from dmincos.solvers.columns import ColumnSolver, can_refine_columns
from dmincos.solvers.states import Estimates, Selects, Solves, State
from dmincos.solvers.work import Estimable, Need, Products, Work
from dmincos.steps import ROUNDOFF

_AIMS = 0.25, 1e-6  # of `rtol`. Each block knows only its own columns' factors, so the first may fall short
_FEWEST_SELECTED = 256  # unknowns. Fewer columns are solved for more quickly than selected inversion runs

Wanted = tuple[np.ndarray, np.ndarray, np.ndarray]  # a block's columns of the identity; each entry's row and lane


def _judge(aim: float, by: Sensitivity, block: Solved, wanted: Wanted) -> tuple[Any, np.ndarray]:
    own, rows, lanes = wanted
    factors = entry_factors(block, own, by)
    return (block.x[rows, lanes] * block.sizes[lanes], factors), np.array([factors[0] * factors[1] / aim])


class Entries(Query[Any]):
    """The values at `rows` and `columns`, which are exactly symmetric if A is."""

    def __init__(
        self, problem: Problem, context: Context, rows: np.ndarray, columns: np.ndarray, *, may_select: bool
    ) -> None:
        super().__init__(problem, context)
        if not problem.matrix.operator.skew:
            rows, columns = np.maximum(rows, columns), np.minimum(rows, columns)
        is_needed = np.zeros(problem.n, bool)
        is_needed[rows] = is_needed[columns] = True
        self.rows, self.columns, self.count, self._is_needed = rows, columns, int(is_needed.sum()), is_needed
        self.selects = may_select and self.count > min(_FEWEST_SELECTED, problem.n / 2)

    @property
    def need(self) -> Need:
        work = Work(self.count, MARGIN / self.rtol, self.context.runner.threads, selects=self.selects)
        if not self.selects:
            has_no_factor = iterates_on_arrays(self.problem, self.context)
            return Need(work._replace(has_given_columns=has_no_factor), (Selects, Solves))
        return Need(work, (Selects, Solves, Estimates), estimable=Estimable(lambda: self._products[0]))

    @cached_property
    def _products(self) -> tuple[Products, np.ndarray]:
        """The variances and the distinct covariances that are needed, and each entry's place among them."""
        n, numbers = self.problem.n, np.cumsum(self._is_needed) - 1
        places, is_pair = numbers[self.rows], self.rows != self.columns
        keys, found = np.unique(places[is_pair] * n + numbers[self.columns[is_pair]], return_inverse=True)
        places[is_pair] = self.count + found
        rows = None if self.count == n else unit_columns(n, np.flatnonzero(self._is_needed)).T
        return Products(rows, np.array(np.divmod(keys, n))), places

    def _estimated(self, state: Estimates) -> Answer[np.ndarray]:
        answer, (_, places) = state.estimated(self.context), self._products
        standard_error = None if answer.standard_error is None else answer.standard_error[places]
        answer = replace(answer, value=answer.value[places])
        if np.isnan(answer.value).any() and isinstance(state, Solves):
            answer = refined(self._from_columns(state, answer))
        return replace(answer, numbers=(answer.value,), standard_error=standard_error)

    def answer(self, state: State) -> Answer[np.ndarray]:
        if isinstance(state, Estimates):
            return self._estimated(state)
        if isinstance(state, Solves) and not (self.selects and isinstance(state, Selects)):
            return self._from_columns(state, Answer(np.zeros(len(self.rows))))
        if not isinstance(state, Selects):
            return Answer(np.zeros(len(self.rows)))
        answer = state.selected(Places(self.rows, self.columns), self.context)
        answer.numbers = (answer.value,)
        if np.isnan(answer.value).any():
            answer.reached, answer.is_enough = math.inf, False
        answer.refine = partial(self._from_columns, state) if isinstance(state, Solves) else None
        return answer

    def _from_columns(self, state: Solves, selected: Answer[np.ndarray]) -> Answer[np.ndarray]:
        solver = state.column_solver(self.rtol * math.sqrt(self.problem.n) / MARGIN, self.context)
        if not solver.is_certified:
            return solver.unsolved(np.zeros(len(self.rows)))
        is_sound = selected.bound <= self.rtol
        if selected.reached < 1 and not can_refine_columns(solver.matrix, self.count, solver.sweep.runner.threads):
            largest = self.rows[np.argsort(abs(selected.value) / solver.matrix.s[self.rows] ** 2)[-FEW:]]
            if solver.plain_floor(largest) > self.rtol:
                return replace(selected, refine=None)
        known = selected.value if is_sound else np.full(len(self.rows), np.nan)
        if self.selects:
            missing = np.isnan(known)
            state.announce_columns(len(np.union1d(self.rows[missing], self.columns[missing])), self.context)
        return self._solved(solver, known, selected.bound if is_sound else 0.0, _AIMS)

    def _solved(
        self, solver: ColumnSolver, known: np.ndarray, least: float, aims: tuple[float, ...]
    ) -> Answer[np.ndarray]:
        """Solve for the entries that are NaN in `known`. The others have the bound `least`."""
        missing, values = np.flatnonzero(np.isnan(known)), known.copy()
        missing = missing[np.argsort(self.columns[missing], kind="stable")]
        judge = partial(_judge, aims[0] * self.rtol, solver.sensitivity)
        blocks = self._blocks(solver, self.rows[missing], self.columns[missing])
        outcome = solver.solve(blocks, judge, identity_columns=self.count)
        found, factors = zip(*solver.sweep.runner.picked(outcome.held, operator.itemgetter(0)))
        values[missing] = np.concatenate(found)
        bound = float(np.nan_to_num(np.max(factors, axis=0).prod(), nan=math.inf, posinf=math.inf)) + 2 * ROUNDOFF
        answer = Answer.within(values, max(least, bound), self.rtol, numbers=(values,))
        if outcome.shortfall <= 1 and aims[1:]:
            answer.refine = lambda _: self._solved(solver, known, least, aims[1:])
        return solver.described(answer, outcome, identity_columns=self.count)

    def _blocks(self, solver: ColumnSolver, rows: np.ndarray, columns: np.ndarray) -> list[tuple[Any, Wanted]]:
        """The blocks of the identity to solve for, given entries in the order of their columns."""
        needed, blocks = np.union1d(rows, columns), []
        lanes = needed.searchsorted(columns)
        for span in solver.spans(len(needed)):
            own, mine = needed[span], slice(*lanes.searchsorted([span.start, span.stop]))
            blocks.append((unit_columns(self.problem.n, own), (own, rows[mine], lanes[mine] - span.start)))
        return blocks


class OnPattern(Entries):
    def __init__(self, problem: Problem, context: Context, pattern: Any) -> None:
        self.pattern = problem.matrix.pattern(context.runner) if pattern is None else pattern_for(problem, pattern)
        super().__init__(problem, context, self.pattern.rows.astype(np.int64), self.pattern.columns, may_select=True)

    def completed(self, answer: Answer[Any]) -> Answer[Any]:
        answer.value = self.pattern.filled(answer.value).copy()  # the pattern may be a factorisation's own
        if answer.standard_error is not None:
            answer.standard_error = self.pattern.filled(answer.standard_error).copy()
        return answer


class Submatrix(Entries):
    def __init__(self, problem: Problem, context: Context, index: Any) -> None:
        self.chosen = chosen = index_for(problem, index)
        self.size = size = len(chosen)
        advice = "Use inverse with out="
        context.runner.require_memory(f"the {size} × {size} block needs about", 80 * size * size, advice)
        super().__init__(problem, context, np.repeat(chosen, size), np.tile(chosen, size), may_select=False)

    @property
    def axes(self) -> tuple[Axis, Axis]:
        return (chosen := self.problem.labels.shown.taken(self.chosen)), chosen

    def completed(self, answer: Answer[Any]) -> Answer[Any]:
        answer.value = answer.value.reshape(self.size, self.size)
        return answer
