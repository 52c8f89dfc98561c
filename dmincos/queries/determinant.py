"""The logarithm of the determinant, which comes with a factorisation for the caller to keep."""

from __future__ import annotations

import math

from dmincos.queries.base import Query
from dmincos.solvers.answers import Answer
from dmincos.solvers.states import Determines, State
from dmincos.solvers.work import Need, Work

_DOUBTFUL = 1e-6  # a bound from which B itself is turned to, where that is cheap


class LogDeterminant(Query[float]):
    """The query for logdet(A). It has no tolerance: any finite bound will do."""

    @property
    def need(self) -> Need:
        work = Work.for_keeping(self.problem.n, self.context.runner.threads)._replace(is_kept=True)
        return Need(work, (Determines,), factor=True)

    def answer(self, state: State) -> Answer[float]:
        if not isinstance(state, Determines):
            return Answer(math.nan)
        answer, matrix = state.logdet(self.context), self.problem.matrix
        answer.is_accepted, answer.numbers = math.isfinite(answer.bound), (answer.value,)
        if matrix.gram and not matrix.is_kept and answer.bound > _DOUBTFUL and matrix.has_cheap_qr(self.context.limits):
            answer.prefers_fallback = not answer.tighter_bound or answer.tighter_bound() > _DOUBTFUL
        return answer
