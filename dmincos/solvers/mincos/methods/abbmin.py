"""Adaptive Barzilai-Borwein lengths: section 4 of Chehab and Raydan, arXiv 1902.08388."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass

import numpy as np

from dmincos.errors import require_integer, require_number
from dmincos.solvers.mincos.methods.base import Method, Steps, cosine, opening_step, optimal_length, rescaled_step
from dmincos.steps import Step, Sums


def secant_products(old: Sums, step: Step, new: Sums) -> tuple[float, float, float]:
    """⟨S, S⟩, ⟨S, Y⟩ and ⟨Y, Y⟩, for the change S in the paper's iterate and the fall Y in the residual.

    S = p·X + q·M·E and Y = g·U + c·W, so the sums before the step suffice.
    """
    g, c = step.scale - 1, step.length
    p, q = step.scale / cosine(new) - 1 / cosine(old), c / cosine(new)
    ss = p * p * old.xx + 2 * p * q * old.xe + q * q * old.rr
    sy = p * g * (old.xv - old.xe) + (p * c + q * g) * old.eu + q * c * old.rw
    yy = g * g * old.uu + 2 * g * c * old.uw + c * c * old.ww
    return ss, sy, yy


@dataclass(frozen=True)
class ABBmin(Method):
    """The long length BB1 or, where BB2/BB1 < tau, the least BB2 of this and the last `memory` steps.

    The merit is not monotone, and the method can fail to converge.
    """

    name = "abbmin"
    tau: float = 0.8
    memory: int = 10

    def __post_init__(self) -> None:
        require_number("tau", self.tau, 0, 1)
        require_integer("memory", self.memory, 0)

    def steps(self, sums: Sums, rng: np.random.Generator) -> Steps:
        sums = yield opening_step(sums)
        length = optimal_length(sums)
        short_lengths: deque[float] = deque(maxlen=self.memory + 1)
        while True:
            old, step = sums, rescaled_step(sums, length)
            sums = yield step
            ss, sy, yy = secant_products(old, step, sums)
            if min(ss, sy, yy) <= 0:
                length = optimal_length(sums)
                continue
            long_length = ss / sy
            short_lengths.append(sy / yy)
            adaptive = min(short_lengths) if short_lengths[-1] < self.tau * long_length else long_length
            length = adaptive * cosine(sums)
