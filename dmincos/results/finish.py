"""The end of every call: compute, measure, correct, judge. No other code says "converged"."""

from __future__ import annotations

import math
import time
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from dmincos.errors import ConvergenceError
from dmincos.methods.driver import Accuracy
from dmincos.parts.base import Part
from dmincos.planners.plans import STEP_LIMIT, Obstacle
from dmincos.results.labelling import Labelling
from dmincos.results.summaries import Summarized
from dmincos.routes.answers import Answer, corrected
from dmincos.routes.base import Route

CONVERGED = "converged"
_OVERFLOW = "the answer lies beyond the range of float64. Rescale the matrix or the right-hand side"


class Ending(NamedTuple):
    status: str
    cause: str
    seconds: float
    route: Route  # that the answer came by
    constraints: Any  # the rows used, in a copy that the caller may change

    @property
    def converged(self) -> bool:
        return self.status == CONVERGED


class Result(Labelling):
    """What a call returns."""

    @classmethod
    def _of(cls, part: Any, answer: Answer[Any], ending: Ending) -> Self | None:
        """The result, or nothing if a failure leaves nothing to show."""
        raise NotImplementedError


class Judged(Result, Summarized):
    """A result that says how its call ended."""

    status: str
    cause: str
    constraints: Any = None

    @property
    def converged(self) -> bool:
        return self.status == CONVERGED


R = TypeVar("R", bound=Result)


def finish(route: Route, part: Part[Any], kind: type[R]) -> R:
    route, answer = _best(route, part)
    answer = part.completed(answer)
    if answer.iterations and not route.reported:
        route.report([Accuracy(answer.bound, 0.0)])

    status, cause = _verdict(route, answer, part.rtol)
    rows = None if part.problem.constraints is None else part.problem.constraints.copy()
    ending = Ending(status, cause, time.perf_counter() - part.problem.started, route, rows)
    result = kind._of(part, answer, ending)
    if result is not None:
        rows, columns = part.axes
        vars(result)["_axes"] = (labels := rows.shown()), labels if columns is rows else columns.shown()
    if result is None or (part.options.check and not ending.converged):
        raise ConvergenceError(status, result, cause)
    return result


def _best(route: Route, part: Part[Any]) -> tuple[Route, Answer[Any]]:
    """The route's corrected answer; or its fallback's, if that is wanted and no worse."""
    answer = corrected(part.answer(route))
    if (
        answer.meets(part.rtol)
        or answer.obstacle == STEP_LIMIT
        or not (fallback := route.fallback and route.fallback())
    ):
        return route, answer
    fallback.reported = route.reported
    other = _best(fallback, part)
    return (route, answer) if _standing(answer) < _standing(other[1]) else other


def _standing(answer: Answer[Any]) -> float:
    return answer.reached if answer.bound < 1 or answer.reached == 0 else math.inf


def _verdict(route: Route, answer: Answer[Any], rtol: float) -> tuple[str, str]:
    """The status and its cause."""
    obstacle = route.obstacle if route.obstacle.name else answer.obstacle
    if not route.obstacle.name and answer.meets(rtol):
        return (CONVERGED, "") if answer.is_finite else ("diverged", _OVERFLOW)
    if obstacle.name:
        return failure_name(obstacle, route.problem.gram), obstacle.cause
    return "stalled", obstacle.cause or route.explain_stall(answer.reached if answer.reached > rtol else math.inf)


def require_finite(values: np.ndarray) -> np.ndarray:
    """For a bare array that is made from a result."""
    if not np.isfinite(values).all():
        raise ConvergenceError("diverged", None, _OVERFLOW)
    return values


def failure_name(obstacle: Obstacle, gram: bool) -> str:
    """BᵀB can look indefinite only through rounding."""
    return "singular" if gram and obstacle.name == "indefinite" else obstacle.name or "stalled"
