"""A trial of conjugate gradients on probes. It shows what they would cost, and ends with the bound on ‖A⁻¹‖."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from dmincos.bounds.probing import CONFIDENCE, FEW, FEWEST, gaussian_probes, measured_norm
from dmincos.kernels.stepping.gradients import RESIDUAL
from dmincos.solvers.cg.iteration import ArrayCG, ArraySystem, CGState
from dmincos.solvers.cg.signs import has_no_positive_link, norm_by_signs
from dmincos.solvers.work import Work

_BATCH = 6  # steps between looks at the residual
_STEPPING = 2.5e-10  # seconds that a step takes for a byte of its columns
_SINGLE_STEPS = 600  # beyond these, the matrix is too ill-conditioned for float32
_DRIFT = 0.01  # a round whose own residual has fallen this far below its aim, in vain, has lost track of the true one
_MOST_ROUNDS = 4  # restarts from the true residual
_PATIENCE = 2000  # steps without a gain, on top of as many as the best took
_FINE_ROUNDING = 1e-10  # of a product, which float32 would exceed


def _probe_count(system: ArraySystem, columns: float) -> int:
    """Where each probe costs the caller's products, fewer are taken, and the columns are solved more closely instead.

    The kernel takes FEW for the price of one. A looser norm would also magnify coarse rounding beyond use.
    """
    is_paid_singly = not system.matrix.has_entries and columns <= FEW
    return FEWEST if is_paid_singly and system.matrix.noise() < _FINE_ROUNDING else FEW


class Trial:
    """A run on probes that can be taken up again. If it `has_failed`, the matrix is for another solver to diagnose.

    Where the matrix's signs allow, one positive column stands in for the random ones, and is solved only roughly.
    """

    def __init__(self, system: ArraySystem, columns: float, seed: int, maxiter: int) -> None:
        matrix: Any = system.matrix
        self.matrix, self.system, self.maxiter, n = matrix, system, maxiter, matrix.n
        self.norm, self.has_failed = math.inf, False
        self._by_signs = matrix.is_compiled and has_no_positive_link(matrix)
        count = _probe_count(system, columns)
        self.looseness = CONFIDENCE[count] / CONFIDENCE[FEW]  # how many times larger `norm` is than with FEW probes
        self._probes = np.ones((n, 1)) if self._by_signs else gaussian_probes(n, count, seed)
        self._probes /= matrix.s[:, None]
        self._aim = self._next_look = 0.05 * math.sqrt(n) if self._by_signs else 0.2 / CONFIDENCE[count]
        self._cg: ArrayCG | CGState | None = system.start(self._probes, np.float32)
        self._x, self._rounds = np.zeros(1), 1
        self.residuals = [math.sqrt(n)]  # the probes' root mean square, without units, after each step

    def _expected_steps(self) -> float:
        """The steps that the trial would take in all, at the rate of the later half so far."""
        steps, now = len(self.residuals) - 1, min(self.residuals)
        then = min(self.residuals[: 1 + steps // 2])
        return steps + steps / 2 * math.log(now / self._aim) / math.log(then / now) if 0 < now < then else math.inf

    def _is_in_vain(self, steps: float) -> bool:
        """Whether the trial is unlikely to end within so many steps."""
        # A smooth column's residual falls only at the end, and so foretells nothing.
        done = len(self.residuals) - 1
        is_telling = not self._by_signs and done >= max(4 * _BATCH, steps / 12)
        return done > steps or (is_telling and self._expected_steps() > 1.5 * steps)

    def _affordable_steps(self, work: Work, seconds: float) -> float:
        """How many steps the trial may take, for it and then the work's columns to be done in that time."""

        def step(row_bytes: int) -> float:
            return 4e-10 * (self.matrix.nonzeros or 0) + _STEPPING * row_bytes * self.matrix.n + 2e-5

        own_gain, own_bytes = (3e2, 4) if self._by_signs else (3e4, 32)
        more = math.log(work.gain) / math.log(own_gain)  # of the columns' steps for each of the trial's
        return seconds / (step(own_bytes) + max(more, 1) * step(8 if work.columns == 1 else 64))

    def go_on(self, work: Work, seconds: float, tick: Callable[[], None]) -> None:
        """Run until the norm is known, or the work is unlikely to be done in that estimated time."""
        steps = self._affordable_steps(work, seconds)
        while (cg := self._cg) and not self._is_in_vain(steps):
            batch = _BATCH if self.system.is_compiled else 1
            found = cg.advance(min(batch, self.maxiter - (done := len(self.residuals) - 1)))
            self.residuals += np.sqrt(found[:, RESIDUAL].mean(axis=1)).tolist()
            tick()
            is_long = self.system.is_compiled and self._rounds == 1 and done > _SINGLE_STEPS
            if not (cg.is_sound and len(found)) or done > 2 * np.argmin(self.residuals) + _PATIENCE:
                self._end(math.inf)
            elif self.residuals[-1] < self._next_look or is_long:
                self._look(cg, is_long=is_long)

    def _look(self, cg: ArrayCG | CGState, *, is_long: bool) -> None:
        """Measure the true residual, and then end, restart in float64, or go on."""
        x, self._next_look = cg.solution(), self.residuals[-1] / 2
        x += self._x
        norm, residual = (norm_by_signs if self._by_signs else measured_norm)(self.matrix, self._probes, x)
        is_spent = is_long or not self._by_signs or self.residuals[-1] < _DRIFT * self._aim
        if math.isfinite(norm) or (is_spent and self._rounds == _MOST_ROUNDS):
            self._end(norm)
        elif is_spent:
            self._cg, self._x, self._next_look = self.system.start(residual), x, self._aim
            self._rounds += 1

    def _end(self, norm: float) -> None:
        self.norm, self.has_failed, self._cg = norm, not math.isfinite(norm), None
        del self._probes, self._x
