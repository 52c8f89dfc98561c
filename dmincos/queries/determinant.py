"""The logarithm of the determinant: on its own, or with a factorisation for the caller to keep."""

from __future__ import annotations

import math

from dmincos.context import Context
from dmincos.errors import InputError
from dmincos.operators.validation import is_linear_operator
from dmincos.problem.posed import Problem
from dmincos.queries.base import Query
from dmincos.solvers.answers import Answer
from dmincos.solvers.diagnosis import limit_of_determinant
from dmincos.solvers.plans import Obstacle
from dmincos.solvers.states import Determines, State
from dmincos.solvers.work import Estimable, Need, Work

_DOUBTFUL = 1e-6  # a bound from which B itself is turned to, where that is cheap


class LogDeterminant(Query[float]):
    """The query for logdet(A). Its tolerance is `atol`; without that, any finite bound will do."""

    def __init__(self, problem: Problem, context: Context, *, is_kept: bool) -> None:
        super().__init__(problem, context)
        self.is_kept, self.rtol = is_kept, self.options.atol or self.rtol
        has_no_factor = self.options.factor is False or is_linear_operator(problem.matrix.source)
        if has_no_factor and not (is_kept or self.options.atol):
            raise InputError(
                "without a factor, the log-determinant is estimated, and needs a tolerance. Pass atol, such as "
                f"atol={10 ** math.ceil(math.log10(problem.n) / 2) / 10:g}"
            )

    @property
    def need(self) -> Need:
        work = Work.for_keeping(self.problem.n, self.context.runner)
        work = work._replace(is_kept=True) if self.is_kept else work._replace(columns=0, ordered_for=0)
        return Need(work, (Determines,), factor=self.options.factor is not False, estimable=Estimable())

    def answer(self, state: State) -> Answer[float]:
        if not isinstance(state, Determines):
            return Answer(math.nan)
        answer, matrix, atol = state.logdet(self.context), self.problem.matrix, self.options.atol
        answer.numbers, doubtful = (answer.value,), atol or _DOUBTFUL
        if matrix.gram and not matrix.is_kept and answer.bound > doubtful and matrix.has_cheap_qr(self.context.limits):
            answer.prefers_fallback = not answer.tighter_bound or answer.tighter_bound() > doubtful
        if answer.tighter_bound and not self.is_kept:
            answer.bound, answer.tighter_bound = answer.tighter_bound(), None
        if not atol:
            answer.is_accepted = math.isfinite(answer.bound)
        elif atol < answer.bound < math.inf and not any(answer.obstacle):
            answer.obstacle = Obstacle(cause=limit_of_determinant(answer.bound))
        answer.reached = answer.bound if atol else answer.reached
        return answer
