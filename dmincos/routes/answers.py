"""An answer with its measurements, and the one loop that corrects it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple, TypeVar

import dask.array as da
import numpy as np

from dmincos.bounds.inverse import Certificate
from dmincos.methods.driver import Accuracy
from dmincos.planners.plans import Obstacle
from dmincos.schedules.spread import SpreadOperator

V = TypeVar("V")

_MOST_CORRECTIONS = 40
_LEAST_GAIN = 0.7


@dataclass
class Answer(Generic[V]):
    """Facts, and no verdict. The defaults are those of an answer that nothing vouches for.

    Attributes
    ----------
    bound
        On the value's error, in the part's own sense.
    reached
        The least `rtol` that the value meets.
    is_enough
        No correction is wanted. An answer can meet `rtol` and still want one.
    size
        What the next correction should reduce; or infinity, if that is another method altogether.
    numbers
        Arrays or figures that are all finite only if the value is.
    sensitivity
        If the value was corrected beyond float64: about how far A's last digits could move it.
    of_factor
        For selected entries: the part of `bound` that is the factor's, and so relative to any quadratic form of them.
    sharper
        Gives a lower bound than `bound`, which can wait until the caller asks for it.
    again
        Makes the corrected answer from this one, whose `value` it may delete first to free its memory.
    """

    value: V
    bound: float = math.inf
    reached: float = math.inf
    is_enough: bool = False
    size: float = math.inf
    numbers: tuple[Any, ...] = ()
    iterations: int = 0
    obstacle: Obstacle = Obstacle()
    sensitivity: float = 0.0
    of_factor: float = 0.0
    sharper: Callable[[], float] | None = None
    again: Callable[[Answer[V]], Answer[V]] | None = None

    @classmethod
    def within(cls, value: V, bound: float, rtol: float, **facts: Any) -> Answer[V]:
        """For a part whose tolerance applies to its bound."""
        return cls(value, bound, bound, bound <= rtol, **facts)

    @property
    def is_finite(self) -> bool:
        return all(math.isfinite(each) if isinstance(each, float) else np.isfinite(each).all() for each in self.numbers)

    def meets(self, rtol: float) -> bool:
        """`rtol` may be infinite, and a bound may not."""
        return math.isfinite(self.bound) and self.reached < math.inf and self.reached <= rtol


def corrected(answer: Answer[V]) -> Answer[V]:
    """The best answer, once one is enough or a correction stops gaining.

    `finish` runs this on a call's answer, and a task on a block of columns that it is cheaper to correct in place.
    """
    best = answer
    for _ in range(_MOST_CORRECTIONS):
        if answer.is_enough or not answer.again:
            break
        before, answer = answer.size, answer.again(answer)
        if answer.is_enough or not hasattr(best, "value") or not best.reached < answer.reached:
            best = answer
        if math.isfinite(before) and not answer.size < _LEAST_GAIN * before:
            break
    return best if best is answer else replace(best, obstacle=answer.obstacle)


class Inverse(NamedTuple):
    """The value of a whole inverse."""

    x: da.Array
    certificate: Certificate
    history: list[Accuracy]
    is_estimated: bool = True  # the history comes from probes
    matrix: SpreadOperator | None = None  # A, to measure any other X with
    is_stored: bool = False  # x is the store's sweep
    is_final: bool = False  # x is made from any such sweep, and is symmetric if that was asked for

    def answer(self, goal: Accuracy, on_bound: bool = False) -> Answer[Inverse]:
        """`on_bound` says that rounding holds the residual up, so that the error alone counts."""
        found = self.certificate
        reached = found.bound if on_bound else max(found.bound, found.least_residual)
        reached = reached if found.accuracy.merit <= goal.merit else math.inf
        is_enough = reached <= goal.residual and math.isfinite(reached) if on_bound else found.meets(goal)
        size = found.bound if on_bound else found.accuracy.residual
        return Answer(self, found.bound, reached, is_enough, size, iterations=len(self.history) - 1)
