"""The state for the two preconditioners that MinCos gives: a short polynomial, and a sparse iterate."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import scipy.sparse as sp

from dmincos.context import Context
from dmincos.operators.local import LocalOperator
from dmincos.solvers.answers import Answer, Dropped
from dmincos.solvers.base import Request
from dmincos.solvers.mincos.polynomial import positive_polynomial
from dmincos.solvers.mincos.scaling import scaled_system
from dmincos.solvers.states import Approximates, State


def prepare_preconditioning(request: Request) -> State:
    matrix = request.problem.matrix.local.symmetric_part()
    seen = matrix if request.context.options.scaling == "jacobi" else matrix.without_costly_diagonal()
    return request.refusal(seen, factored=False) or Preconditioning(problem=request.problem, matrix=matrix)


@dataclass(frozen=True, eq=False, kw_only=True)
class Preconditioning(Approximates):
    matrix: LocalOperator  # the symmetric part of A, on the driver

    solver = "mincos"

    def polynomial(self, degree: int, context: Context) -> Answer[Any]:
        return positive_polynomial(scaled_system(self.matrix, context.options.scaling), degree, context.options.seed)

    def sparse_inverse(
        self, entries: sp.csr_array, max_fill: int, drop_tol: float, steps: int, context: Context
    ) -> Answer[Dropped | None]:
        from dmincos.solvers.mincos.dropping import with_dropping  # importing Numba takes a noticeable time

        return with_dropping(entries, self.matrix, max_fill, drop_tol, steps, context)
