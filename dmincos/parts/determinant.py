"""The logarithm of the determinant, which comes with a factorisation for the caller to keep."""

from __future__ import annotations

import math
from typing import Any

from dmincos.parts.base import Part
from dmincos.planners.costs import Work
from dmincos.planners.rotating import is_cheap_to_rotate
from dmincos.problem.matrix import Problem
from dmincos.problem.options import Options
from dmincos.problem.templates import follow
from dmincos.routes.answers import Answer
from dmincos.routes.base import Determines, Route
from dmincos.routes.choosing import Need

_DOUBTFUL = 1e-6  # a bound from which B itself is turned to, where that is cheap


class LogDeterminant(Part[float]):
    """It has no tolerance: any finite bound will do."""

    def __init__(self, problem: Problem, options: Options, like: Any = None) -> None:
        super().__init__(problem, options)
        if not problem.kept:
            problem.take_own_copy()
        if like is not None:
            follow(problem, like)

    @property
    def need(self) -> Need:
        return Need(Work.for_keeping(self.problem.n, self.problem.runner.threads), Determines)

    def answer(self, route: Route) -> Answer[float]:
        answer = route.logdet() if isinstance(route, Determines) else Answer(math.nan)
        is_doubtful = answer.bound > _DOUBTFUL and route.fallback and is_cheap_to_rotate(self.problem)
        is_doubtful = is_doubtful and (not answer.sharper or answer.sharper() > _DOUBTFUL)
        if math.isfinite(answer.bound) and not (is_doubtful and not self.problem.kept):
            answer.reached, answer.numbers = 0.0, (answer.value,)
        return answer
