"""The diagonal of the inverse: by selection, or else by a sweep that keeps a few numbers per column."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from dmincos.bounds.diagonal import bounded_diagonal
from dmincos.operators.base import Operator
from dmincos.parts.base import Part
from dmincos.planners.costs import Work
from dmincos.planners.pilots import LARGEST_RESIDUAL
from dmincos.routes.answers import Answer
from dmincos.routes.base import Route, Selects, Sweeps
from dmincos.routes.choosing import Need
from dmincos.steps import ColumnSums


class Diagonal(Part[np.ndarray]):
    @property
    def need(self) -> Need:
        return Need(Work(self.problem.n, 30 / math.sqrt(self.rtol), self.problem.runner.threads, selects=True))

    def answer(self, route: Route) -> Answer[np.ndarray]:
        if not isinstance(route, Selects):
            return route.sweep_sums(self._judge) if isinstance(route, Sweeps) else Answer(np.zeros(self.problem.n))
        diagonal, bound = route.selected(everything := np.arange(self.problem.n), everything)
        answer = Answer.within(diagonal, bound, self.rtol, numbers=(diagonal,), iterations=1)
        if isinstance(route, Sweeps):
            answer.again = lambda _: route.sweep_sums(self._judge)
        return answer

    def _judge(self, sums: ColumnSums, matrix: Operator, scale: Any) -> tuple[Answer[np.ndarray], float]:
        """The diagonal of S·A·S has the same relative errors."""
        estimate, bound = bounded_diagonal(sums, matrix)
        diagonal, residual = estimate * scale * scale, math.sqrt(sums.ee.sum())
        shortfall = math.sqrt(bound / self.rtol) if math.isfinite(bound) else residual / LARGEST_RESIDUAL
        return Answer.within(diagonal, bound, self.rtol, size=residual, numbers=(diagonal,)), shortfall
