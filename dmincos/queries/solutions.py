"""A⁻¹V, for the caller's columns."""

from __future__ import annotations

import math
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import Task, TaskRef

from dmincos.bounds.columns import (
    Sensitivity,
    Solved,
    SolveErrors,
    errors_from_residuals,
    greater,
    lesser,
    solve_errors,
    solve_sums,
)
from dmincos.context import Context
from dmincos.graphs import from_tasks, unique_name
from dmincos.kernels.arrays import column_sizes
from dmincos.operators.preconditioned import CertifiedSystem
from dmincos.operators.validation import is_dask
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

_LARGEST_ERROR = 0.5  # A small residual is not enough until it also bounds the error

# A block of x; and its worst residual, error and `rtol`, then a measure of its size.
Kept = tuple[np.ndarray, np.ndarray]


class Solution(NamedTuple):
    x: Any
    residual: float


def _kept(x: np.ndarray, errors: SolveErrors, sizes: Any) -> Kept:
    # Where rounding holds a column's residual up, its error stands in, unless mixed units hide a wrong entry.
    without_units = lesser(errors.scaled_residual, errors.scaled_error)
    reached = lesser(errors.residual, greater(errors.error, without_units))
    figures = np.array([errors.residual, errors.error, reached, sizes])
    return x, figures if figures.ndim == 1 else figures.max(axis=1)


def _shortfalls(errors: SolveErrors, rtol: float, with_units: bool) -> Any:
    error = greater(errors.error, errors.scaled_error) if with_units else errors.scaled_error
    return greater(errors.residual / rtol, error / _LARGEST_ERROR)


def _judge_sums(rtol: float, with_units: bool, by: Sensitivity, x: np.ndarray, sums: SolveSums) -> tuple[Kept, float]:
    errors = errors_from_residuals(sums, by)
    shortfalls = _shortfalls(errors, rtol, with_units)
    return _kept(x, errors, sums.sx), shortfalls if isinstance(shortfalls, float) else float(shortfalls.max())


def _judge(rtol: float, with_units: bool, by: Sensitivity, block: Solved, _: None) -> tuple[Kept, np.ndarray]:
    errors = errors_from_residuals(solve_sums(block.v, block.x, block.e, block.s), by, block.remainders())
    x, shortfalls = block.x * block.sizes, _shortfalls(errors, rtol, with_units)
    if block.is_refined:  # where rounding holds the residual up, the error alone counts
        shortfalls = np.minimum(shortfalls, np.maximum(errors.error, errors.scaled_error) / rtol)
    return _kept(x, errors, abs(x).max(axis=0)), shortfalls


def _directly(system: CertifiedSystem, v: np.ndarray) -> Kept:
    s = system.matrix.s[:, None]
    sizes = column_sizes(system.matrix.s, v)
    x, absolute = system.solutions(v := v / sizes)
    errors = solve_errors(solve_sums(v, x, v - system.multiply(x), s), absolute, float(s.max() / s.min()))
    return _kept(x := x * sizes, errors, abs(x).max(axis=0))


def _x_of(value: tuple[Kept, Any]) -> np.ndarray:
    return value[0][0]


def _figures_of(value: tuple[Kept, Any]) -> np.ndarray:
    return value[0][1]


class Solutions(Query[Solution]):
    def __init__(self, problem: Problem, context: Context, values: Any) -> None:
        super().__init__(problem, context)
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
        with_units = not self.problem.matrix.is_kept  # refinement costs little beside a factoring, but ten bare solves
        spans, settings = solver.spans(self.count), (self.rtol, with_units, solver.sensitivity)
        blocks, inputs = blocks_of(self.columns, spans)
        outcome = solver.solve(
            blocks, partial(_judge, *settings), inputs=inputs, from_sums=partial(_judge_sums, *settings)
        )
        return solver.described(self._gathered(solver.sweep.runner, outcome.held, spans), outcome)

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
