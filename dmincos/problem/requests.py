"""What a call asks of the unknowns: columns to solve for, places in the inverse, an index."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from dmincos.errors import InputError
from dmincos.factors.pattern import Pattern
from dmincos.operators import validation
from dmincos.problem.inputs import as_array, checked_columns
from dmincos.problem.matrix import Problem


def columns_for(problem: Problem, values: Any, name: str, as_rows: bool = False) -> tuple[Any, bool]:
    """The caller's vector or matrix as n × k, and whether it was a vector."""
    columns, is_vector = checked_columns(values, name, problem.n, "unknowns", as_rows)
    problem.has_dask_input |= validation.is_dask(columns)
    return columns, is_vector


def pattern_for(problem: Problem, pattern: Any) -> Pattern:
    """Where the caller's pattern stores entries; or, without one, where the matrix does."""
    if pattern is None:
        return problem.pattern()
    pattern, shape = as_array(pattern, "pattern"), (problem.n, problem.n)
    if tuple(pattern.shape) != shape or validation.is_linear_operator(pattern):
        raise InputError(f"pattern must be a sparse or dense matrix of shape {shape}, but its shape is {pattern.shape}")
    places = sp.csr_array(pattern.compute() if validation.is_dask(pattern) else pattern, copy=True)
    places.sum_duplicates()
    if not places.nnz:
        raise InputError("pattern has no entries")
    return Pattern.of(places)


def index_for(problem: Problem, index: Any) -> np.ndarray:
    """The positions that a list of integers, a slice or a mask chooses."""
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
