"""The one MinCos loop, for every method: the next step, the history, and the reason to stop."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from dmincos.accuracy import Accuracy
from dmincos.errors import DIVERGED, FAULTS, INDEFINITE, MAXITER, SINGULAR, STALLED
from dmincos.solvers.mincos.methods.base import Method
from dmincos.solvers.plans import PROVES_AN_INVERSE
from dmincos.steps import Step, Sums

# Bounds on the residual's Rayleigh quotient, for a matrix scaled so that its largest diagonal entry is 1.
_SINGULAR_BELOW = 2e-15
_INDEFINITE_BELOW = -1e-11
_PATIENCE = 300  # steps without a gain, after which a run has stalled. ABBmin's merit can rise for that long
_SUSPICIOUS_AFTER = 1000  # steps with no residual below 1, after which the matrix is diagnosed
_LEAST_GAIN = 0.998  # of the squared residual, that counts as progress
_GOAL = "goal"


class Driver:
    """Take `step` on the arrays and `record` the sums, until `stop` is set.

    `size` is ‖V‖², which is n for the identity. The first step only measures the start. `diagnose` may name a
    fault of the matrix, or return nothing.
    """

    def __init__(
        self,
        method: Method,
        rng: np.random.Generator,
        goal: Accuracy,
        maxiter: int,
        size: float,
        diagnose: Callable[[], str] | None = None,
    ) -> None:
        self.method, self.rng, self.goal, self.maxiter, self.size = method, rng, goal, maxiter, size
        self.step = Step()
        self.stop = ""
        self.steps: list[Step] = []
        self.sums: list[Sums] = []
        self.history: list[Accuracy] = []
        self.best = Accuracy(math.inf, math.inf)
        self.best_steps = 1
        self.diagnose = partial(method.fault, diagnose or (lambda: ""))
        self._mark, self._marked_at = math.inf, 0

    @property
    def iterations(self) -> int:
        return len(self.history) - 1

    @property
    def has_met_goal(self) -> bool:
        return self.stop == _GOAL

    @property
    def has_stalled(self) -> bool:
        return self.stop == STALLED

    @property
    def is_out_of_steps(self) -> bool:
        return self.stop == MAXITER

    @property
    def fault(self) -> str:
        return self.stop if self.stop in FAULTS else ""

    @property
    def chosen_steps(self) -> list[Step]:
        """The steps that lead to the iterate worth returning."""
        return self.steps if self.has_met_goal else self.steps[: self.best_steps]

    def run(self, take: Callable[[Step], np.ndarray]) -> Driver:
        while not self.stop:
            self.record(take(self.step))
        return self

    def record(self, values: np.ndarray) -> None:
        sums = Sums._make(values.tolist())
        if len(self.steps) == 1 or (self.steps and not self.step.length):
            self.history.pop()  # the start, a rescaling or an extrapolation revises the latest entry
        self.steps.append(self.step)
        self.sums.append(sums)
        self.history.append(Accuracy.of(sums, self.size))
        is_blank = len(self.steps) == 1 and sums.xx == 0
        if self.history[-1].residual < self.best.residual and not is_blank:
            self.best, self.best_steps = self.history[-1], len(self.steps)
        self.decide()

    def decide(self) -> None:
        """Set the reason to stop, or else the next step. Called again, it goes on towards a changed `goal`."""
        try:
            sums = self.sums[-1].normalized()
            self.stop = self._reason_to_stop(sums) or self._choose_step(sums)
        except ArithmeticError:
            self.stop = DIVERGED

    def _reason_to_stop(self, sums: Sums) -> str:
        if not all(map(math.isfinite, sums)):
            return DIVERGED
        if self.history[-1].meets(self.goal):
            return _GOAL
        if sums.rr > 0 and sums.rw <= _SINGULAR_BELOW * sums.rr:
            return INDEFINITE if sums.rw < _INDEFINITE_BELOW * sums.rr else self.diagnose() or SINGULAR
        if (
            len(self.steps) == _SUSPICIOUS_AFTER
            and self.best.residual > PROVES_AN_INVERSE
            and (fault := self.diagnose())
        ):
            return fault
        if sums.ee < _LEAST_GAIN * self._mark and len(self.steps) > 1:
            self._mark, self._marked_at = sums.ee, len(self.steps)
        # A few tiny eigenvalues make a long plateau that ends. Once they are gone, a plateau is rounding.
        patience = self._marked_at * (3 if self.best.residual > 0.5 else 0.25)
        is_stalled = len(self.steps) - self._marked_at > max(_PATIENCE, patience)
        return (self.diagnose() or STALLED) if is_stalled else ""

    def _choose_step(self, sums: Sums) -> str:
        if len(self.steps) == 1:
            self._chooser = self.method.steps(sums, self.rng)
            self.step = next(self._chooser)
            return ""
        try:
            self.step = self._chooser.send(sums)
        except StopIteration:
            return MAXITER
        return MAXITER if self.step.length and self.iterations >= self.maxiter else ""
