"""What a method is, and the line search that the paper's methods share.

The paper's iterate has ‖X·A‖ = √n. We hold its best multiple, cos·X, whose residual is n times the paper's
direction D. Nothing then cancels as the cosine nears 1.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator
from typing import Any, ClassVar

import numpy as np

from dmincos.steps import Step, Sums

Steps = Generator[Step, Sums, None]


class Method(ABC):
    """A frozen set of options, and the rule that turns inner products into steps."""

    name: ClassVar[str]
    # What "auto" means. The paper's methods run as it describes them.
    defaults: ClassVar[dict[str, Any]] = {"traces": "exact", "scaling": "none", "factor": False}
    takes_shortcuts: ClassVar[bool] = False  # its rounds may run in float32, or on fewer unknowns

    def fault(self, diagnose: Callable[[], str]) -> str:
        """What is wrong with the matrix. Descent merely slows down on a bad one, so it must ask."""
        return diagnose()

    def iterates_held(self) -> int:
        """The most n × n arrays that a run with exact traces holds at once."""
        return 2

    @abstractmethod
    def steps(self, sums: Sums, rng: np.random.Generator) -> Steps:
        """Yield steps, receiving the sums at each new iterate. The first step makes the starting iterate.

        The steps must depend on `sums` and `rng` alone: a checkpoint restores a method by repeating them.
        """


def opening_step(sums: Sums) -> Step:
    """The step to the best multiple of M from zero, or else of the given start."""
    return Step(length=sums.rw / sums.ww) if sums.xx == 0 else rescaled_step(sums, 0.0)


def rescaled_step(sums: Sums, length: float) -> Step:
    """The step to the best multiple of X + length·M·E."""
    scale = (sums.uv + length * sums.vw) / (sums.uu + length * (2 * sums.uw + length * sums.ww))
    return Step(scale=scale, length=scale * length)


def optimal_length(sums: Sums) -> float:
    """The paper's α: the ratio c/a at the minimum of ‖V − A(a·X + c·M·E)‖."""
    c = sums.uu * sums.rw - sums.uw * sums.eu
    a = sums.ww * sums.uv - sums.uw * sums.vw
    return abs(c / a) if a and c else sums.rw / sums.ww


def cosine(sums: Sums) -> float:
    return sums.uv / math.sqrt(sums.uu * sums.vv)
