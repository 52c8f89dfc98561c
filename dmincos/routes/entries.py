"""Chosen entries of the inverse: by selected inversion where it can vouch for them, and else from their columns."""

from __future__ import annotations

import math
import operator
import time
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from dmincos.errors import InputError
from dmincos.operators import validation
from dmincos.routes import rotating
from dmincos.routes.choosing import sweep_route
from dmincos.routes.costs import Work
from dmincos.routes.options import Options
from dmincos.routes.part_results import EntriesResult
from dmincos.routes.problem import Problem
from dmincos.routes.sampled import SweepRoute
from dmincos.routes.selecting import selected_entries
from dmincos.routes.solving import Solved, Solver, squares


def by_selection(
    problem: Problem, route: SweepRoute, rows: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, float]:
    """See `selected_entries`. The bound is infinite where the route has no factor."""
    if not route.factored or route.is_foregone:
        return np.full(len(rows), np.nan), math.inf
    options, runner = route.options, route.runner
    settings = problem.exact_product, options.seed, options.goal.residual, runner.worker_memory()
    return runner.call_on(route.system, selected_entries, rows, columns, *settings)


def _judge(
    goal: float, norm: float, noise: Any, block: Solved, wanted: tuple[np.ndarray, np.ndarray, np.ndarray]
) -> tuple[Any, np.ndarray]:
    """Entry (i, j) is off by zᵢᵀeⱼ. So each column gives two factors, as i and as j, relative to √Zᵢᵢ."""
    (own, rows, lanes), (_, x, e, sizes, s) = wanted, block
    lengths, residuals = np.sqrt(squares(x / s)), np.sqrt(squares(s * e))
    as_i = lengths + norm * residuals
    as_j = residuals + 3 * noise[0] * abs(x / s).max(axis=0) + noise[1] * lengths
    root = np.sqrt(np.maximum(x[own, range(len(own))] / sizes - as_i * as_j, 0))
    factors = (as_i / root).max(), (as_j / root).max()
    return (x[rows, lanes] * sizes[lanes], factors), np.array([factors[0] * factors[1] / goal])


def _by_columns(solver: Solver, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, float]:
    matrix, rtol = solver.route.matrix, solver.route.options.goal.residual
    if not math.isfinite(solver.norm):
        return np.zeros(len(rows)), math.inf
    needed, order = np.union1d(rows, columns), np.argsort(columns, kind="stable")
    lanes, parts = needed.searchsorted(columns[order]), []
    for span in solver.spans(len(needed)):
        own, mine = needed[span], slice(*lanes.searchsorted([span.start, span.stop]))
        identity = sp.csc_array((np.ones(len(own)), own, np.arange(len(own) + 1)), (matrix.n, len(own)))
        parts.append((identity, (own, rows[order[mine]], lanes[mine] - span.start)))
    noise, values = (matrix.rounding.likely, matrix.entry_error), np.empty(len(rows))
    for goal in (rtol / 4, rtol * 1e-6):  # each block knows only its own columns' factors
        held, shortfall = solver.solve(parts, partial(_judge, goal, solver.norm, noise))
        found, factors = zip(*solver.route.runner.picked(held, operator.itemgetter(0)))
        bound = float(np.nan_to_num(np.max(factors, axis=0).prod(), nan=math.inf)) * (1 + solver.norm * matrix.skew)
        if bound <= rtol or shortfall > 1:
            break
    values[order] = np.concatenate(found)
    return values, bound


def _entries(
    problem: Problem, options: Options, rows: np.ndarray, columns: np.ndarray, may_select: bool
) -> tuple[np.ndarray, tuple[Any, ...]]:
    """The values, which are exactly symmetric if A is, and the figures of a result."""
    started, rtol, threads = time.perf_counter(), options.goal.residual, problem.runner.threads
    if not problem.operator.skew:
        rows, columns = np.maximum(rows, columns), np.minimum(rows, columns)
    is_needed = np.zeros(problem.n, bool)
    is_needed[rows] = is_needed[columns] = True
    count = int(is_needed.sum())
    selects = may_select and count > min(256, problem.n / 2)
    route = sweep_route(problem, options, Work(count, 30 / rtol, threads, selects), equilibrated=True)
    values, bound = by_selection(problem, route, rows, columns) if selects else (np.empty(len(rows)), math.inf)
    missing = np.isnan(values) if bound <= rtol else np.ones(len(rows), bool)
    status, cause, iterations, bound = "converged", "", 1, bound if bound <= rtol else 0.0
    if missing.any():
        solver = Solver.on(problem, route, rtol * math.sqrt(problem.n) / 30)
        values[missing], solved = _by_columns(solver, rows[missing], columns[missing])
        (status, cause), iterations = solver.verdict(bound := max(bound, solved)), solver.iterations
    if status != "converged" and route.factored and (rotation := rotating.rescue(problem, options)):
        values, bound = rotation.inverse()[rows, columns], rotation.bound
        (status, cause), iterations = rotation.verdict(rtol), rotation.passes
    return values, (bound, status, iterations, time.perf_counter() - started, route.factored, cause)


def on_pattern(problem: Problem, options: Options, pattern: Any) -> EntriesResult:
    n = problem.n
    if pattern is None:
        explicit = problem.operator.formed(problem.runner.worker_memory() / 4)
        if explicit is None:
            raise InputError("this matrix has no pattern of its own at hand; pass one, as a sparse matrix")
        pattern = explicit.entries()
    pattern = validation.as_array(pattern, "pattern")
    if tuple(pattern.shape) != (n, n) or validation.is_linear_operator(pattern):
        raise InputError(
            f"pattern must be a sparse or dense matrix of shape {(n, n)}, but its shape is {pattern.shape}"
        )
    places = sp.csr_array(pattern.compute() if validation.is_dask(pattern) else pattern, copy=True)
    places.sum_duplicates()
    if not places.nnz:
        raise InputError("pattern has no entries")
    values, figures = _entries(problem, options, np.repeat(np.arange(n), np.diff(places.indptr)), places.indices, True)
    x = sp.csr_array((values, places.indices, places.indptr), (n, n))
    return EntriesResult(*figures, x)._checked(options.check)  # type: ignore[call-arg]


def _checked_index(index: Any, problem: Problem) -> np.ndarray:
    n = problem.n
    chosen = np.arange(n)[index] if isinstance(index, slice) else np.atleast_1d(np.asarray(index))
    if chosen.dtype == bool and chosen.shape == (n,):
        chosen = np.flatnonzero(chosen)
    if chosen.ndim != 1 or not len(chosen) or chosen.dtype.kind not in "iu":
        raise InputError(
            f"index must be a slice, a mask of length {n} or a list of integers, and not empty; "
            f"but it has shape {chosen.shape} and holds {chosen.dtype}"
        )
    if len(outside := chosen[(chosen < -n) | (chosen >= n)]):
        raise InputError(f"the index {outside[0]} is out of range for {n} unknowns")
    return chosen.astype(np.int64) % n


def block(problem: Problem, options: Options, index: Any) -> EntriesResult:
    chosen = _checked_index(index, problem)
    size = len(chosen)
    problem.runner.require_memory(f"the {size} × {size} block needs about", 80 * size * size, "Use inverse with out=")
    values, figures = _entries(problem, options, np.repeat(chosen, size), np.tile(chosen, size), False)
    return EntriesResult(*figures, values.reshape(size, size))._checked(options.check)  # type: ignore[call-arg]
