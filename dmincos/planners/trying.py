"""A trial of conjugate gradients on probes. It shows what they would cost, and ends with the bound on ‖A⁻¹‖."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from dmincos.bounds.probing import CONFIDENCE, FEW, gaussian_probes, measured_norm
from dmincos.bounds.signs import has_no_positive_link, norm_by_signs
from dmincos.kernels.stepping.gradients import RESIDUAL
from dmincos.operators.gradients import Descent, GradientSystem
from dmincos.operators.local import SparseOperator
from dmincos.planners.costs import Work

_BATCH = 6
_SINGLE_STEPS = 600  # beyond these, the matrix is too ill-conditioned for float32
_DRIFT = 0.01  # a round whose own residual has fallen this far below its aim, in vain, has lost track of the true one
_MOST_ROUNDS = 4
_PATIENCE = 2000  # steps without a gain, on top of as many as the best took


class Trial:
    """It can be taken up again. Once it `has_failed`, the matrix is for the planners to diagnose.

    Where the matrix's signs allow, one positive column stands in for the random ones, and is solved only roughly.
    """

    def __init__(self, matrix: SparseOperator, threads: int, seed: int, maxiter: int) -> None:
        self.matrix, self.system, self.maxiter = matrix, GradientSystem(matrix, threads), maxiter
        self.norm, self.has_failed, self._by_signs, n = math.inf, False, has_no_positive_link(matrix), matrix.n
        self._probes = np.ones((n, 1)) if self._by_signs else gaussian_probes(n, FEW, seed)
        self._probes /= matrix.s[:, None]
        self._aim = self._next_look = 0.05 * math.sqrt(n) if self._by_signs else 0.2 / CONFIDENCE[FEW]
        self._descent: Descent | None = Descent(self.system, self._probes, np.float32)
        self._x, self._rounds = np.zeros(1), 1
        self.residuals = [math.sqrt(n)]  # the probes' root mean square, without units, after each step

    def _expected_steps(self) -> float:
        """At the rate of the later half so far."""
        steps, now = len(self.residuals) - 1, min(self.residuals)
        then = min(self.residuals[: 1 + steps // 2])
        return steps + steps / 2 * math.log(now / self._aim) / math.log(then / now) if 0 < now < then else math.inf

    def _is_in_vain(self, steps: float) -> bool:
        """A smooth column's residual falls only at the end, and so foretells nothing."""
        done = len(self.residuals) - 1
        is_telling = not self._by_signs and done >= max(4 * _BATCH, steps / 12)
        return done > steps or (is_telling and self._expected_steps() > 1.5 * steps)

    def go_on(self, work: Work, seconds: float, tick: Callable[[], None]) -> None:
        """Until the norm is known, or the work is unlikely to be done in that nominal time."""
        steps = work.adaptive_steps(self.matrix, seconds, self._by_signs)
        while (descent := self._descent) and not self._is_in_vain(steps):
            found = descent.advance(min(_BATCH, self.maxiter - (done := len(self.residuals) - 1)))
            self.residuals += np.sqrt(found[:, RESIDUAL].mean(axis=1)).tolist()
            tick()
            is_long = self._rounds == 1 and done > _SINGLE_STEPS
            if not (descent.is_sound and len(found)) or done > 2 * np.argmin(self.residuals) + _PATIENCE:
                self._end(math.inf)
            elif self.residuals[-1] < self._next_look or is_long:
                self._look(descent, is_long)

    def _look(self, descent: Descent, is_long: bool) -> None:
        x, self._next_look = descent.solution(), self.residuals[-1] / 2
        x += self._x
        norm, residual = (norm_by_signs if self._by_signs else measured_norm)(self.matrix, self._probes, x)
        is_spent = is_long or not self._by_signs or self.residuals[-1] < _DRIFT * self._aim
        if math.isfinite(norm) or (is_spent and self._rounds == _MOST_ROUNDS):
            self._end(norm)
        elif is_spent:
            self._descent, self._x, self._next_look = Descent(self.system, residual), x, self._aim
            self._rounds += 1

    def _end(self, norm: float) -> None:
        self.norm, self.has_failed, self._descent = norm, not math.isfinite(norm), None
        del self._probes, self._x
