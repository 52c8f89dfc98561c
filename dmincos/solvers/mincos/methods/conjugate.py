"""Conjugate residuals (Stiefel, 1955) in the Frobenius inner product."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dmincos.solvers.mincos.methods.base import Method, Steps, opening_step
from dmincos.steps import Step, Sums

_DRIFT = 0.05  # restart once the carried residual's square is this far below the true one's


@dataclass(frozen=True)
class Conjugate(Method):
    """The least residual over all polynomials in A of each degree. Steps grow like √(condition number).

    The residual is carried by the coupled two-term recurrence: coefficients taken from true residuals
    stop converging on ill-conditioned matrices.
    """

    name = "conjugate"
    defaults = {"traces": "auto", "scaling": "jacobi", "factor": "auto"}
    takes_shortcuts = True

    def fault(self, diagnose: Callable[[], str]) -> str:
        return ""  # its own sums show it

    def iterates_held(self) -> int:
        return 6

    def steps(self, sums: Sums, rng: np.random.Generator) -> Steps:
        if sums.xx:
            sums = yield opening_step(sums)
        while True:
            step = Step(length=sums.rw / sums.ww, carry=True)
            while True:
                old_rho = sums.rw
                sums = yield step
                weight = sums.rw / old_rho / step.length  # of the last update in the new direction
                image = sums.ww + weight * (2 * sums.wq + weight * sums.qq)
                if sums.rr < _DRIFT * sums.ee or image <= 0:
                    break
                step = Step(momentum=weight * sums.rw / image, length=sums.rw / image, carry=True)
            sums = yield Step()
