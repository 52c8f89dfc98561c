"""A⁻¹V, for the caller's columns."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import Task, TaskRef

from dmincos.bounds.columns import (
    LARGEST_ERROR,
    Sensitivity,
    Solved,
    SolveErrors,
    errors_from_residuals,
    greater,
    lesser,
    solve_errors,
    solve_sums,
    underflow,
)
from dmincos.context import Context
from dmincos.graphs import from_tasks, unique_name
from dmincos.kernels.arrays import column_sizes
from dmincos.operators.preconditioned import CertifiedSystem
from dmincos.operators.validation import is_dask
from dmincos.options import Options
from dmincos.problem.labels import Axis, axes_of
from dmincos.problem.posed import Problem
from dmincos.problem.requests import columns_for
from dmincos.queries.base import SURELY_FITS, Query
from dmincos.runners.base import Held, Runner
from dmincos.solvers.answers import Answer
from dmincos.solvers.states import Solves, SolvesDirectly, State
from dmincos.solvers.sweep import blocks_of
from dmincos.solvers.work import Need, Work
from dmincos.steps import SolveSums

_SHARP = 0.1  # of `rtol`: the bound that a solution is refined to, where it measures another's error

# A block of x; and its worst residual, error and `rtol`, then a figure that is finite only if x is within range.
Kept = tuple[np.ndarray, np.ndarray]


class Solution(NamedTuple):
    x: Any
    residual: float


class Repetition(NamedTuple):
    """What it takes to solve again, later, with a factorisation."""

    problem: Problem
    state: State | None
    columns: np.ndarray
    options: Options


def _kept(x: np.ndarray, errors: SolveErrors, sizes: Any) -> Kept:
    # Where rounding holds a column's residual up, its error stands in, unless mixed units hide a wrong entry.
    without_units = lesser(errors.scaled_residual, errors.scaled_error)
    reached = lesser(errors.residual, greater(errors.error, without_units))
    figures = np.array([errors.residual, errors.error, reached, sizes])
    return x, figures if figures.ndim == 1 else figures.max(axis=1)


def _in_callers_units(x: np.ndarray, sizes: np.ndarray, errors: SolveErrors) -> Kept:
    largest = abs(scaled := x * sizes).max(axis=0)
    lost = underflow(largest, x.any(axis=0), len(x))
    return _kept(scaled, errors._replace(error=errors.error + np.where(lost < 1, lost, 0)), largest + lost)


class _Aim(NamedTuple):
    """What a block is refined until."""

    rtol: float  # for the residual
    error: float
    with_units: bool  # the error counts in the caller's units too

    def shortfalls(self, errors: SolveErrors) -> Any:
        error = greater(errors.error, errors.scaled_error) if self.with_units else errors.scaled_error
        return greater(errors.residual / self.rtol, error / self.error)


def _judge_sums(aim: _Aim, by: Sensitivity, x: np.ndarray, sums: SolveSums) -> tuple[Kept, float]:
    errors = errors_from_residuals(sums, by)
    shortfalls = aim.shortfalls(errors)
    return _kept(x, errors, sums.sx), shortfalls if isinstance(shortfalls, float) else float(shortfalls.max())


def _judge(aim: _Aim, by: Sensitivity, block: Solved, _: None) -> tuple[Kept, np.ndarray]:
    errors = errors_from_residuals(solve_sums(block.v, block.x, block.e, block.s), by, block.remainders())
    shortfalls = aim.shortfalls(errors)
    if block.is_refined:  # where rounding holds the residual up, the error alone counts
        shortfalls = np.minimum(shortfalls, np.maximum(errors.error, errors.scaled_error) / min(aim.rtol, aim.error))
    return _in_callers_units(block.x, block.sizes, errors), shortfalls


def _directly(system: CertifiedSystem, v: np.ndarray) -> Kept:
    s = system.matrix.s[:, None]
    sizes = column_sizes(system.matrix.s, v)
    x, absolute = system.solutions(v := v / sizes)
    errors = solve_errors(solve_sums(v, x, v - system.multiply(x), s), absolute, float(s.max() / s.min()))
    return _in_callers_units(x, sizes, errors)


def _x_of(value: tuple[Kept, Any]) -> np.ndarray:
    return value[0][0]


def _figures_of(value: tuple[Kept, Any]) -> np.ndarray:
    return value[0][1]


class Solutions(Query[Solution]):
    """The query for A⁻¹V. `kept` is the state of the factorisation that was given, if one was.

    A factor's residual says little of its error. So with a fresh one the solution is refined until its bound meets
    `rtol` too, which costs little beside the factoring. With a kept one that would cost ten bare solves, so it waits
    until the bound is read, and is then done by a query that `aims_at_error`.
    """

    def __init__(
        self, problem: Problem, context: Context, values: Any, kept: State | None = None, *, aims_at_error: bool = False
    ) -> None:
        super().__init__(problem, context)
        self.kept, self.aims_at_error = kept, aims_at_error
        self.columns, self.is_vector = columns_for(problem, values, "V")
        (n, self.count), self._given = self.columns.shape, values
        if not is_dask(self.columns) and n * self.count > SURELY_FITS:
            advice = "Pass V as a dask array, to a cluster"
            context.runner.require_memory(f"the {n} × {self.count} solution takes", 8 * n * self.count, advice)

    @property
    def axes(self) -> tuple[Axis, Axis]:
        return self.problem.labels.shown, Axis("V") if self.is_vector else axes_of(self._given, "V")[1]

    @property
    def need(self) -> Need:
        work = Work(self.count, 2 / self.rtol, self.context.runner.threads, has_given_columns=True)
        return Need(work, (SolvesDirectly, Solves))

    def answer(self, state: State) -> Answer[Solution]:
        if isinstance(state, SolvesDirectly):
            return self._gathered(self.context.runner, *state.map_columns(_directly, self.columns, self.context))
        if not isinstance(state, Solves):
            return Answer(self._blank())
        solver = state.column_solver(math.sqrt(self.problem.n) * self.rtol / 2, self.context)
        if not solver.plan.program or solver.plan.is_hopeless:
            return solver.unsolved(self._blank())
        spans, settings = solver.spans(self.count), (self._aim(state), solver.sensitivity)
        blocks, inputs = blocks_of(self.columns, spans)
        outcome = solver.solve(
            blocks,
            partial(_judge, *settings),
            inputs=inputs,
            from_sums=partial(_judge_sums, *settings),
            keeps_columns=True,
        )
        return solver.described(self._gathered(solver.sweep.runner, outcome.held, spans), outcome)

    @property
    def _may_wait(self) -> bool:
        return self.kept is not None and not is_dask(self.columns)

    def _aim(self, state: State) -> _Aim:
        if self.aims_at_error:
            return _Aim(self.rtol, _SHARP * min(self.rtol, LARGEST_ERROR), with_units=True)
        is_cheap = state.factored and not self._may_wait
        error = min(self.rtol, LARGEST_ERROR) if is_cheap else LARGEST_ERROR
        return _Aim(self.rtol, error, with_units=is_cheap or not self.problem.matrix.is_kept)

    def leaves_bound_loose(self, state: State, answer: Answer[Solution]) -> bool:
        return answer.bound > self.rtol and self._may_wait and state.factored and isinstance(state, Solves)

    def again(self) -> Repetition:
        options = replace(self.options, callback=None, progress=False)
        return Repetition(self.problem, self.kept, self.columns.copy(), options)

    def _blank(self) -> Solution:
        return Solution(np.broadcast_to(0.0, self.columns.shape), 1.0)

    def _gathered(self, runner: Runner, held: Held, spans: list[slice]) -> Answer[Solution]:
        residual, bound, reached, size = reduce(np.maximum, runner.picked(held, _figures_of)).tolist()
        if is_dask(self.columns):
            name, widths = unique_name("solution"), tuple(span.stop - span.start for span in spans)
            graph = {(name, 0, j): Task((name, 0, j), _x_of, TaskRef(key)) for j, key in enumerate(held)}
            x = runner.delivered(from_tasks(name, held | graph, ((self.problem.n,), widths)))
        else:
            blocks = runner.picked(held, _x_of)
            x = blocks[0] if len(blocks) == 1 else np.hstack(blocks)
        return Answer(Solution(x, residual), bound, reached=reached, numbers=(size,), iterations=1)

    def completed(self, answer: Answer[Solution]) -> Answer[Solution]:
        if self.is_vector:
            answer.value = Solution(answer.value.x[:, 0], answer.value.residual)
        return answer
