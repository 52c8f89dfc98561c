"""The factor itself, for the caller's own algorithms: products with a root of the inverse, and the triangle."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from dmincos.context import Context
from dmincos.errors import InputError, format_bytes
from dmincos.problem.posed import Problem
from dmincos.queries.base import Query
from dmincos.solvers.answers import Answer
from dmincos.solvers.states import HasTriangle, Roots, State
from dmincos.solvers.work import Need, Work

_TRIANGLE_BYTES = 24  # for each number of the factor: a copy if it is distributed, its place in L, and its row


class RootProducts(Query[Any]):
    """K or Kᵀ times the columns; or, without columns, the `Root` itself."""

    def __init__(self, problem: Problem, context: Context, columns: Any = None, *, is_transposed: bool = False) -> None:
        super().__init__(problem, context)
        self.columns, self.is_transposed = columns, is_transposed

    @property
    def need(self) -> Need:
        return Need(Work.for_keeping(self.problem.n, self.context.runner), (Roots,), factor=True)

    def answer(self, state: State) -> Answer[Any]:
        return state.root(self.rtol, self.context) if isinstance(state, Roots) else Answer(None)

    def completed(self, answer: Answer[Any]) -> Answer[Any]:
        if self.columns is not None and answer.meets(self.rtol):
            answer.value = answer.value.times(self.columns, is_transposed=self.is_transposed)
            answer.numbers = (answer.value,)
        return answer


class Triangle(Query[Any]):
    @property
    def need(self) -> Need:
        work = Work.for_keeping(self.problem.n, self.context.runner)
        return Need(work._replace(is_kept=True), (HasTriangle,), factor=True)

    def answer(self, state: State) -> Answer[Any]:
        if not isinstance(state, HasTriangle) or state.obstacle.name:
            return Answer(None)
        if not np.isfinite((checked := state.logdet(self.context)).bound):
            return Answer(None, obstacle=checked.obstacle)
        size, room = _TRIANGLE_BYTES * state.factor_summary(self.context)[0], self.context.runner.driver_memory()
        if size > room:
            raise InputError(
                f"the triangle takes {format_bytes(size)} to put together, and this process has {format_bytes(room)} "
                "of memory available. Use f.root, which applies it where it is"
            )
        lower, order = state.triangle(self.context)
        return Answer.without_tolerance(
            (sp.csc_array(lower) if sp.issparse(self.problem.matrix.source) else lower, order)
        )
