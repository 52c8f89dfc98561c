"""What a call asks of the unknowns: columns to solve for, places in the inverse, an index."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from dmincos.errors import InputError
from dmincos.factors.pattern import Pattern
from dmincos.operators import validation
from dmincos.problem.inputs import as_array, checked_columns, taken
from dmincos.problem.labels import axes_of, keys_of
from dmincos.problem.posed import Problem


def columns_for(problem: Problem, values: Any, name: str, *, as_rows: bool = False) -> tuple[Any, bool]:
    """The caller's vector or matrix as n × k, and whether it was a vector."""
    columns, is_vector = checked_columns(values, name, problem.n, "unknowns", as_rows=as_rows)
    if type(values) is np.ndarray:  # which has no labels
        return columns, is_vector
    return taken(columns, problem.labels.order_of(axes_of(values, name)[as_rows])), is_vector


def square_for(problem: Problem, given: Any, values: Any, name: str) -> Any:
    """The n × n `values` of what was `given`, with rows and columns in the order of the unknowns."""
    for axis, labels in enumerate(axes_of(given, name)):
        values = taken(values, problem.labels.order_of(labels), axis)
    return values


def start_for(problem: Problem, given: Any) -> Any:
    """The caller's warm start, with rows and columns in the order of the unknowns."""
    x0, shape = as_array(given, "x0"), (problem.n, problem.n)
    if x0.shape != shape or validation.is_linear_operator(x0):
        raise InputError(f"x0 must be an array of shape {shape}, not a {type(x0).__name__} of shape {x0.shape}")
    x0 = x0 if validation.is_dask(x0) else validation.as_float(x0, "x0")
    return square_for(problem, given, sp.csc_array(x0) if sp.issparse(x0) else x0, "x0")


def pattern_for(problem: Problem, given: Any) -> Pattern:
    """Where the caller's pattern stores entries."""
    pattern, shape = as_array(given, "pattern"), (problem.n, problem.n)
    if tuple(pattern.shape) != shape or validation.is_linear_operator(pattern):
        raise InputError(f"pattern must be a sparse or dense matrix of shape {shape}, but its shape is {pattern.shape}")
    places = sp.csr_array(pattern.compute() if validation.is_dask(pattern) else pattern, copy=True)
    places = sp.csr_array(square_for(problem, given, places, "pattern"))
    places.sum_duplicates()
    if not places.nnz:
        raise InputError("pattern has no entries")
    return Pattern.of(places)


def _as_labels(problem: Problem, index: Any) -> list[Any] | None:
    """The labels that an index lists, or None if it gives positions, as whole numbers do unless no label is one."""
    if isinstance(index, (slice, set, frozenset, dict)) or validation.is_dask(index):
        return None
    is_one = isinstance(index, (str, bytes)) or not np.iterable(index)
    given = [index] if is_one else keys_of(index) if isinstance(index, np.ndarray) else list(index)
    if not given or not all(isinstance(each, Hashable) and each is not None and each is not ... for each in given):
        return None
    own = problem.labels.unknowns.labels if problem.labels.unknowns.has_own else None
    if all(isinstance(each, (bool, np.bool_)) for each in given):
        return None
    if all(isinstance(each, (int, np.integer)) for each in given):
        are_all_beyond = own is not None and all(name.isdecimal() and int(name) >= problem.n for name in map(str, own))
        return list(map(str, given)) if are_all_beyond and min(given) >= problem.n else None
    return given if problem.labels.shown.is_shown or any(isinstance(each, str) for each in given) else None


def index_for(problem: Problem, index: Any) -> np.ndarray:
    """The positions that a list of labels or integers, a slice or a mask chooses."""
    n = problem.n
    demand = f"index must be a slice of positions, a mask of length {n} or a list of integers or labels, and not empty"
    validation.require_unmasked(index, "index")
    index = list(index) if isinstance(index, Iterator) else index
    if getattr(index, "ndim", 1) <= 1 and (labels := _as_labels(problem, index)):
        return problem.labels.positions_of(labels)
    try:
        chosen = np.arange(n)[index] if isinstance(index, slice) else np.atleast_1d(np.asarray(index))
    except (TypeError, ValueError) as error:
        raise InputError(f"{demand}; but this {type(index).__name__} cannot be read as one: {error}") from error
    if chosen.dtype == bool and chosen.shape == (n,):
        chosen = np.flatnonzero(taken(chosen, problem.labels.order_of(axes_of(index, "the mask")[0])))
    if chosen.ndim != 1 or not len(chosen) or chosen.dtype.kind not in "iu":
        raise InputError(f"{demand}; but it has shape {chosen.shape} and holds {chosen.dtype}")
    if len(outside := chosen[(chosen < -n) | (chosen >= n)]):
        hint = f". To choose by label, write it as text: '{outside[0]}'" * (str(outside[0]) in problem.labels.names())
        raise InputError(f"the index {outside[0]} is out of range for {n} unknowns{hint}")
    return chosen.astype(np.int64) % n
