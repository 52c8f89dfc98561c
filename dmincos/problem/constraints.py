"""Posing constraints: the rows of C, or the word that asks for the matrix's null space."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from dmincos.errors import InputError
from dmincos.operators import validation
from dmincos.problem.inputs import as_array, taken
from dmincos.problem.labels import axes_of
from dmincos.problem.matrix import Problem

NULL_SPACE = "nullspace"


def _checked_rows(problem: Problem, given: Any) -> sp.csr_array:
    rows = as_array(given, "constraints")
    if len(rows.shape) not in (1, 2) or rows.shape[-1] != problem.n or validation.is_linear_operator(rows):
        raise InputError(
            f"constraints must be {NULL_SPACE!r}, or an array with one column for each of the {problem.n} unknowns, "
            f"but its shape is {tuple(rows.shape)}"
        )
    rows = validation.from_pydata(rows.compute()) if validation.is_dask(rows) else rows
    rows = sp.csr_array(validation.as_float(rows.reshape((1, -1)) if rows.ndim == 1 else rows, "constraints"))
    rows = sp.csr_array(taken(rows, problem.labels.order_of(axes_of(given, "constraints")[1]), axis=1))
    rows.eliminate_zeros()
    rows.sort_indices()
    return rows if rows.nnz else sp.csr_array((0, problem.n))


def _are_same(ours: Any, theirs: Any) -> bool:
    if isinstance(ours, str) or isinstance(theirs, str):
        return isinstance(ours, str) and isinstance(theirs, str)
    return ours.shape == theirs.shape and not np.any((ours != theirs).data)


def constrain(problem: Problem, given: Any) -> None:
    """A factorisation keeps the constraints that it has, and the same may be given again."""
    if isinstance(given, str) and given != NULL_SPACE:
        raise InputError(f"constraints must be {NULL_SPACE!r} or an array of rows, not {given!r}")
    wanted = given if isinstance(given, str) else _checked_rows(problem, given)
    if problem.asked_constraints is None:
        problem.asked_constraints = wanted
    elif not (_are_same(wanted, problem.asked_constraints) or _are_same(wanted, problem.constraints)):
        raise InputError("this factorisation has other constraints of its own; factorize the matrix with these")
