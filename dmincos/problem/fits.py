"""Posing a least-squares problem: y and the weights beside B, and the one pass that forms the normal equations."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from dmincos.errors import InputError, require_number
from dmincos.kernels.arrays import power_of_two
from dmincos.kernels.precise.fitting import weighted
from dmincos.operators import validation
from dmincos.operators.build import checked_cross_product, rounded_gram, weighting_error
from dmincos.problem.inputs import checked_columns, taken
from dmincos.problem.labels import Axis, axes_of, matching_order
from dmincos.problem.matrix import Problem
from dmincos.problem.options import Options
from dmincos.problem.posing import pose
from dmincos.schedules.design import Design, Distortion

# From B and y, their rows' labels and the options: the two with independent errors.
Whiten = Callable[[list[Any], Axis, Options], tuple[list[Any], Distortion]]


def pose_fit(
    B: Any, y: Any, weights: Any, whiten: Whiten | None, damp: float, arguments: Mapping[str, Any]
) -> tuple[Problem, Options]:
    """As `pose`, but the problem's `design` has y, and B has been read once."""
    require_number("damp", damp, 0, 1e135, closed=True)
    problem, options = pose(B, True, arguments, may_be_wide=damp > 0)
    rows, reference = problem.source.shape[0], problem.labels.observations
    observed, is_vector = _beside_rows(y, "y", rows, reference)
    reference, distortion = reference if reference.has_own else axes_of(y, "y")[0], Distortion()
    if whiten:
        (tall, observed), distortion = whiten([problem.checked, observed], reference, options)
        problem = problem.reweighted(None, 0.0, tall)
    if weights is not None:
        weights, _ = _beside_rows(weights, "weights", rows, reference)
        if weights.shape[1] != 1:
            raise InputError("weights must be a single column of numbers that are not negative")
        if validation.is_dask(weights) and not validation.is_dask(problem.source):
            weights = weights.compute()
    if weights is not None or damp:
        problem = problem.reweighted(weights, damp**2)
    problem.design = Design.of(problem.checked, observed, weights, problem.ridge)
    problem.design.is_vector, problem.design.distortion = is_vector, distortion
    _first_pass(problem, problem.design)
    return problem, options


def _beside_rows(values: Any, name: str, rows: int, reference: Axis) -> tuple[Any, bool]:
    order = matching_order(reference, axes_of(values, name)[0])
    columns, is_vector = checked_columns(values, name, rows, "rows of B")
    return taken(columns.toarray() if sp.issparse(columns) else columns, order), is_vector


def _first_sums(tall: Any, y: np.ndarray, roots: np.ndarray | None, forms_gram: bool) -> tuple[Any, ...]:
    """BᵀW·y, the size of y, the rows that count and, if it `forms_gram`, BᵀW·B."""
    y = weighted(y, roots)
    count = len(y) if roots is None else np.count_nonzero(roots)
    sums = tall.T @ weighted(y, roots), abs(y).max(axis=0, initial=0), count
    if not forms_gram:
        return sums
    tall = weighted(tall, roots)
    return *sums, checked_cross_product(tall, tall)


def _first_pass(problem: Problem, design: Design) -> None:
    """Give the design its sums. A dask B gives the problem its operator in the same pass, if a worker can hold that."""
    if validation.is_linear_operator(design.tall):
        problem.runner.require_sendable(design.tall)
    is_streamed = validation.is_dask(design.tall) and not problem.kept
    is_streamed = is_streamed and (8 * problem.n**2 <= problem.largest_copy or problem.has_sparse_blocks)
    if not (validation.is_dask(design.y) or validation.is_dask(design.weights)):
        counts = True if design.weights is None else design.weights != 0
        design.sizes = power_of_two(abs(design.y).max(axis=0, initial=0, where=counts))
    moments, largest, count, *gram = design.reduce(problem.runner, _first_sums, is_streamed)
    sizes = power_of_two(largest)
    design.sizes, design.moments, design.counted = design.sizes * sizes, moments / sizes, int(count)
    if is_streamed:
        problem.operator, problem.tiled = rounded_gram(gram[0], design.tall.chunks[0]).shifted(design.ridge), None
        problem.operator.entry_error += 0 if design.weights is None else weighting_error(problem.operator)
