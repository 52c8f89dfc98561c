"""What `finish` asks of a part."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Generic

from dmincos.problem.labels import Axis
from dmincos.problem.matrix import Problem
from dmincos.problem.options import Options
from dmincos.routes.answers import Answer, V
from dmincos.routes.base import Route
from dmincos.routes.choosing import Need


class Part(ABC, Generic[V]):
    """Making one checks the call's own arguments."""

    def __init__(self, problem: Problem, options: Options) -> None:
        self.problem, self.options, self.rtol = problem, options, options.goal.residual

    @property
    def axes(self) -> tuple[Axis, Axis]:
        """What labels the answer's rows and columns."""
        return (unknowns := self.problem.labels.shown), unknowns

    @property
    @abstractmethod
    def need(self) -> Need: ...

    @abstractmethod
    def answer(self, route: Route) -> Answer[V]:
        """The first answer, by the cheapest ability that the route has. With none, a blank that nothing vouches for."""

    def completed(self, answer: Answer[V]) -> Answer[V]:
        """The best answer, in the form that is judged and returned."""
        return answer
