"""The diagonal of C·A⁻¹·Cᵀ: a quadratic form for each row of C."""

from __future__ import annotations

import math
import operator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from dmincos.bounds.columns import Sensitivity, Solved, bounded_forms
from dmincos.bounds.factors import form_errors
from dmincos.factors.pattern import Pattern
from dmincos.kernels.arrays import squares
from dmincos.operators.rotated import RotatedSystem
from dmincos.parts.base import Part
from dmincos.parts.blocks import blocks_of
from dmincos.planners.costs import Work
from dmincos.problem.labels import Axis, axes_of
from dmincos.problem.matrix import Problem
from dmincos.problem.options import Options
from dmincos.problem.requests import columns_for
from dmincos.routes.answers import Answer
from dmincos.routes.base import Halves, Route, Selects, Solves
from dmincos.routes.choosing import Need
from dmincos.routes.solving import Solver
from dmincos.runners.base import Held, Runner

_FEWEST_ROWS = 256
_FEW_PAIRS = 400  # of entries in a row. Summing over more than these, and than n, takes longer than a solve

Kept = tuple[np.ndarray, float]  # a block's forms, and their largest relative error


def _judge(rtol: float, by: Sensitivity, block: Solved, _: None) -> tuple[Kept, np.ndarray]:
    forms, errors = bounded_forms(block, by)
    return (forms, errors.max()), errors / rtol


def _by_halves(system: RotatedSystem, v: np.ndarray) -> Kept:
    return squares(system.half(v)), system.rotation.bound


def _gathered(runner: Runner, held: Held, rtol: float) -> Answer[np.ndarray]:
    blocks, errors = zip(*runner.picked(held, operator.itemgetter(0)))
    forms = np.concatenate(blocks)
    return Answer.within(forms, float(np.max(errors)), rtol, numbers=(forms,), iterations=1)


def solved_forms(solver: Solver, columns: Any, rtol: float, entries: int = 0) -> Answer[np.ndarray]:
    if not solver.is_vouched_for:
        return solver.described(Answer(np.zeros(columns.shape[1])))
    blocks, inputs = blocks_of(columns, solver.spans(columns.shape[1]))
    held, _ = solver.solve(blocks, partial(_judge, rtol, solver.sensitivity), inputs, entries=entries)
    return solver.described(_gathered(solver.sweep.runner, held, rtol), entries)


def _lower_pairs(rows: sp.csr_array) -> Pattern:
    """The lower triangle of where CᵀC has a term, with the whole diagonal."""
    from dmincos.kernels.forms import list_pairs

    both = [(each.indptr, each.indices, each.data) for each in (rows, rows.tocsc())]
    pointers = np.zeros(rows.shape[1] + 1, np.int64)
    list_pairs(*both, pointers[1:], np.empty(0, rows.indices.dtype))
    columns = np.empty(np.cumsum(pointers, out=pointers)[-1], rows.indices.dtype)
    list_pairs(*both, pointers[:-1].copy(), columns)
    return Pattern(pointers, columns)


def _selected_forms(route: Selects, rows: sp.csr_array, rtol: float) -> tuple[Answer[np.ndarray], np.ndarray]:
    """Also each one's relative error, which is infinite where an entry was left out."""
    from dmincos.kernels.forms import sparse_forms  # importing Numba takes a noticeable time

    is_lower = not route.problem.matrix.skew
    pattern = _lower_pairs(rows) if is_lower else _lower_pairs(rows).mirrored()
    found = route.selected(i := pattern.rows, j := pattern.columns)
    if not found.bound < 0.1:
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
    if len(missed := np.flatnonzero(errors > rtol)) and (halved := route.halved_forms(rows[missed], 1.2 * roots)):
        forms[missed], errors[missed] = halved
    return replace(found, value=forms), errors


class Forms(Part[np.ndarray]):
    """Many short rows are summed from selected entries. The others, and any that then miss, are solved for."""

    def __init__(self, problem: Problem, options: Options, rows: Any) -> None:
        super().__init__(problem, options)
        self.columns, is_vector = columns_for(problem, rows, "C", as_rows=True)
        self._names = Axis("C") if is_vector else axes_of(rows, "C")[0]
        self.count, self.gain = self.columns.shape[1], 30 / math.sqrt(self.rtol)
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
        return Need(Work(self.count, self.gain, self.problem.runner.threads, self.selects, may_adapt=True))

    def answer(self, route: Route) -> Answer[np.ndarray]:
        if isinstance(route, Halves):
            held = route.halve(*blocks_of(self.columns, route.spans(self.count)), _by_halves)
            return _gathered(self.problem.runner, held, self.rtol)
        if not isinstance(route, Solves):
            return Answer(np.zeros(self.count))
        if self.selects and isinstance(route, Selects) and route.beats_solving(len(self.short)):
            return self._selected(route, route)
        return self._solved(route, self.columns)

    def _solved(self, route: Solves, columns: Any) -> Answer[np.ndarray]:
        if self.selects:
            route.expect_columns(columns.shape[1])
        return solved_forms(route.solver(math.sqrt(self.problem.n) / self.gain), columns, self.rtol)

    def _selected(self, route: Selects, solving: Solves) -> Answer[np.ndarray]:
        forms, errors = np.zeros(self.count), np.where(np.diff(self.rows.indptr), math.inf, 0)
        short = self.rows if len(self.short) == self.count else self.rows[self.short]
        answer, errors[self.short] = _selected_forms(route, short, min(self.rtol, 0.1))
        forms[self.short], is_met = answer.value, errors <= min(self.rtol, 0.1)
        bound = float(errors.max(initial=0, where=is_met))
        if len(rest := np.flatnonzero(~is_met)):
            answer = self._solved(solving, self.rows[rest].T)
            forms[rest], bound = answer.value, max(bound, answer.bound)
        return replace(
            answer, value=forms, bound=bound, reached=bound, is_enough=bound <= self.rtol, numbers=(forms,), again=None
        )
