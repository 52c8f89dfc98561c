"""Sampled traces: find a program on a few random probes, and check it on fresh ones."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dmincos.kernels.steps import Iterate, Program, Round, Step
from dmincos.methods import Conjugate, Method
from dmincos.methods.driver import Accuracy, Driver
from dmincos.operators.local import LocalOperator

logger = logging.getLogger("dmincos")

PROBES = 32
HOPELESS = ("singular", "indefinite", "diverged")

_AIM = 0.7  # of the target, leaving room for sampling error
_SINGLE_GAIN = 4e5  # the most that one float32 round is asked to divide the residual by
_SINGLE_STEPS = 300  # beyond this, a restart costs more than float32 saves
_SETBACKS = 3
_DIAGNOSIS_STEPS = 5000


def probes(n: int, rng: np.random.Generator, count: int = PROBES) -> np.ndarray:
    """Columns v over which ‖E·v‖² averages to ‖E‖²: exactly, if there are few enough unknowns."""
    if n <= PROBES:
        return math.sqrt(n) * np.eye(n)
    return 2.0 * rng.integers(0, 2, (n, count), dtype=np.int8) - 1


def pilot(
    matrix: LocalOperator, driver: Driver, block: np.ndarray, on_step: Callable[[], None] | None = None
) -> Driver:
    """Run the driver on `block`, here and now."""
    v, state = matrix.pack(block), Iterate(matrix.zeros(block.shape[1]))

    def take(step: Step) -> np.ndarray:
        nonlocal state
        state, sums = matrix.advance(v, state, step)
        if on_step:
            on_step()
        return sums

    return driver.run(take)


def diagnosis(matrix: LocalOperator) -> str:
    """What conjugate residuals find wrong with the matrix, if anything, on a few probes."""
    rng = np.random.default_rng(0)
    block = probes(matrix.n, rng, matrix.probe_width)
    driver = Driver(Conjugate(), rng, Accuracy(0.01, math.inf), _DIAGNOSIS_STEPS, matrix.n)
    status = pilot(matrix, driver, block / math.sqrt(block.shape[1])).status
    is_stuck = status == "stalled" and driver.best.residual > 0.99
    return status if is_stuck or status in ("singular", "indefinite") else ""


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
    def is_stuck(self) -> bool:
        """No residual so far is below 1, where it would prove that A has an inverse."""
        return not min((entry.residual for entry in self.history), default=1) < 0.99

    @property
    def is_hopeless(self) -> bool:
        """The matrix, rather than the tolerance or the step limit, is at fault."""
        return self.status in HOPELESS or (self.status == "stalled" and self.is_stuck)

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
    on_core: bool = False

    def plan(self, target: float, start: Plan | None = None) -> Plan:
        """Append rounds until fresh probes put the residual below `target`, or nothing helps."""
        if start is None and self.matrix.core:
            plan = replace(self, on_core=True)._rounds(Plan(), target)
            if plan.status in ("", "maxiter") or plan.is_stuck:
                return plan
            start = replace(plan, status="")  # forming the core rounded it, so A itself may go further
        return self._rounds(start or Plan(), target)

    def _rounds(self, plan: Plan, target: float) -> Plan:
        rng = np.random.default_rng([self.seed, len(plan.program)])
        check = self._check(plan.program, rng)
        if self.for_identity and self.matrix.suits_single and not self.method.from_paper:
            while check.upper > target and (longer := self._single_round(plan, check, target, rng)):
                plan, check = longer
        return self._double_rounds(plan, check, target, rng)

    def _single_round(
        self, plan: Plan, check: Check, target: float, rng: np.random.Generator
    ) -> tuple[Plan, Check] | None:
        """One more round in float32, which costs half, unless rounding spoils it."""
        # The first round is the cheapest, since its panels start nearly empty, so it goes as far as it can.
        aim = max(_aim(check, target), check.estimate / _SINGLE_GAIN)
        if (room := self._room(plan)) < 0:
            return None
        driver = self._pilot(check, aim, min(room, _SINGLE_STEPS), rng)
        if driver.status != "converged":
            return None
        steps, history = driver.steps, driver.history
        longer = self._extended(plan, check, steps, history, aim)
        outcome = self._check(longer.program, rng)
        if not outcome.estimate < max(1e-3 * check.estimate, 1.5 * aim):
            return None
        if outcome.estimate > 4 * aim:  # the last steps were lost in rounding
            useful = next(k for k, entry in enumerate(history, 1) if entry.residual < outcome.estimate / 2)
            longer = self._extended(plan, check, steps[: useful + 1], history[:useful], aim)
            outcome = self._check(longer.program, rng)
        return (longer, outcome) if outcome.estimate < 0.9 * check.estimate else None

    def _double_rounds(self, plan: Plan, check: Check, target: float, rng: np.random.Generator) -> Plan:
        """Rounding can leave a long round far off, in directions that the next round removes in a few steps."""
        best, best_estimate = plan, check.estimate if plan.program else math.inf
        setbacks, longest = 0, self.maxiter
        while not plan.program or check.upper > target:
            if (room := self._room(plan)) < 0:
                return replace(best, status="maxiter")
            driver = self._pilot(check, _aim(check, target), min(room, longest), rng)
            steps, history = driver.chosen_steps, driver.history
            if driver.status == "stalled":  # the steps spent making sure of that are not in the program
                history = history[: max(1, sum(step.length != 0 for step in steps))]
            longer = self._extended(plan, check, steps, history)
            if driver.status in HOPELESS:
                return replace(longer, status=driver.status)
            outcome = self._check(longer.program, rng)
            if not outcome.estimate < 1e6 * check.estimate and driver.iterations > 8:
                longest = driver.iterations // 2  # a shorter program amplifies rounding less
                continue
            plan, check = longer, outcome
            setbacks = 0 if check.estimate < 0.9 * best_estimate else setbacks + 1
            if check.estimate < best_estimate or not best.program:
                best, best_estimate = plan, check.estimate
            cut_short = driver.status == "maxiter" and (driver.iterations < longest or room <= longest)
            ended = cut_short or setbacks >= _SETBACKS or (driver.status == "stalled" and (setbacks or plan.is_stuck))
            if ended and check.upper > target:
                return replace(best, status="maxiter" if cut_short else "stalled")
        return plan

    def _room(self, plan: Plan) -> int:
        """The steps left for another round. Only the first round's start is free."""
        return self.maxiter - plan.iterations - bool(plan.program)

    def tightened(self, plan: Plan, shortfall: float) -> Plan:
        """For a sweep that missed by the factor `shortfall`: drop no entries, and gain that factor twice over."""
        program = tuple(stage._replace(negligible=None) for stage in plan.program)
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
        logger.debug("rounds of %s steps leave about %.2e", [len(stage.steps) for stage in program], estimate)
        return Check(residuals, float(estimate), float(upper))

    def _pilot(self, check: Check, aim: float, maxiter: int, rng: np.random.Generator) -> Driver:
        block = check.residuals[:, : self.matrix.probe_width]
        block = block * (check.estimate / math.sqrt(np.einsum("ij,ij->", block, block)))
        matrix, size = self.matrix, check.estimate**2
        if self.on_core and matrix.core:
            matrix, block = matrix.core, matrix.to_core(block)
            size = float(np.einsum("ij,ij->", block, block))
        driver = Driver(self.method, rng, Accuracy(aim, math.inf), maxiter, size, matrix.defect)
        if self.method.from_paper:
            driver.diagnose = partial(diagnosis, self.matrix)
        return pilot(matrix, driver, block, self.on_step)

    def _extended(
        self, plan: Plan, check: Check, steps: list[Step], history: list[Accuracy], single_aim: float = 0.0
    ) -> Plan:
        """The plan with a pilot's steps as one more round: in float32, if the residual it aims for is given."""
        n = self.matrix.n
        stage = Round(tuple(steps[1:]) or (Step(),), check.estimate / math.sqrt(n), on_core=self.on_core)
        if single_aim:
            # Probes cannot show what dropping rows does, but a round that survives float32 amplifies little.
            # These limits add up to half the aim, in quadrature. A first round that converges fast also damps
            # what it drops early.
            last = 80 * single_aim / n
            first = last if plan.program else max(last, min(1e-3, 20 / len(steps) ** 3, single_aim))
            stage = stage._replace(single=True, negligible=(first, last))
        if plan.program or self.on_core:  # the pilot's merit was relative to its own right-hand side
            history = [Accuracy.of([entry.residual**2] * 2, n) for entry in history]
        return Plan((*plan.program, stage), plan.history + history)


def _aim(check: Check, target: float) -> float:
    return min(_AIM * target, check.estimate / 2)
