"""How near X is to the inverse, in the paper's two measures: the residual ‖I − A·X‖ and the merit 1 − cos(A·X, I)."""

from __future__ import annotations

import math
from typing import Any, NamedTuple


def merit_of(plain_ee: float, plain_ev: float, n: float) -> float:
    """F = 1 − cos(A·X, I) from ‖E‖² and trace(E), without cancellation."""
    uu, uv = n - 2 * plain_ev + plain_ee, n - plain_ev
    if not 0 < uu < math.inf:
        return 1.0
    if plain_ee > 4 * n:  # here it is the sine whose terms cancel
        return min(max(1 - uv / math.sqrt(n) / math.sqrt(uu), 0.0), 2.0)
    sine2 = min(max((plain_ee - (plain_ev - plain_ee) * ((plain_ev - plain_ee) / uu)) / n, 0.0), 1.0)
    return sine2 / (1 + math.sqrt(1 - sine2)) if uv >= 0 else 1 + math.sqrt(1 - sine2)


class Accuracy(NamedTuple):
    residual: float
    merit: float

    @classmethod
    def of(cls, totals: Any, n: float) -> Accuracy:
        """The residual and merit, from a sequence that starts with ‖E‖² and trace E."""
        plain_ee, plain_ev = float(totals[0]), float(totals[1])
        return cls(math.sqrt(plain_ee), merit_of(plain_ee, plain_ev, n))

    def meets(self, goal: Accuracy) -> bool:
        return self.residual <= goal.residual and self.merit <= goal.merit

    def sufficient_residual(self, n: int) -> float:
        """A residual that implies both parts of this goal."""
        merit = min(self.merit, 1.0)
        return self.residual if math.isinf(self.merit) else min(self.residual, math.sqrt(n * merit * (2 - merit)))
