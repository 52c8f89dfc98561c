"""The end of every call: compute, measure, refine, judge. No other code says "converged"."""

from __future__ import annotations

import logging
import math
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import scipy.sparse as sp

from dmincos.accuracy import Accuracy
from dmincos.errors import DIVERGED, INDEFINITE, OUT_OF_RANGE, SINGULAR, STALLED, ConvergenceError, warn_caller
from dmincos.problem.posed import DataSensitivity, Problem
from dmincos.queries.base import Query
from dmincos.results.labelling import Labelling
from dmincos.results.summaries import Summarized, constraints_row, sensitivity_row
from dmincos.solvers.answers import Answer, V, is_better, refined
from dmincos.solvers.choosing import Choice, choose
from dmincos.solvers.diagnosis import Subject, unexplained
from dmincos.solvers.plans import STEP_LIMIT, Obstacle
from dmincos.solvers.sensitivity import data_sensitivity
from dmincos.solvers.states import State

logger = logging.getLogger("dmincos")

CONVERGED = "converged"


class Ending(NamedTuple):
    status: str
    cause: str
    seconds: float
    state: State  # that gave the answer
    constraints: Any  # the rows used, in a copy that the caller may change
    sensitivity: DataSensitivity | None  # if it converged

    @property
    def converged(self) -> bool:
        return self.status == CONVERGED


class Result(Labelling):
    """What a call returns."""

    @classmethod
    def _of(cls, query: Any, answer: Answer[Any], ending: Ending) -> Self | None:
        """The result, or nothing if a failure leaves nothing to show."""
        raise NotImplementedError


class Judged(Result, Summarized):
    """A result that says how its call ended."""

    status: str
    cause: str
    constraints: Any = None
    _remarks: dict[str, str] = {}  # further rows of its summary
    _sensitivity = 0.0  # which stands for those in pickles of release 22a4b74

    @property
    def converged(self) -> bool:
        return self.status == CONVERGED

    def _last_rows(self) -> dict[str, str]:
        return constraints_row(self.constraints) | sensitivity_row(self._sensitivity, 0) | self._remarks


R = TypeVar("R", bound=Result)


def finish(choice: Choice, query: Query[Any], kind: type[R]) -> R:
    """The query's result, of that kind; or else a `ConvergenceError`."""
    state, answer = _best(choice, query)
    logger.debug("answered by %s", type(state).__name__)
    answer, context = query.completed(answer), query.context
    if answer.iterations and not context.reporter.last_step:
        context.reporter.report([Accuracy(answer.bound, 0.0)])

    status, cause = _verdict(state, answer, query.rtol)
    sensitivity = None
    if status == CONVERGED:
        sensitivity = query.problem.sensitivity or data_sensitivity(state, answer, choice.need, context)
        if sensitivity.warning:
            warn_caller(sensitivity.warning, RuntimeWarning)
    elif not cause:
        cause = unexplained(
            status, query.problem, Subject.of(query.problem, context, choice.need), factored=state.factored
        )
    ending = Ending(status, cause, context.elapsed(), state, _constraints_used(query.problem, state), sensitivity)
    result = kind._of(query, answer, ending)
    if result is not None:
        rows, columns = query.axes
        vars(result)["_axes"] = (labels := rows.shown()), labels if columns is rows else columns.shown()
        if remarks := state.remarks | _sensitivity_row(answer, sensitivity or DataSensitivity()):
            vars(result)["_remarks"] = remarks
    if result is None or (context.options.check and not ending.converged):
        raise ConvergenceError(status, result, cause)
    return result


class _Bare(Result):
    value: Any

    @classmethod
    def _of(cls, query: Any, answer: Answer[Any], ending: Ending) -> Self | None:
        made = cls()
        made.value = answer.value
        return made if ending.converged else None


def value_of(query: Query[V], kept: State | None) -> V:
    """The query's value without a result around it, from the `kept` state if that can serve; or an error."""
    return finish(choose(query.problem, query.need, query.context, kept), query, _Bare).value


def _sensitivity_row(answer: Answer[Any], data: DataSensitivity) -> dict[str, str]:
    change = data.change or answer.sensitivity * data.magnification
    return sensitivity_row(change, 0 if data.warning else answer.bound, data.precision) if change else {}


def _best(choice: Choice, query: Query[Any]) -> tuple[State, Answer[Any]]:
    """The chosen state's refined answer; or that of its fallback, if one is wanted and does no worse."""
    answer = query.answer(choice.state)
    if answer.prefers_fallback and (fallback := choice.fallback()):
        return _best(fallback, query)
    answer = refined(answer)
    if answer.meets(query.rtol) or answer.obstacle == STEP_LIMIT or not (fallback := choice.fallback()):
        return choice.state, answer
    state, other = _best(fallback, query)
    is_first_better = answer.bound < 1 and (is_better(answer, other) or not (other.bound < 1 or other.is_accepted))
    return (choice.state, answer) if is_first_better and answer.reached < math.inf else (state, other)


def _constraints_used(problem: Problem, state: State) -> sp.csr_array | None:
    """A copy of the rows, which are none if the state could drop the constraints that were asked for."""
    if state.constraints is not None:
        return state.constraints.copy()
    return (
        sp.csr_array((0, problem.n)) if problem.constraints is not None and state.problem.constraints is None else None
    )


def _verdict(state: State, answer: Answer[Any], rtol: float) -> tuple[str, str]:
    """The status and its cause."""
    obstacle = state.obstacle if state.obstacle.name else answer.obstacle
    if not state.obstacle.name and answer.meets(rtol):
        return (CONVERGED, "") if answer.is_finite else (DIVERGED, OUT_OF_RANGE)
    if obstacle.name:
        return failure_name(obstacle, gram=state.problem.gram), obstacle.cause
    return STALLED, obstacle.cause or state.explain_stall(answer.reached if answer.reached > rtol else math.inf)


def require_in_range(values: np.ndarray, *, is_nonzero: Any = False) -> np.ndarray:
    """The values, unless they have left float64's range. A bare array has no status to say so."""
    if not np.isfinite(values).all() or (is_nonzero & (abs(values) < np.finfo(float).tiny)).any():
        raise ConvergenceError(DIVERGED, None, OUT_OF_RANGE)
    return values


def failure_name(obstacle: Obstacle, *, gram: bool) -> str:
    """The status for an obstacle. BᵀB can look indefinite only through rounding, and is then singular."""
    return SINGULAR if gram and obstacle.name == INDEFINITE else obstacle.name or STALLED
