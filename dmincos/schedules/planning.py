"""Sampled traces: find a program on a few random probes, and check it on fresh ones."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dmincos.kernels.steps import Iterate, Program, Round, Step
from dmincos.methods import Method
from dmincos.methods.driver import Accuracy, Driver
from dmincos.operators.local import LocalOperator

logger = logging.getLogger("dmincos")

PROBES = 32
HOPELESS = ("singular", "indefinite", "diverged")

_AIM = 0.7  # of the target, leaving room for sampling error
_SINGLE_GAIN = 2e5  # the most that one float32 round is asked to divide the residual by
_SINGLE_STEPS = 300  # beyond this, a restart costs more than float32 saves
_SETBACKS = 3


def probes(n: int, rng: np.random.Generator) -> np.ndarray:
    """Columns v over which ‖E·v‖² averages to ‖E‖²: exactly, if there are few enough unknowns."""
    if n <= PROBES:
        return math.sqrt(n) * np.eye(n)
    return 2.0 * rng.integers(0, 2, (n, PROBES), dtype=np.int8) - 1


def pilot(matrix: LocalOperator, driver: Driver, block: np.ndarray, on_step: Callable[[], None] | None = None) -> Driver:
    """Run the driver on `block`, here and now."""
    v, state = matrix.pack(block), Iterate(matrix.zeros(block.shape[1]))

    def take(step: Step) -> np.ndarray:
        nonlocal state
        state, sums = matrix.advance(v, state, step)
        if on_step:
            on_step()
        return sums

    return driver.run(take)


class Check(NamedTuple):
    """A program's residuals on fresh probes, and what they say of ‖I − A·X‖."""

    residuals: np.ndarray
    estimate: float
    upper: float  # three standard errors higher


@dataclass
class Plan:
    """A program with its estimated history. `status` is empty if the program is expected to meet the target."""

    program: Program = ()
    history: list[Accuracy] = field(default_factory=list)
    status: str = ""

    @property
    def iterations(self) -> int:
        return max(len(self.history) - 1, 0)

    @property
    def is_hopeless(self) -> bool:
        """The matrix, rather than the tolerance or the step limit, is at fault."""
        certifies_nothing = not min((entry.residual for entry in self.history), default=1) < 0.99
        return self.status in HOPELESS or (self.status == "stalled" and certifies_nothing)

    def to_json(self) -> list[Any]:
        return [self.program, self.history, self.status]

    @classmethod
    def from_json(cls, fields: list[Any]) -> Plan:
        return cls(tuple(map(Round.from_json, fields[0])), [Accuracy(*entry) for entry in fields[1]], fields[2])


@dataclass
class Planner:
    matrix: LocalOperator
    method: Method
    seed: int
    maxiter: int
    on_step: Callable[[], None] | None = None
    for_identity: bool = True  # the program will run on identity columns, whose sizes are known

    def plan(self, target: float, start: Plan | None = None) -> Plan:
        """Append rounds until fresh probes put the residual below `target`, or nothing helps."""
        best = current = start or Plan()
        rng = np.random.default_rng([self.seed, len(current.program)])
        check = self._check(current.program, rng)
        best_estimate = check.estimate if current.program else math.inf
        single = self.for_identity and self.matrix.suits_single and not self.method.from_paper
        setbacks, longest = 0, self.maxiter
        while not current.program or check.upper > target:
            room = self.maxiter - current.iterations - bool(current.program)
            if room < 0:
                return Plan(best.program, best.history, "maxiter")
            aim = self._aim(check, target, single)
            driver = self._pilot(check, aim, min(room, _SINGLE_STEPS if single else longest), rng)
            if single and driver.status != "converged":
                single = False
                continue
            longer = self._extended(current, check, driver, single)
            if driver.status in HOPELESS:
                return Plan(longer.program, longer.history, driver.status)
            outcome = self._check(longer.program, rng)
            logger.debug("round of %d steps, float32 %s: %.2e", driver.iterations, single, outcome.estimate)
            if single and not outcome.estimate < 3 * aim:
                single = False
                continue
            if not outcome.estimate < 1e6 * check.estimate and driver.iterations > 8:
                longest = driver.iterations // 2  # a shorter program amplifies rounding less
                continue
            current, check = longer, outcome
            setbacks = 0 if check.estimate < 0.9 * best_estimate else setbacks + 1
            if check.estimate < best_estimate or not best.program:
                best, best_estimate = current, check.estimate
            cut_short = driver.status == "maxiter" and driver.iterations < longest
            ended = cut_short or setbacks >= (1 if driver.status == "stalled" else _SETBACKS)
            if ended and check.upper > target:
                return Plan(best.program, best.history, "maxiter" if cut_short else "stalled")
        return current

    def tightened(self, plan: Plan, shortfall: float) -> Plan:
        """For a sweep that missed by the factor `shortfall`: drop no entries, and gain that factor twice over."""
        program = tuple(stage._replace(negligible=0.0) for stage in plan.program)
        target = plan.history[-1].residual / (2 * shortfall)
        return self.plan(target, Plan(program, plan.history))

    def _check(self, program: Program, rng: np.random.Generator) -> Check:
        residuals = probes(self.matrix.n, rng)
        with np.errstate(all="ignore"):
            if program:
                residuals -= self.matrix.multiply(self.matrix.solve(program, residuals))
            squares = np.einsum("ij,ij->j", residuals, residuals)
            error = squares.std() / math.sqrt(PROBES) if self.matrix.n > PROBES else 0
            estimate, upper = np.nan_to_num(np.sqrt([squares.mean(), squares.mean() + 3 * error]), nan=math.inf)
        return Check(residuals, float(estimate), float(upper))

    @staticmethod
    def _aim(check: Check, target: float, single: bool) -> float:
        gain = max(check.estimate / (_AIM * target), 2.0)
        rounds = math.ceil(math.log(gain, _SINGLE_GAIN)) if single else 1
        return check.estimate / gain ** (1 / rounds)

    def _pilot(self, check: Check, aim: float, maxiter: int, rng: np.random.Generator) -> Driver:
        block = check.residuals[:, : self.matrix.probe_width]
        block = block * (check.estimate / math.sqrt(np.einsum("ij,ij->", block, block)))
        driver = Driver(self.method, rng, Accuracy(aim, math.inf), maxiter, check.estimate**2, self.matrix.defect)
        return pilot(self.matrix, driver, block, self.on_step)

    def _extended(self, plan: Plan, check: Check, driver: Driver, single: bool) -> Plan:
        n = self.matrix.n
        # Up to n rows of a panel of 32 columns are dropped; together they stay well below the round's aim.
        negligible = driver.goal.residual / n if self.for_identity and not self.method.from_paper else 0.0
        stage = Round(tuple(driver.chosen_steps[1:]) or (Step(),), check.estimate / math.sqrt(n), single, negligible)
        history = driver.history
        if plan.program:  # the pilot's merit was relative to its own right-hand side
            history = [Accuracy.of(entry.residual**2, entry.residual**2, n) for entry in history]
        return Plan((*plan.program, stage), plan.history + history)
