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
from dmincos.bounds.rotated import solution_errors
from dmincos.graphs import from_tasks, unique_name
from dmincos.kernels.arrays import column_sizes
from dmincos.operators.rotated import RotatedSystem
from dmincos.operators.validation import is_dask
from dmincos.parts.base import Part
from dmincos.parts.blocks import blocks_of
from dmincos.planners.costs import Work
from dmincos.problem.labels import Axis, axes_of
from dmincos.problem.matrix import Problem
from dmincos.problem.options import Options
from dmincos.problem.requests import columns_for
from dmincos.routes.answers import Answer
from dmincos.routes.base import Halves, Route, Solves
from dmincos.routes.choosing import Need
from dmincos.runners.base import Held
from dmincos.steps import SolveSums

_LARGEST_ERROR = 0.5  # A small residual is not enough until it also bounds the error

Kept = tuple[
    np.ndarray, np.ndarray
]  # a block of x; and its worst residual, error and `rtol`, then a measure of its size


class Solution(NamedTuple):
    x: Any
    residual: float


def _kept(x: np.ndarray, errors: SolveErrors, sizes: Any) -> Kept:
    """Where rounding holds a column's residual up, its error stands in, unless mixed units hide a wrong entry."""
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
    if block.is_precise:  # where rounding holds the residual up, the error alone counts
        shortfalls = np.minimum(shortfalls, np.maximum(errors.error, errors.scaled_error) / rtol)
    return _kept(x, errors, abs(x).max(axis=0)), shortfalls


def _by_halves(system: RotatedSystem, v: np.ndarray) -> Kept:
    s = system.matrix.s[:, None]
    sizes = column_sizes(system.matrix.s, v)
    x = system.half_transposed(halves := system.half(v := v / sizes))
    sums = solve_sums(v, x, v - system.multiply(x), s)
    errors = solve_errors(sums, solution_errors(system.rotation, s[:, 0], halves), float(s.max() / s.min()))
    return _kept(x := x * sizes, errors, abs(x).max(axis=0))


def _x_of(value: tuple[Kept, Any]) -> np.ndarray:
    return value[0][0]


def _figures_of(value: tuple[Kept, Any]) -> np.ndarray:
    return value[0][1]


class Solutions(Part[Solution]):
    def __init__(self, problem: Problem, options: Options, values: Any) -> None:
        super().__init__(problem, options)
        self.columns, self.is_vector = columns_for(problem, values, "V")
        (n, self.count), self._given = self.columns.shape, values
        if not is_dask(self.columns) and n * self.count > 10**7:
            advice = "Pass V as a dask array, to a cluster"
            problem.runner.require_memory(f"the {n} × {self.count} solution takes", 8 * n * self.count, advice)

    @property
    def axes(self) -> tuple[Axis, Axis]:
        return self.problem.labels.shown, Axis("V") if self.is_vector else axes_of(self._given, "V")[1]

    @property
    def need(self) -> Need:
        return Need(Work(self.count, 2 / self.rtol, self.problem.runner.threads, may_adapt=True))

    def answer(self, route: Route) -> Answer[Solution]:
        if isinstance(route, Halves):
            spans = route.spans(self.count)
            return self._gathered(route.halve(*blocks_of(self.columns, spans), _by_halves), spans)
        if not isinstance(route, Solves):
            return self._blank()
        solver = route.solver(math.sqrt(self.problem.n) * self.rtol / 2)
        if not solver.plan.program or solver.plan.is_hopeless:
            return solver.described(self._blank())
        with_units = self.problem.kept is None  # a correction costs little beside a factoring, but ten bare solves
        spans, settings = solver.spans(self.count), (self.rtol, with_units, solver.sensitivity)
        blocks, inputs = blocks_of(self.columns, spans)
        held, _ = solver.solve(blocks, partial(_judge, *settings), inputs, partial(_judge_sums, *settings))
        return solver.described(self._gathered(held, spans))

    def _blank(self) -> Answer[Solution]:
        return Answer(Solution(np.broadcast_to(0.0, self.columns.shape), 1.0))

    def _gathered(self, held: Held, spans: list[slice]) -> Answer[Solution]:
        runner = self.problem.runner
        residual, bound, reached, size = reduce(np.maximum, runner.picked(held, _figures_of)).tolist()
        if is_dask(self.columns):
            name, widths = unique_name("solution"), tuple(span.stop - span.start for span in spans)
            graph = {(name, 0, j): Task((name, 0, j), _x_of, TaskRef(key)) for j, key in enumerate(held)}
            x = runner.delivered(from_tasks(name, held | graph, ((self.problem.n,), widths)))
        else:
            blocks = runner.picked(held, _x_of)
            x = blocks[0] if len(blocks) == 1 else np.hstack(blocks)
        return Answer(Solution(x, residual), bound, reached, numbers=(size,), iterations=1)

    def completed(self, answer: Answer[Solution]) -> Answer[Solution]:
        if self.is_vector:
            answer.value = Solution(answer.value.x[:, 0], answer.value.residual)
        return answer
