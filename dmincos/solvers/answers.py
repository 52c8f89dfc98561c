"""An answer with its measurements, and the one loop of iterative refinement."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Generic, NamedTuple, TypeVar

import dask.array as da
import numpy as np
import scipy.sparse as sp

from dmincos.accuracy import Accuracy
from dmincos.bounds.inverse import Certificate
from dmincos.operators.spread import SpreadOperator
from dmincos.solvers.plans import Obstacle

V = TypeVar("V")

_MOST_REFINEMENTS = 40  # at the least gain, these would still divide an error by a million
_LEAST_GAIN = 0.7  # a refinement that leaves more of the error than this has met the floor of rounding


@dataclass
class Answer(Generic[V]):
    """A value with the facts about its error, and no verdict.

    The defaults are those of an answer that nothing vouches for.

    Attributes
    ----------
    bound
        On the value's error, in the query's own sense.
    reached
        The least `rtol` that the value meets.
    is_accepted
        The value stands whatever it has reached: the query has no tolerance, or has met one of its own.
    is_enough
        No refinement is wanted. An answer can meet `rtol` and still want one.
    size
        What the next refinement should reduce; or infinity, if that is another method altogether.
    numbers
        Arrays or figures that are all finite only if the value is.
    standard_error
        If the value rests on random draws: its typical error, absolute and shaped like it.
    sensitivity
        If the value was refined beyond float64: about how far A's last digits could move it.
    inverse_norm
        About an upper bound on ‖(S·A·S)⁻¹‖₂, if one was found on the way. See `State.inverse_norm_behind`.
    of_factor
        For selected entries: the part of `bound` that is the factor's, and so relative to any quadratic form of them.
    prefers_fallback
        A solver of last resort would be clearly more accurate at little cost, so any such should answer instead.
    is_released
        The value has been given up, to make room for that of the refined answer.
    tighter_bound
        Gives a tighter upper bound than `bound`, which can wait until the caller asks for it.
    refine
        Makes a better answer from this one, which it may `release` first.
    """

    value: V
    bound: float = math.inf
    _: KW_ONLY
    reached: float = math.inf
    is_accepted: bool = False
    is_enough: bool = False
    size: float = math.inf
    numbers: tuple[Any, ...] = ()
    iterations: int = 0
    obstacle: Obstacle = Obstacle()
    standard_error: Any = None
    sensitivity: float = 0.0
    inverse_norm: float = 0.0
    of_factor: float = 0.0
    prefers_fallback: bool = False
    is_released: bool = False
    tighter_bound: Callable[[], float] | None = None
    refine: Callable[[Answer[V]], Answer[V]] | None = None

    @classmethod
    def within(cls, value: V, bound: float, rtol: float, **facts: Any) -> Answer[V]:
        """An answer whose tolerance applies to its bound."""
        return cls(value, bound, reached=bound, is_enough=bound <= rtol, **facts)

    @classmethod
    def without_tolerance(cls, value: V, **facts: Any) -> Answer[V]:
        """An answer that promises no accuracy, as a preconditioner does not."""
        return cls(value, 0, is_accepted=True, is_enough=True, **facts)

    @property
    def is_finite(self) -> bool:
        return all(math.isfinite(each) if isinstance(each, float) else np.isfinite(each).all() for each in self.numbers)

    def meets(self, rtol: float) -> bool:
        """Whether it is good enough to return. `rtol` may be infinite, and a bound may not."""
        return math.isfinite(self.bound) and (self.is_accepted or (self.reached < math.inf and self.reached <= rtol))

    def release(self) -> None:
        """Free the value, so that two whole inverses are never held at once."""
        self.value, self.is_released = None, True  # type: ignore[assignment]


def refined(answer: Answer[V]) -> Answer[V]:
    """The best answer, once one is enough or refinement stops gaining.

    `finish` runs this on a call's answer, and a task on a block of columns that it is cheaper to refine in place.
    """
    best = answer
    for _ in range(_MOST_REFINEMENTS):
        if answer.is_enough or not answer.refine:
            break
        before, answer = answer.size, answer.refine(answer)
        if answer.is_enough or best.is_released or not is_better(best, answer):
            best = answer
        if math.isfinite(before) and not answer.size < _LEAST_GAIN * before:
            break
    return best if best is answer else replace(best, obstacle=answer.obstacle)


def is_better(one: Answer[Any], other: Answer[Any]) -> bool:
    """Whether the first is strictly nearer to meeting a tolerance."""
    return not other.is_accepted and (one.is_accepted or one.reached < other.reached)


class Fitted(NamedTuple):
    """The value of a least-squares fit, in the units that the design's `sizes` give y."""

    x: np.ndarray
    squares: np.ndarray  # of the residuals' norms
    needs_design: bool = False  # the standard errors may need B itself, and not only BᵀB


class Dropped(NamedTuple):
    """The value of a sparse approximate inverse."""

    x: sp.csr_array
    accuracy: Accuracy
    shift: float  # this times diag(A)⁻¹ was added, to make it definite


class Inverse(NamedTuple):
    """The value of a whole inverse."""

    x: da.Array
    certificate: Certificate
    history: list[Accuracy]
    is_estimated: bool = True  # the history comes from probes
    matrix: SpreadOperator | None = None  # A, to measure any other X with
    is_stored: bool = False  # x is the store's sweep
    is_final: bool = False  # x is made from any such sweep, and is symmetric if that was asked for

    def answer(self, goal: Accuracy, *, on_bound: bool = False) -> Answer[Inverse]:
        """This inverse, set against the goal. If `on_bound`, the error alone counts, and not the residual."""
        found = self.certificate
        reached = found.bound if on_bound else max(found.bound, found.least_residual)
        reached = reached if found.accuracy.merit <= goal.merit else math.inf
        is_enough = reached <= goal.residual and math.isfinite(reached) if on_bound else found.meets(goal)
        size = found.bound if on_bound else found.accuracy.residual
        facts: dict[str, Any] = {"iterations": len(self.history) - 1, "inverse_norm": found.norms.sxs}
        return Answer(self, found.bound, reached=reached, is_enough=is_enough, size=size, **facts)
