"""A route: one way from a problem to its inverse."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import dask.array as da

from dmincos.methods.driver import Accuracy
from dmincos.routes.certificates import Certificate, limit_of_float64
from dmincos.routes.plans import Plan
from dmincos.routes.results import History
from dmincos.schedules.spread import SpreadOperator
from dmincos.stores.checkpoint import Checkpoint
from dmincos.stores.result import ResultStore


class Outcome(NamedTuple):
    x: da.Array
    status: str
    certificate: Certificate
    history: History
    cause: str = ""


class Route(ABC):
    factored = False
    seconds = 0.0  # nominal, where the choice estimated them
    spread: SpreadOperator  # A, to measure any other X with

    @abstractmethod
    def invert(self, store: ResultStore | None, checkpoint: Checkpoint | None) -> Outcome: ...

    def outcome(self, x: da.Array, status: str, certificate: Certificate, plan: Plan, goal: Accuracy) -> Outcome:
        """The last word on an X that a plan led to."""
        if status == "stalled" and certificate.meets(goal, at_floor=True):
            status = "converged"
        history = [*plan.history[:-1], certificate.accuracy] if status == "converged" else plan.history
        is_limit = self.factored and status == "stalled"
        cause = limit_of_float64(certificate.attainable, self.spread.skew) if is_limit else ""
        return Outcome(x, status, certificate, History._of(history, True), cause)


def unmeasured(plan: Plan, x: da.Array) -> Outcome:
    """A failure that the plan alone has shown."""
    return Outcome(
        x, plan.status, Certificate.unmeasured(plan.history[-1]), History._of(plan.history, True), plan.cause
    )


def without_inverse(plan: Plan, matrix: SpreadOperator) -> Outcome:
    return unmeasured(plan, da.wrap.zeros((matrix.n, matrix.n), chunks=matrix.chunks))
