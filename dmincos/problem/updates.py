"""Posing an update of low rank: the caller's U and weights, and the problem that they lead to."""

from __future__ import annotations

import math
from typing import Any

import dask.array as da
import numpy as np
import scipy.sparse as sp

from dmincos.errors import InputError
from dmincos.operators import validation
from dmincos.operators.local import ExplicitOperator
from dmincos.operators.updated import Update, UpdatedOperator
from dmincos.problem.inputs import as_array, checked_columns, taken
from dmincos.problem.labels import Axis, axes_of, matching_order
from dmincos.problem.matrix import FormedMatrix, Matrix
from dmincos.problem.posed import Problem
from dmincos.problem.requests import columns_for


def _in_memory(array: Any) -> Any:
    return validation.from_pydata(array.compute()) if validation.is_dask(array) else array


def checked_update(problem: Problem, U: Any, weights: Any) -> tuple[Update, Axis]:
    """The update, which shares no memory with the caller's arrays; and the labels of U's columns."""
    columns, is_vector = columns_for(problem, U, "U")
    count, names = columns.shape[1], Axis("U") if is_vector else axes_of(U, "U")[1]
    if not (given := as_array(weights, "weights")).shape:
        weights = np.full(count, given)
    order, (weights, _) = (
        matching_order(names, axes_of(weights, "weights")[0]),
        checked_columns(weights, "weights", count, "columns of U"),
    )
    if weights.shape[1] != 1:
        raise InputError(f"weights must be a number, or a vector of {count}, but its shape is {weights.shape}")
    return Update(
        _rows_of(_in_memory(columns)), taken(validation.to_dense(_in_memory(weights)), order)[:, 0].copy()
    ), names


def _rows_of(columns: Any) -> sp.csr_array:
    if sp.issparse(columns) or not columns.all():
        return validation.without_zeros(sp.csr_array(columns.T).sorted_indices())
    n, count = columns.shape  # SciPy's search for nonzeros would take as long as the update
    kind = np.int32 if n * count < 2**31 else np.int64
    places = np.tile(np.arange(n, dtype=kind), count), n * np.arange(count + 1, dtype=kind)
    return sp.csr_array((columns.T.flatten(), *places), (count, n))


def _stacked(tall: Any, rows: sp.csr_array) -> Any:
    if validation.is_dask(tall):
        return da.core.concatenate([tall, rows if sp.issparse(tall._meta) else rows.toarray()])
    return sp.vstack([tall, rows], format="csr") if sp.issparse(tall) else np.vstack([tall, rows.toarray()])


def _with_new_rows(matrix: Matrix, update: Update, names: Axis) -> dict[str, Any]:
    """The fields of BᵀWB, once B has the update's rows too."""
    before, weights = matrix.labels.observations, None
    if matrix.weights is not None or (update.weights != 1).any():
        earlier = np.ones((matrix.source.shape[0], 1)) if matrix.weights is None else matrix.weights
        weights = np.vstack([earlier, update.weights[:, None]])
    are_named = before.has_own and names.has_own
    labels = np.concatenate([np.asarray(each.labels, object) for each in (before, names)]) if are_named else None
    labelled = matrix.labels._replace(observations=before._replace(labels=labels))
    return {"source": _stacked(matrix.source, update.rows), "gram": True, "weights": weights, "labels": labelled}


def updated_problem(problem: Problem, update: Update, names: Axis) -> Problem:
    """The problem whose operator is the sum, with its terms apart. It has the same constraints."""
    matrix = problem.matrix
    if matrix.only_in_tiles:
        raise InputError(
            "this matrix is too large for one process, and cannot be updated. Add (U * weights) @ U.T to its dask "
            "array, and factorize that"
        )
    before: Any = matrix.formed_with_any_rows(math.inf)
    is_first = not isinstance(before, UpdatedOperator)
    operator = (
        UpdatedOperator(before, update) if is_first else UpdatedOperator(before.base, before.update.joined(update))
    )
    is_addition = bool((update.weights >= 0).all())
    fields = {"source": operator.base.as_stored(), "gram": False, "labels": matrix.labels}
    if matrix.gram and is_addition:
        fields = _with_new_rows(matrix, update, names)
    is_checked = not validation.is_dask(fields["source"])
    summed = FormedMatrix(**fields, is_checked=is_checked, is_kept=True, given=operator)
    is_as_sound = is_addition and problem.sensitivity and not problem.sensitivity.change
    return Problem(summed, problem.constraints, sensitivity=problem.sensitivity if is_as_sound else None)


def formed_problem(problem: Problem, formed: ExplicitOperator) -> Problem:
    """The updated problem, once its sum has been formed. It forgets the terms, and may be refactored from B."""
    source = {} if problem.gram else {"source": formed.as_stored()}
    return Problem(problem.matrix.with_operator(formed, **source), problem.constraints)
