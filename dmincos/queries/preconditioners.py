"""Rough inverses, which have no tolerance to meet: a polynomial in A, or a sparse matrix."""

from __future__ import annotations

from typing import Any

from dmincos.context import Context
from dmincos.errors import require_integer, require_number
from dmincos.problem.posed import Problem
from dmincos.queries.base import Query
from dmincos.solvers.answers import Answer, Dropped
from dmincos.solvers.states import Approximates, State
from dmincos.solvers.work import Need, Work

_NEED = Need(Work(0, 1, 1), (Approximates,), factor=False, takes_constraints=False)
_SPARSE_BYTES = 72  # for each entry that a sparse iterate may have: two iterates, a transpose and their pieces


class PolynomialInverse(Query[Any]):
    need = _NEED

    def __init__(self, problem: Problem, context: Context, degree: int) -> None:
        super().__init__(problem, context)
        require_integer("degree", degree, 0)
        self.degree = degree

    def answer(self, state: State) -> Answer[Any]:
        return state.polynomial(self.degree, self.context) if isinstance(state, Approximates) else Answer(None)


class SparseInverse(Query[Dropped | None]):
    need = _NEED

    def __init__(self, problem: Problem, context: Context, max_fill: int, drop_tol: float, steps: int) -> None:
        super().__init__(problem, context)
        require_integer("max_fill", max_fill, 0)
        require_number("drop_tol", drop_tol, 0, closed=True)
        require_integer("maxiter", steps, 0)
        self.max_fill, self.drop_tol, self.steps = min(int(max_fill), problem.n - 1), float(drop_tol), steps
        size = _SPARSE_BYTES * problem.n * (self.max_fill + 1)
        context.runner.require_memory("the sparse iterates take about", size, "Lower max_fill")
        self.entries = problem.matrix.local.entries()

    def answer(self, state: State) -> Answer[Dropped | None]:
        if not isinstance(state, Approximates):
            return Answer(None)
        return state.sparse_inverse(self.entries, self.max_fill, self.drop_tol, self.steps, self.context)
