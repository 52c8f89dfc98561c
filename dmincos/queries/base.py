"""What `finish` asks of a query."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Generic

from dmincos.context import Context
from dmincos.problem.labels import Axis
from dmincos.problem.posed import Problem
from dmincos.solvers.answers import Answer, V
from dmincos.solvers.states import State
from dmincos.solvers.work import Need

MARGIN = 30  # between a residual and the error that a bound makes of it, in planning for a tolerance
SURELY_FITS = 10**7  # numbers in an answer, up to which a cluster is not asked for its memory


class Query(ABC, Generic[V]):
    """What one call wants of the inverse. Making one checks the call's own arguments."""

    def __init__(self, problem: Problem, context: Context) -> None:
        self.problem, self.context, self.options, self.rtol = problem, context, context.options, context.rtol

    @property
    def axes(self) -> tuple[Axis, Axis]:
        """What labels the answer's rows and columns."""
        return (unknowns := self.problem.labels.shown), unknowns

    @property
    @abstractmethod
    def need(self) -> Need: ...

    @abstractmethod
    def answer(self, state: State) -> Answer[V]:
        """The first answer, by the cheapest ability that the state has. With none, a blank that nothing vouches for."""

    def completed(self, answer: Answer[V]) -> Answer[V]:
        """The best answer, in the form that is judged and returned."""
        return answer
