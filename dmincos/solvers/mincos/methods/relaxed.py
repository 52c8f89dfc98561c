"""Random relaxation: section 4 of Chehab and Raydan, arXiv 1902.08388."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dmincos.errors import require_number
from dmincos.solvers.mincos.methods.base import Method, Steps, opening_step, optimal_length, rescaled_step
from dmincos.steps import Sums


def break_even_length(sums: Sums) -> float:
    """The paper's t*·α, at which the merit is back at its present value; 2α if it never is."""
    curvature = sums.uu * sums.ww - sums.vw**2
    return 2 * sums.uu * sums.rw / curvature if curvature > 0 else 2 * optimal_length(sums)


@dataclass(frozen=True)
class Random(Method):
    """MinCos with each step multiplied by θ ~ U(1 − eta, 1 + eta), or with `t_star` by θ ~ U(0, t*)."""

    name = "random"
    eta: float = 0.5
    t_star: bool = False

    def __post_init__(self) -> None:
        require_number("eta", self.eta, 0, 1)

    def steps(self, sums: Sums, rng: np.random.Generator) -> Steps:
        sums = yield opening_step(sums)
        while True:
            if self.t_star:
                length = (1 - rng.random()) * break_even_length(sums)
            else:
                length = rng.uniform(1 - self.eta, 1 + self.eta) * optimal_length(sums)
            sums = yield rescaled_step(sums, length)
