"""The definite problem that is solved in place of a constrained one."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dmincos.operators.base import Operator
from dmincos.problem.posed import Problem
from dmincos.solvers.constrained.components import components_of
from dmincos.solvers.constrained.low_rank import LowRank
from dmincos.solvers.constrained.projection import Projection
from dmincos.solvers.constrained.subspace import Subspace


class Grounding(NamedTuple):
    """The definite `problem`, G = A + diag(`diagonal_shift`), that stands in for a semidefinite A."""

    problem: Problem
    diagonal_shift: np.ndarray
    rows: sp.csr_array  # the constraints that are used
    subspace: Subspace
    projection: Projection | None = None  # what was done to A first, if it is not semidefinite
    gap: str = ""  # in words, if eigenvalues beyond float64's rounding were taken for zero
    has_clear_null_space: bool = True  # as far as the search saw. Only advice depends on it
    low_rank: LowRank | None = None  # once a call has kept it


def grounded_as_before(
    problem: Problem, matrix: Operator, shift: np.ndarray, rows: sp.csr_array, projection: Projection | None, gap: str
) -> Grounding:
    """The grounding to keep for this form of the problem's matrix, where a search has already found its parts."""
    matrix = projection.of(matrix) if projection else matrix
    grounded = grounded_problem(problem, matrix, shift, is_projected=bool(projection)).kept()
    subspace = Subspace(rows, grounded.matrix.operator.s, components_of(matrix))
    return Grounding(grounded, shift, rows, subspace, projection, gap)


def grounded_problem(problem: Problem, matrix: Operator, shift: np.ndarray, *, is_projected: bool) -> Problem:
    grounded = matrix if is_projected and not shift.any() else matrix.with_diagonal_shift(shift)
    if not problem.gram and matrix.has_entries:
        grounded.precisions = matrix.precisions  # which doubled entries would hide
    fields = {"gram": False, "weights": None, "ridge": 0.0} | ({"template": None} if is_projected else {})
    return Problem(problem.matrix.with_operator(grounded, **fields))
