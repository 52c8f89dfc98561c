"""Posing an update of low rank: the caller's U and weights, and the problem that they lead to."""

from __future__ import annotations

import math
from typing import Any

import dask.array as da
import numpy as np
import scipy.sparse as sp

from dmincos.errors import InputError
from dmincos.operators import validation
from dmincos.operators.base import WORKING_PRECISION
from dmincos.operators.local import ExplicitOperator, explicit_operator
from dmincos.operators.low_rank import Update
from dmincos.operators.updated import UpdatedOperator
from dmincos.problem.inputs import as_array, checked_columns, taken
from dmincos.problem.labels import Axis, axes_of, matching_order
from dmincos.problem.matrix import FormedMatrix, Matrix
from dmincos.problem.posed import Problem
from dmincos.problem.requests import columns_for
from dmincos.steps import ROUNDOFF


def checked_update(problem: Problem, U: Any, weights: Any) -> tuple[Update, Axis] | None:
    """The update, which shares no memory with the caller's arrays, and the labels of U's columns; or None for none."""
    if validation.is_linear_operator(U):
        raise InputError("U must be an array, not a LinearOperator; pass its product with the identity")
    if getattr(U, "shape", None) == (problem.n, 0):
        return None
    columns, is_vector = columns_for(problem, U, "U")
    names = _name_of(U) if is_vector else axes_of(U, "U")[1]
    return Update(_rows_of(validation.in_memory(columns)), _checked_weights(weights, columns.shape[1], names)), names


def _name_of(vector: Any) -> Axis:
    """A row of a DataFrame has its label as its name."""
    if validation.is_dask(vector) or (name := getattr(vector, "name", None)) is None:
        return Axis("U")
    (label := np.empty(1, object))[0] = name
    return Axis("U", label)


def _checked_weights(given: Any, count: int, names: Axis) -> np.ndarray:
    if isinstance(given, str):
        raise InputError(f"weights must be a number, or a vector of {count}, not {given!r}")
    if not (number := as_array(given, "weights")).shape:
        given = np.full(count, number)
    weights, _ = checked_columns(given, "weights", count, "columns of U")
    if weights.shape[1] != 1:
        raise InputError(f"weights must be a number, or a vector of {count}, but its shape is {weights.shape}")
    order = matching_order(names, axes_of(given, "weights")[0])
    return taken(validation.to_dense(validation.in_memory(weights)), order)[:, 0].copy()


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
    weights = None
    if matrix.weights is not None or (update.weights != 1).any():
        earlier = np.ones((matrix.source.shape[0], 1)) if matrix.weights is None else matrix.weights
        weights = np.vstack([earlier, update.weights[:, None]])
    labels = matrix.labels._replace(observations=_extended(matrix.labels.observations, names, len(update.weights)))
    return {"source": _stacked(matrix.source, update.rows), "gram": True, "weights": weights, "labels": labels}


def _extended(before: Axis, names: Axis, count: int) -> Axis:
    """The labels of B's rows, with so many more. New rows without any get labels that a labelled y will not match."""
    if before.labels is None:
        return before
    numbers = len(before.labels) + np.arange(count)
    if not before.has_own:
        return before._replace(labels=np.append(before.labels, before.labels[0] + numbers))
    added = names.labels if names.has_own else [f"unlabelled row {number}" for number in numbers]
    return before._replace(labels=np.concatenate([np.asarray(each, object) for each in (before.labels, added)]))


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


def _without_emptied_rows(formed: ExplicitOperator, terms: Any) -> ExplicitOperator:
    """The sum with zeros in the rows where a downdate has left only rounding, so that they join the null space."""
    sizes = terms.base.diagonal + terms.term_sizes
    level = WORKING_PRECISION * (ROUNDOFF + terms.base.entry_error)
    if not (is_emptied := (abs(formed.diagonal) <= level * sizes) & (terms.term_sizes > 0)).any():
        return formed
    roots = np.sqrt(np.where(sizes > 0, sizes, 1))
    is_emptied &= abs(formed.matrix) @ (1 / roots) <= level * formed.rounding.terms * roots
    rest = sp.diags_array(1.0 * ~is_emptied, format="csr")
    cleared = explicit_operator(rest @ formed.matrix @ rest, formed.skew)
    cleared.stored = formed.stored
    cleared.set_error_diagonal(formed.error_diagonal * ~is_emptied)
    return cleared


def formed_problem(problem: Problem, formed: ExplicitOperator) -> Problem:
    """The updated problem, once its sum has been formed. It forgets the terms, and may be refactored from B."""
    if isinstance(problem.constraints, str):
        formed = _without_emptied_rows(formed, problem.matrix.operator)
    source = {} if problem.gram else {"source": formed.as_stored()}
    return Problem(problem.matrix.with_operator(formed, is_kept=not problem.gram, **source), problem.constraints)
