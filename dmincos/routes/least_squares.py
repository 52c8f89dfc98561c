"""Least squares: BᵀB gives M, and the estimates are refined against B itself."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from dmincos.errors import InputError
from dmincos.graphs import identity
from dmincos.kernels import fitting
from dmincos.operators import labels, validation
from dmincos.operators.base import ROUNDOFF
from dmincos.operators.build import checked_cross_product, local_operator, rounded_gram
from dmincos.operators.system import System
from dmincos.routes import rotating
from dmincos.routes.choosing import sweep_route
from dmincos.routes.costs import Work
from dmincos.routes.fit_results import LeastSquaresResult
from dmincos.routes.options import Options, parse_options
from dmincos.routes.problem import Problem, problem_of
from dmincos.routes.solving import Solver
from dmincos.schedules import tiles
from dmincos.schedules.design import Design
from dmincos.steps import Program

OPTIONS = ("method", "rtol", "scaling", "factor", "maxiter", "seed", "chunks", "progress", "check")

_MOST_REFINEMENTS = 40
_CHEAP_ROTATION = 2e9  # rows × n²: up to here, R is taken from B as soon as BᵀB might cost a twelfth digit


def posed_fit(B: Any, y: Any, weights: Any, damp: float, given: dict[str, Any]) -> tuple[Problem, Options, bool]:
    """The problem with its design, the options, and whether y was a vector."""
    problem = problem_of(B, True, may_be_wide=damp > 0)
    options, rows = parse_options(given, problem.n, OPTIONS), problem.source.shape[0]
    observed, is_vector = _column_data(labels.matched(B, "B", y, "y"), "y", rows)
    if weights is not None:
        is_ordered_by_y = not labels.has_own_labels(B)
        weights, _ = _column_data(
            labels.matched(*((y, "y") if is_ordered_by_y else (B, "B")), weights, "weights"), "weights", rows
        )
        if weights.shape[1] != 1:
            raise InputError("weights must be a single column of numbers that are not negative")
    if weights is not None or damp:  # what a factorisation of BᵀB knows is of another matrix
        names, problem = problem.names, Problem(problem.source, True)
        problem.names = names
    problem.design = Design.of(problem.source, observed, weights, damp**2)
    return problem, options, is_vector


def _column_data(values: Any, name: str, rows: int) -> tuple[Any, bool]:
    values = validation.as_array(values, name)
    if len(values.shape) not in (1, 2) or values.shape[0] != rows or 0 in values.shape:
        raise InputError(f"{name} must have one row for each of B's {rows}, but its shape is {values.shape}")
    if validation.is_dask(values):
        return tiles.checked(values[:, None] if values.ndim == 1 else values, name), values.ndim == 1
    return validation.as_float(validation.to_dense(values).reshape(rows, -1), name), values.ndim == 1


def _power_of_two(sizes: np.ndarray) -> np.ndarray:
    return np.ldexp(1.0, np.frexp(sizes)[1])


def _first_sums(tall: Any, y: np.ndarray, roots: np.ndarray | None, most_columns: float) -> tuple[Any, ...]:
    """BᵀW·y, the size of y, the rows that count and, if `most_columns` is not 0, BᵀW·B."""
    y = fitting.weighted(y, roots)
    count = len(y) if roots is None else np.count_nonzero(roots)
    sums = tall.T @ fitting.weighted(y, roots), abs(y).max(axis=0, initial=0), count
    if not most_columns:
        return sums
    if not sp.issparse(tall) and tall.shape[1] > most_columns:
        raise InputError(f"every worker would need its own copy of BᵀB, and {tall.shape[1]} dense columns are too many")
    tall = fitting.weighted(tall, roots)
    return *sums, checked_cross_product(tall, tall)


def _normal_equations(problem: Problem, design: Design) -> tuple[np.ndarray, int]:
    """Give the problem its operator, in one pass. Returns BᵀW·y and the rows that count."""
    if validation.is_linear_operator(design.tall):
        problem.runner.require_sendable(design.tall)
    is_streamed = validation.is_dask(design.tall) and not problem.factored
    most_columns = math.sqrt(problem.largest_copy / 8) if is_streamed else 0
    if not validation.is_dask(design.y):
        design.sizes = _power_of_two(abs(design.y).max(axis=0))
    start, sizes, count, *gram = design.reduce(problem.runner, _first_sums, most_columns)
    design.sizes = design.sizes * _power_of_two(sizes)
    if is_streamed:
        depth = math.ceil(math.log2(design.tall.numblocks[0]))
        problem.operator, problem.tiled = rounded_gram(gram[0], depth).shifted(design.ridge), None
    elif not problem.factored:
        problem.operator = local_operator(_weighted_rows(design), True).shifted(design.ridge)
        problem.operator.entry_error += 0 if design.weights is None else problem.operator.rounding.likely
    return start / _power_of_two(sizes), int(count)


def _weighted_rows(design: Design) -> Any:
    if design.weights is None or not validation.is_linear_operator(design.tall):
        return fitting.weighted(design.tall, design.roots)
    from scipy.sparse.linalg import aslinearoperator

    return aslinearoperator(sp.diags_array(design.roots)) @ design.tall


def _applied(system: System, program: Program, block: np.ndarray) -> np.ndarray:
    size = _power_of_two(abs(block * system.matrix.s[:, None]).max(axis=0))  # kernels flush tiny numbers
    return system.solve(program, block / size) * size


def _refined(
    solver: Solver, design: Design, gradient: np.ndarray, noise: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """The estimates, their squared residual norms, and the relative size of the error that is left."""
    route, s = solver.route, solver.problem.operator.s[:, None]
    scale = 1 if route.factored else s
    x, squares, change = np.zeros(gradient.shape), np.zeros(gradient.shape[1]), math.inf
    for count in range(_MOST_REFINEMENTS):
        correction = scale * route.runner.call_on(
            route.system, _applied, solver.plan.program, scale * (gradient - design.ridge * x)
        )
        sizes = np.maximum(np.linalg.norm((x + correction) / s, axis=0), np.sqrt(squares)) + np.finfo(float).tiny
        previous, change = change, float((np.linalg.norm(correction / s, axis=0) / sizes).max())
        if count and not change < previous:
            break
        x = x + correction
        if count and (change * (noise if route.factored else 1) < 1e-15 or (change > previous / 2 and previous < 1e-3)):
            image = solver.problem.operator.multiply(correction) - design.ridge * correction
            gain = np.einsum("ij,ij->j", correction, 2 * gradient - image)
            if (abs(gain) <= 100 * (squares - gain)).all() or count > 2:  # else they would cancel
                return x, np.maximum(squares - gain, 0), change
        gradient, squares = design.reduce(route.runner, fitting.misfit, s[:, 0], x)
    return x, squares, change


def fit(problem: Problem, options: Options, is_vector: bool, sigma: float | None) -> LeastSquaresResult:
    design, n, rtol = problem.design, problem.n, options.goal.residual
    assert design
    start, count = _normal_equations(problem, design)
    # Planning on random probes, not on Bᵀy, is what exposes a rank deficiency.
    route = sweep_route(problem, options, Work(n, 1e3, problem.runner.threads, True), equilibrated=True)
    solver = Solver.on(problem, route, 1e-3)
    noise = (route.matrix.rounding.likely + route.matrix.entry_error) * solver.norm  # what BᵀB's rounding may do
    allowed = min(1e-11, rtol) if problem.source.shape[0] * n * n <= _CHEAP_ROTATION else rtol if n <= 500 else 1.0
    rotation = rotating.rescue(problem, options, start) if route.factored and not noise <= allowed else None
    if rotation:
        x, squares, s = rotation.x, rotation.squares, problem.operator.s[:, None]
        spread = np.linalg.norm(rotation.measured @ rotation.upper / s)  # by which B's condition magnifies the misfit
        sizes = np.maximum(np.linalg.norm(x / s, axis=0), np.sqrt(squares)) + np.finfo(float).tiny
        error = rotation.bound * (1 + float(spread * (np.sqrt(squares) / sizes).max()))
        status, cause = rotation.verdict(max(rtol, 1e-10))
    else:
        x, squares, error = np.zeros(start.shape), np.full(start.shape[1], np.nan), math.inf
        if math.isfinite(solver.norm):
            x, squares, error = _refined(solver, design, start, min(noise, 1))
        status, cause = solver.verdict(error)
    if route.factored and math.isfinite(solver.norm):  # for the standard errors
        problem.factored, problem.solving = route.runner.call_on(route.system, identity), (solver.plan, solver.norm)
    x, norms = x * design.sizes, np.sqrt(squares) * design.sizes
    if isinstance(design.tall, np.ndarray) and not rotation and noise > rtol:  # they may need B, which may change
        design.tall = design.tall.copy()
    problem.design = dataclasses.replace(design, y=np.empty((design.tall.shape[0], 0)), sizes=1.0)
    later = dataclasses.replace(options, check=True)  # a bare array could not say that it missed its tolerance
    return LeastSquaresResult(
        x[:, 0] if is_vector else x, float(norms[0]) if is_vector else norms, count - n, status, cause, problem.names,
        route.factored, error + 2 * ROUNDOFF, sigma, problem.detached(), later, rotation,
    )._checked(options.check)  # fmt: skip
