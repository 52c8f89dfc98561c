"""The caller's columns: A⁻¹V, and the quadratic forms vᵀA⁻¹v."""

from __future__ import annotations

import math
import operator
import time
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from dask.task_spec import Task, TaskRef

from dmincos.errors import InputError
from dmincos.graphs import Graph, from_tasks, unique_name
from dmincos.operators import validation
from dmincos.operators.base import ROUNDOFF, Operator
from dmincos.routes.choosing import sweep_route
from dmincos.routes.costs import Work
from dmincos.routes.options import Options
from dmincos.routes.part_results import DiagonalResult, SolveResult
from dmincos.routes.problem import Problem
from dmincos.routes.solving import Solved, Solver, squares
from dmincos.schedules import tiles
from dmincos.steps import SolveSums


def checked_columns(values: Any, name: str, n: int, as_rows: bool = False) -> tuple[Any, bool]:
    """The caller's vector or matrix as n × k, and whether it was a vector."""
    values = validation.as_array(values, name)
    shape = tuple(values.shape)
    if len(shape) not in (1, 2) or shape[-as_rows] != n or 0 in shape or validation.is_linear_operator(values):
        side = "column" if as_rows else "row"
        raise InputError(
            f"{name} must be an array with one {side} for each of the {n} unknowns, but its shape is {shape}"
        )
    if len(shape) == 1:
        values = values[:, None] if validation.is_dask(values) else validation.to_dense(values)[:, None]
    values = tiles.checked(values, name) if validation.is_dask(values) else validation.as_float(values, name)
    return values.T if as_rows and len(shape) == 2 else values, len(shape) == 1


def _parts(columns: Any, spans: list[slice]) -> tuple[list[tuple[Any, None]], Graph]:
    if validation.is_dask(columns):
        blocks = tiles.retiled(columns, (columns.shape[0], spans[0].stop))
        return [(TaskRef((blocks.name, 0, j)), None) for j in range(len(spans))], dict(blocks.dask)
    columns = sp.csc_array(columns) if sp.issparse(columns) else columns
    return [(columns[:, span], None) for span in spans], {}


def _solver(problem: Problem, options: Options, count: int, gain: float) -> Solver:
    route = sweep_route(problem, options, Work(count, gain, problem.runner.threads), equilibrated=True)
    return Solver.on(problem, route, math.sqrt(problem.n) / gain)


def _noise(matrix: Operator) -> tuple[float, float]:
    """What rounding may hide of S·e, by ‖S⁻¹x‖: errors that do not conspire, and those that may."""
    return matrix.rounding.likely, matrix.entry_error


def _judge_sums(rtol: float, norm: float, noise: float, x: np.ndarray, sums: SolveSums) -> tuple[Any, np.ndarray]:
    vv, sv, ee, se, xx, sx = np.sqrt(sums)
    errors = ee, se, norm * (se + noise * sx + ROUNDOFF * sv)
    relative = np.divide(errors, (vv, sv, xx), out=np.zeros((3, len(vv))), where=vv > 0)
    return (x, relative.max(axis=1)), relative[0] / rtol


def _judge_solution(from_sums: Any, block: Solved, _: None) -> tuple[Any, np.ndarray]:
    v, x, e, sizes, s = block
    weights = np.stack([np.ones(len(s)), s[:, 0] ** 2])
    sx, xx = (weights / [[1], [s.max() ** 2]]) @ np.square(x / s)
    return from_sums(x * sizes, SolveSums._make([*weights @ np.square(v), *weights @ np.square(e), xx, sx]))


def _first_of_first(value: Any) -> Any:
    return value[0][0]


def _second_of_first(value: Any) -> Any:
    return value[0][1]


def solution(problem: Problem, options: Options, values: Any) -> SolveResult:
    started, rtol = time.perf_counter(), options.goal.residual
    columns, is_vector = checked_columns(values, "V", problem.n)
    problem.has_dask_input |= validation.is_dask(columns)
    (n, count), runner = columns.shape, problem.runner
    if not validation.is_dask(columns) and n * count > 10**7:
        runner.require_memory(
            f"the {n} × {count} solution takes", 8 * n * count, "Pass V as a dask array, to a cluster"
        )
    solver = _solver(problem, options, count, 2 / rtol)
    x, residual, scaled, error = np.broadcast_to(0.0, columns.shape), 1.0, 1.0, math.inf
    if solver.plan.program and not solver.plan.is_hopeless:
        spans = solver.spans(count)
        parts, inputs = _parts(columns, spans)
        from_sums = partial(_judge_sums, rtol, solver.norm, sum(_noise(solver.route.matrix)))
        held, _ = solver.solve(parts, partial(_judge_solution, from_sums), inputs, from_sums)
        residual, scaled, error = np.max(runner.picked(held, _second_of_first), axis=0).tolist()
        if validation.is_dask(columns):
            name = unique_name("solution")
            graph = {(name, 0, j): Task((name, 0, j), _first_of_first, TaskRef(key)) for j, key in enumerate(held)}
            x = runner.delivered(
                from_tasks(name, held | graph, ((n,), tuple(span.stop - span.start for span in spans)))
            )
        else:
            blocks = runner.picked(held, _first_of_first)
            x = blocks[0] if len(blocks) == 1 else np.hstack(blocks)
    bound = error / (1 - error) if error < 1 else math.inf
    # With mixed units, rounding can hold the plain residual far above the one that has none.
    status, cause = solver.verdict(min(residual, max(scaled, bound)))
    figures = residual, status, solver.iterations, time.perf_counter() - started, solver.route.factored, cause
    return SolveResult(*figures, x[:, 0] if is_vector else x, bound)._checked(options.check)


def _judge_forms(rtol: float, norm: float, noise: Any, skew: float, block: Solved, _: None) -> tuple[Any, np.ndarray]:
    """vᵀx + xᵀe falls short of vᵀA⁻¹v by eᵀA⁻¹e, which is of second order."""
    v, x, e, sizes, s = block
    forms, scaled = np.einsum("ij,ij->j", x, v + e), x / s
    se, sx = squares(s * e), squares(scaled)
    rounding = 3 * noise[0] * np.sqrt(sx) * abs(scaled).max(axis=0) + noise[1] * sx
    rounding += (4 + math.sqrt(len(s))) * ROUNDOFF * np.einsum("ij,ij->j", abs(x), abs(v))
    errors = norm * (se + 2 * skew * np.sqrt(se * sx)) + rounding
    relative = np.where(v.any(axis=0), np.where(forms > errors, errors / (forms - errors), math.inf), 0)
    return forms * sizes * sizes, relative / rtol


def quadratic_forms(problem: Problem, options: Options, values: Any) -> DiagonalResult:
    """diag(C·A⁻¹·Cᵀ)."""
    started, rtol = time.perf_counter(), options.goal.residual
    columns, _ = checked_columns(values, "C", problem.n, as_rows=True)
    problem.has_dask_input |= validation.is_dask(columns)
    solver = _solver(problem, options, columns.shape[1], 30 / math.sqrt(rtol))
    forms, shortfall, matrix = np.zeros(columns.shape[1]), math.inf, solver.route.matrix
    if math.isfinite(solver.norm):
        parts, inputs = _parts(columns, solver.spans(columns.shape[1]))
        held, shortfall = solver.solve(
            parts, partial(_judge_forms, rtol, solver.norm, _noise(matrix), matrix.skew), inputs
        )
        forms = np.concatenate(problem.runner.picked(held, operator.itemgetter(0)))
    status, cause = solver.verdict(bound := shortfall * rtol)
    figures = bound, status, solver.iterations, time.perf_counter() - started, solver.route.factored, cause
    return DiagonalResult(*figures, forms)
