"""Posing a least-squares problem: y and the weights beside B, and the one pass that forms the normal equations."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from dmincos.context import Context
from dmincos.errors import InputError
from dmincos.kernels.arrays import power_of_two
from dmincos.kernels.precise.fitting import weighted
from dmincos.operators import validation
from dmincos.operators.build import checked_cross_product, rounded_gram, weighting_error
from dmincos.operators.design import Design, Distortion
from dmincos.problem.chunked import ChunkedMatrix, matrix_of
from dmincos.problem.inputs import checked_columns, taken
from dmincos.problem.labels import Axis, axes_of, matching_order
from dmincos.problem.matrix import Matrix
from dmincos.problem.posed import Problem
from dmincos.runners.base import Runner

# From B and y, and their rows' labels: the two with independent errors.
Whiten = Callable[[list[Any], Axis], tuple[list[Any], Distortion]]


def with_observations(
    problem: Problem, context: Context, y: Any, *, weights: Any, whiten: Whiten | None, ridge: float
) -> Problem:
    """The problem of B with its `fit`. B has then been read once."""
    matrix = problem.matrix
    rows, reference = matrix.source.shape[0], problem.labels.observations
    observed, is_vector = _beside_rows(y, "y", rows, reference)
    reference, distortion = reference if reference.has_own else axes_of(y, "y")[0], Distortion()
    if whiten and matrix.weights is not None:
        raise InputError("covariance cannot be combined with the weights of this factorisation's update; pass B itself")
    if whiten:
        (tall, observed), distortion = whiten([matrix.checked, observed], reference)
        matrix = Matrix(tall, gram=True, labels=problem.labels, is_checked=True)
    if weights is not None:
        weights, _ = _beside_rows(weights, "weights", rows, reference)
        if weights.shape[1] != 1:
            raise InputError("weights must be a single column of numbers that are not negative")
        if validation.is_dask(weights) and not validation.is_dask(matrix.source):
            weights = weights.compute()
    is_another_matrix = weights is not None or ridge
    if matrix.weights is not None:  # those of an update's rows
        weights = matrix.weights if weights is None else matrix.weights * weights
    if is_another_matrix:
        is_lazy = validation.is_dask(matrix.source)
        source, fields = (
            matrix.source if is_lazy else matrix.checked,
            {"weights": weights, "ridge": ridge, "diagonal": matrix.diagonal},
        )
        matrix = matrix_of(source, context, gram=True, labels=problem.labels, is_checked=not is_lazy, **fields)
    design = replace(Design.of(matrix.checked, observed, weights, ridge), is_vector=is_vector, distortion=distortion)
    matrix, design = _first_pass(matrix, design, context.runner)
    return Problem(matrix, problem.constraints, design)


def _beside_rows(values: Any, name: str, rows: int, reference: Axis) -> tuple[Any, bool]:
    """The values as dense columns in the order of B's rows, and whether they were a vector."""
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


def _first_pass(matrix: Matrix, design: Design, runner: Runner) -> tuple[Matrix, Design]:
    """The design with its sums. A dask B gets its BᵀB in the same pass, if a worker can hold that."""
    is_streamed = isinstance(matrix, ChunkedMatrix) and (
        8 * matrix.n**2 <= matrix.largest_copy or matrix.has_sparse_blocks
    )
    if not (validation.is_dask(design.y) or validation.is_dask(design.weights)):
        counts = True if design.weights is None else design.weights != 0
        design = replace(design, sizes=power_of_two(abs(design.y).max(axis=0, initial=0, where=counts)))
    moments, largest, count, *gram = design.reduce(runner, _first_sums, is_streamed)
    sizes = power_of_two(largest)
    design = replace(design, sizes=design.sizes * sizes, moments=moments / sizes, counted=int(count))
    if not is_streamed:
        return matrix, design
    operator = rounded_gram(gram[0], design.tall.chunks[0]).shifted(design.ridge)
    operator.entry_error += 0 if design.weights is None else weighting_error(operator)
    return matrix.with_operator(operator), design
