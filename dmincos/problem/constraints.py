"""Posing constraints: the rows of C, or the word that asks for the matrix's null space."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from dmincos.errors import InputError
from dmincos.operators import validation
from dmincos.problem.inputs import as_array, taken
from dmincos.problem.labels import Labels, axes_of
from dmincos.problem.posed import NULL_SPACE


def checked_constraints(labels: Labels, n: int, given: Any) -> Any:
    """The caller's constraints as `Problem.constraints` holds them: their columns are in the order of the unknowns."""
    if isinstance(given, str):
        if given != NULL_SPACE:
            raise InputError(f"constraints must be {NULL_SPACE!r} or an array of rows, not {given!r}")
        return given
    rows = as_array(given, "constraints")
    if len(rows.shape) not in (1, 2) or rows.shape[-1] != n or validation.is_linear_operator(rows):
        raise InputError(
            f"constraints must be {NULL_SPACE!r}, or an array with one column for each of the {n} unknowns, "
            f"but its shape is {tuple(rows.shape)}"
        )
    rows = validation.in_memory(rows)
    rows = sp.csr_array(validation.as_float(rows.reshape((1, -1)) if rows.ndim == 1 else rows, "constraints"))
    rows = sp.csr_array(taken(rows, labels.order_of(axes_of(given, "constraints")[1]), axis=1))
    rows.eliminate_zeros()
    rows.sort_indices()
    return rows if rows.nnz else sp.csr_array((0, n))


def are_same_constraints(ours: Any, theirs: Any) -> bool:
    if isinstance(ours, str) or isinstance(theirs, str):
        return isinstance(ours, str) and isinstance(theirs, str)
    return ours.shape == theirs.shape and not np.any((ours != theirs).data)
