"""The diagonal of C·A⁻¹·Cᵀ: a quadratic form for each row of C."""

from __future__ import annotations

import logging
import math
import operator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from dmincos.bounds.columns import Sensitivity, Solved, bounded_forms, underflow
from dmincos.bounds.factors import form_errors
from dmincos.context import Context
from dmincos.factors.base import Places
from dmincos.factors.dense import NOTHING_COMPILED
from dmincos.factors.pattern import Pattern
from dmincos.kernels.arrays import column_sizes
from dmincos.operators.preconditioned import CertifiedSystem
from dmincos.operators.validation import is_dask, to_dense
from dmincos.problem.labels import Axis, axes_of
from dmincos.problem.posed import Problem
from dmincos.problem.requests import columns_for
from dmincos.queries.base import MARGIN, Query
from dmincos.runners.base import Held, Runner
from dmincos.solvers.answers import Answer
from dmincos.solvers.columns import ColumnSolver
from dmincos.solvers.states import Estimates, Selects, Solves, SolvesDirectly, State
from dmincos.solvers.sweep import ColumnTasks, blocks_of
from dmincos.solvers.work import Estimable, Need, Products, Work
from dmincos.steps import Program, column_spans

logger = logging.getLogger("dmincos")

_FEWEST_ROWS = 256  # fewer are solved for more quickly than selected inversion runs
_ROUGHEST = 0.1  # relative error, up to which the bounds on a form's terms hold
_ROOT_MARGIN = 1.2  # by which the root of a selected variance, even one that rough, is raised to an upper bound
_PAIR_BYTES = 200  # for each entry that is selected, with the wider pattern that it may need
_ENTRIES_A_PAIR = 4  # of a column that is solved for, which take as long as one that is selected
_FEW_PAIRS = 400  # of entries in a row. Summing over more than these, and than n, takes longer than a solve
_FEWEST_UNMEASURED = 64  # forms. The residuals of fewer take no longer than measuring the factor does
_WIDEST = 256  # columns of a block

Kept = tuple[np.ndarray, float]  # a block's forms, and their largest relative error


def _judge(rtol: float, by: Sensitivity, block: Solved, _: None) -> tuple[Kept, np.ndarray]:
    forms, errors = bounded_forms(block, by)
    return _kept(forms, errors, block.v), errors / rtol


def _kept(forms: np.ndarray, errors: Any, v: np.ndarray) -> Kept:
    """The block's figures, with NaN for any form that has underflowed."""
    lost = underflow(abs(forms), v.any(axis=0), 1)
    return np.where(lost < 1, forms, np.nan), float(np.max(errors + np.where(lost < 1, lost, 0)))


def _directly(system: CertifiedSystem, v: np.ndarray) -> Kept:
    return _kept(*system.forms(v), v)


def _gathered(runner: Runner, held: Held, rtol: float) -> Answer[np.ndarray]:
    blocks, errors = zip(*runner.picked(held, operator.itemgetter(0)))
    forms = np.concatenate(blocks)
    return Answer.within(forms, float(np.max(errors)), rtol, numbers=(forms,), iterations=1)


def solved_forms(solver: ColumnSolver, columns: Any, *, identity_columns: int = 0) -> Answer[np.ndarray]:
    """Each column's vᵀA⁻¹v. `identity_columns` counts them, if they are such."""
    if not solver.is_certified:
        return solver.unsolved(np.zeros(columns.shape[1]))
    logger.debug("solving for %d form(s)", columns.shape[1])
    rtol, (blocks, inputs) = solver.context.rtol, blocks_of(columns, solver.spans(columns.shape[1]))
    outcome = solver.solve(
        blocks, partial(_judge, rtol, solver.sensitivity), inputs=inputs, identity_columns=identity_columns
    )
    return solver.described(
        _gathered(solver.sweep.runner, outcome.held, rtol), outcome, identity_columns=identity_columns
    )


def _one_solve_each(system: Any, _: Program, part: tuple[Any, None], bound: float) -> tuple[Kept, float]:
    """A task of `ColumnTasks`. Its shortfall is zero, since the bound was known beforehand."""
    v = to_dense(part[0])
    sizes = column_sizes(system.matrix.s, v)
    with np.errstate(all="ignore"):
        return _kept(system.factor.forms(v / sizes) * sizes * sizes, bound, v), 0.0


def _forms_by_one_solve(solver: ColumnSolver, columns: Any, bound: float) -> Answer[np.ndarray]:
    """The forms with the state's `one_solve_bound`. The blocks are wide, since each reads the whole factor."""
    context, runner, count = solver.context, solver.sweep.runner, columns.shape[1]
    width = context.options.width(solver.matrix.n) or min(math.ceil(count / runner.threads), _WIDEST)
    blocks, inputs = blocks_of(columns, column_spans(count, width))
    tasks = ColumnTasks(_one_solve_each, blocks, bound, inputs)
    with context.stage("blocks", len(blocks)) as tick:
        held, _ = solver.sweep.on_columns(solver.plan.program, tasks, tick)
    return replace(_gathered(runner, held, context.rtol), inverse_norm=solver.sensitivity.norm)


def _lower_pairs(rows: sp.csr_array, most: float) -> Pattern | None:
    """The lower triangle of where CᵀC has a term, with the whole diagonal; or None if that has over `most` places."""
    from dmincos.kernels.forms import list_pairs

    both = [(each.indptr, each.indices, each.data) for each in (rows, rows.tocsc())]
    pointers = np.zeros(rows.shape[1] + 1, np.int64)
    list_pairs(*both, pointers[1:], np.empty(0, rows.indices.dtype))
    if np.cumsum(pointers, out=pointers)[-1] > most:
        return None
    list_pairs(*both, pointers[:-1].copy(), columns := np.empty(pointers[-1], rows.indices.dtype))
    return Pattern(pointers, columns)


def _selected_forms(
    state: Selects, rows: sp.csr_array, pairs: Pattern, context: Context
) -> tuple[Answer[np.ndarray], np.ndarray]:
    """The rows' forms from selected entries, and each one's relative error: infinite where an entry was left out."""
    from dmincos.kernels.forms import sparse_forms  # importing Numba takes a noticeable time

    is_lower = not state.problem.matrix.operator.skew
    pattern = pairs if is_lower else pairs.mirrored()
    found = state.selected(Places(i := pattern.rows, j := pattern.columns), context)
    if not found.bound < _ROUGHEST:
        return replace(found, value=np.zeros(rows.shape[0])), np.full(rows.shape[0], math.inf)
    roots = np.sqrt(abs(found.value[i == j]))
    sparse_forms(
        (rows.indptr, rows.indices, rows.data),
        (*pattern, found.value),
        is_lower,
        roots,
        out := np.empty((2, rows.shape[0])),
    )
    forms, errors = out[0], form_errors(out[0], out[1], np.diff(rows.indptr), found.bound, found.of_factor)
    missed = np.flatnonzero(errors > min(context.rtol, _ROUGHEST))
    if len(missed) and (better := state.forms_by_substitution(rows[missed], _ROOT_MARGIN * roots, context)):
        forms[missed], errors[missed] = better
    return replace(found, value=forms), errors


class Forms(Query[np.ndarray]):
    """The query for each cᵀA⁻¹c.

    Many short rows are summed from selected entries. The others, and any that then miss, are solved for.
    """

    def __init__(self, problem: Problem, context: Context, rows: Any) -> None:
        super().__init__(problem, context)
        self.columns, is_vector = columns_for(problem, rows, "C", as_rows=True)
        self._names = Axis("C") if is_vector else axes_of(rows, "C")[0]
        self.count, self.gain = self.columns.shape[1], MARGIN / math.sqrt(self.rtol)
        self.short = np.empty(0, np.int64)
        if sp.issparse(self.columns):
            self.rows = sp.csr_array(self.columns.T).sorted_indices()
            lengths = np.diff(self.rows.indptr).astype(np.int64)
            self.short = np.flatnonzero((lengths > 0) & (lengths * lengths <= max(problem.n, _FEW_PAIRS)))
        self.selects = len(self.short) > _FEWEST_ROWS

    @property
    def axes(self) -> tuple[Axis, Axis]:
        return self._names, self._names

    @property
    def need(self) -> Need:
        work = Work(self.count, self.gain, self.context.runner.threads, selects=self.selects, has_given_columns=True)
        if self.count <= _FEWEST_ROWS or is_dask(self.columns):
            return Need(work, (SolvesDirectly, Solves))
        return Need(work, (SolvesDirectly, Solves, Estimates), estimable=Estimable(self._products))

    def _products(self) -> Products:
        return Products(sp.csr_array(self.columns.T))

    def _estimated(self, state: Estimates) -> Answer[np.ndarray]:
        answer = state.estimated(self.context)
        if len(rest := np.flatnonzero(np.isnan(answer.value))) and isinstance(state, Solves):
            solved = self._solved(state, state.products.rows[rest].T)  # type: ignore[index]
            answer.value[rest], bound = solved.value, max(answer.bound, solved.bound)
            answer = replace(answer, bound=bound, reached=bound, is_enough=bound <= self.rtol)
        return replace(answer, numbers=(answer.value,))

    def answer(self, state: State) -> Answer[np.ndarray]:
        if isinstance(state, Estimates):
            return self._estimated(state)
        if isinstance(state, SolvesDirectly):
            return _gathered(
                self.context.runner, state.map_columns(_directly, self.columns, self.context)[0], self.rtol
            )
        if not isinstance(state, Solves):
            return Answer(np.zeros(self.count))
        if self.selects and isinstance(state, Selects) and state.beats_solving(len(self.short), self.context):
            short = self.rows if len(self.short) == self.count else self.rows[self.short]
            most = min(
                self.context.runner.driver_memory() / _PAIR_BYTES, len(self.short) * self.problem.n / _ENTRIES_A_PAIR
            )
            if pairs := _lower_pairs(short, most + self.problem.n):
                return self._selected(state, state, short, pairs)
        return self._solved(state, self.columns)

    def _solved(self, state: Solves, columns: Any) -> Answer[np.ndarray]:
        if self.selects:
            state.announce_columns(columns.shape[1], self.context)
        solver = state.column_solver(math.sqrt(self.problem.n) / self.gain, self.context)
        is_worth_measuring = columns.shape[1] >= _FEWEST_UNMEASURED and self.problem.n > NOTHING_COMPILED
        if is_worth_measuring and (bound := state.one_solve_bound(self.context)) <= self.rtol / 2:
            return _forms_by_one_solve(solver, columns, bound)
        return solved_forms(solver, columns)

    def _selected(self, state: Selects, solving: Solves, short: sp.csr_array, pairs: Pattern) -> Answer[np.ndarray]:
        forms, errors = np.zeros(self.count), np.where(np.diff(self.rows.indptr), math.inf, 0)
        answer, errors[self.short] = _selected_forms(state, short, pairs, self.context)
        forms[self.short], is_met = answer.value, errors <= min(self.rtol, _ROUGHEST)
        bound = float(errors.max(initial=0, where=is_met))
        if len(rest := np.flatnonzero(~is_met)):
            answer = self._solved(solving, self.rows[rest].T)
            forms[rest], bound = answer.value, max(bound, answer.bound)
        return replace(
            answer, value=forms, bound=bound, reached=bound, is_enough=bound <= self.rtol, numbers=(forms,), refine=None
        )
