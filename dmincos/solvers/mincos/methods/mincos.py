"""Algorithms 1 and 2 of Chehab and Raydan, arXiv 1902.08388."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dmincos.solvers.mincos.methods.base import Method, Steps, opening_step, optimal_length, rescaled_step
from dmincos.steps import Sums


@dataclass(frozen=True)
class MinCos(Method):
    """Descent on 1 − cos(A·X, I) with an exact line search. Steps grow like the condition number."""

    name = "mincos"

    def steps(self, sums: Sums, rng: np.random.Generator) -> Steps:
        sums = yield opening_step(sums)
        while True:
            sums = yield rescaled_step(sums, optimal_length(sums))
