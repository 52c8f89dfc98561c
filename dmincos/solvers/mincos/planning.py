"""Sampled traces with a diagonal M: find a program on a few random probes, and check it on fresh ones."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dmincos import interrupts
from dmincos.accuracy import Accuracy
from dmincos.solvers.mincos.driver import Driver
from dmincos.solvers.mincos.methods import Method
from dmincos.solvers.mincos.pilots import diagnosis_by_pilot, obstacle_met_by, pilot
from dmincos.solvers.mincos.systems import DiagonalSystem
from dmincos.solvers.plans import PROBES, STEP_LIMIT, Plan, Planner, probes
from dmincos.steps import Program, Round, Step

logger = logging.getLogger("dmincos")

_AIM = 0.7  # of the target, leaving room for sampling error
_SINGLE_GAIN = 4e5  # the most that one float32 round is asked to divide the residual by
_SINGLE_STEPS = 300  # beyond this, a restart costs more than float32 saves
_LEAST_SINGLE_GAIN = 1e-3  # what a float32 round may leave of the residual, unless it ends `_NEAR` its aim
_NEAR, _FAR = 1.5, 4  # times a round's aim. Beyond the second, its last steps are not worth keeping
_PROGRESS = 0.9  # a round that leaves more of the residual than this has gained nothing
_BLOWN_UP = 1e6  # times the residual before it, from which a round is tried again with fewer steps
_SETBACKS = 3  # rounds in a row that gain nothing, after which the floor of rounding has been met
_UNIT_FREE_MARGIN = 30  # by which the residual without units is aimed lower, since units may magnify the error


class Check(NamedTuple):
    """A program's residuals on fresh probes, and what they say of ‖I − A·X‖."""

    residuals: np.ndarray
    estimate: float
    upper: float  # three standard errors higher


@dataclass
class StepPlanner(Planner):
    system: DiagonalSystem
    method: Method
    seed: int
    maxiter: int
    on_step: Callable[[], None] | None = None
    for_identity: bool = True  # the program will run on identity columns, whose sizes are known
    on_core: bool = False
    unit_free: Callable[[], DiagonalSystem] | None = None  # S·A·S, on which the same steps do the same

    def plan(self, target: float, start: Plan | None = None) -> Plan:
        plan = self._plan(target, start)
        if plan.is_at_floor and self.unit_free and start is None:
            # With mixed units, rounding can hold ‖E‖ far above the residual that has none.
            scaled = replace(self, system=self.unit_free(), for_identity=False)._plan(target / _UNIT_FREE_MARGIN, None)
            return plan if scaled.status else scaled.at_floor()
        return plan

    def _plan(self, target: float, start: Plan | None) -> Plan:
        """Append rounds until fresh probes put the residual below `target`, or nothing helps."""
        if start is None and self.system.core:
            plan = replace(self, on_core=True)._rounds(Plan(), target)
            if plan.status in ("", STEP_LIMIT.name) or plan.is_stuck:
                return plan
            start = replace(plan, status="")  # forming the core rounded it, so A itself may go further
        return self._rounds(start or Plan(), target)

    def _rounds(self, plan: Plan, target: float) -> Plan:
        rng = np.random.default_rng([self.seed, len(plan.program)])
        check = self._check(plan.program, rng)
        if self.for_identity and self.system.suits_single and self.method.takes_shortcuts:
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
        if not driver.has_met_goal:
            return None
        steps, history = driver.steps, driver.history
        longer = self._extended(plan, check, steps, history, aim)
        outcome = self._check(longer.program, rng)
        if not outcome.estimate < max(_LEAST_SINGLE_GAIN * check.estimate, _NEAR * aim):
            return None
        if outcome.estimate > _FAR * aim:  # the last steps were lost in rounding
            useful = next(k for k, entry in enumerate(history, 1) if entry.residual < outcome.estimate / 2)
            longer = self._extended(plan, check, steps[: useful + 1], history[:useful], aim)
            outcome = self._check(longer.program, rng)
        return (longer, outcome) if outcome.estimate < _PROGRESS * check.estimate else None

    def _double_rounds(self, plan: Plan, check: Check, target: float, rng: np.random.Generator) -> Plan:
        """The plan with rounds in float64, until it meets the target or they stop gaining."""
        # Rounding can leave a long round far off, in directions that the next round removes in a few steps.
        best, best_estimate = plan, check.estimate if plan.program else math.inf
        setbacks, longest = 0, self.maxiter
        while not plan.program or check.upper > target:
            if (room := self._room(plan)) < 0:
                return best.stopped_by(STEP_LIMIT)
            driver = self._pilot(check, _aim(check, target), min(room, longest), rng)
            steps, history = driver.chosen_steps, driver.history
            if driver.has_stalled:  # the steps spent making sure of that are not in the program
                history = history[: max(1, sum(step.length != 0 for step in steps))]
            longer = self._extended(plan, check, steps, history)
            if driver.fault:
                return longer.stopped_by(obstacle_met_by(driver))
            outcome = self._check(longer.program, rng)
            if not outcome.estimate < _BLOWN_UP * check.estimate and driver.iterations > 8:
                longest = driver.iterations // 2  # a shorter program amplifies rounding less
                continue
            plan, check = longer, outcome
            setbacks = 0 if check.estimate < _PROGRESS * best_estimate else setbacks + 1
            if check.estimate < best_estimate or not best.program:
                best, best_estimate = plan, check.estimate
            cut_short = driver.is_out_of_steps and (driver.iterations < longest or room <= longest)
            ended = cut_short or setbacks >= _SETBACKS or (driver.has_stalled and (setbacks or plan.is_stuck))
            if ended and check.upper > target:
                return best.stopped_by(STEP_LIMIT) if cut_short else best.at_floor()
        return plan

    def _room(self, plan: Plan) -> int:
        """The steps left for another round. Only the first round's start is free."""
        return self.maxiter - plan.iterations - bool(plan.program)

    def tightened(self, plan: Plan, shortfall: float) -> Plan:
        """A plan that drops no entries, and gains twice the factor by which the sweep missed."""
        program = tuple(stage._replace(negligible=None) for stage in plan.program)
        target = plan.history[-1].residual / (2 * shortfall)
        return self.plan(target, Plan(program, plan.history))

    def _check(self, program: Program, rng: np.random.Generator) -> Check:
        residuals = probes(self.system.n, rng)
        with np.errstate(all="ignore"):
            if program:
                residuals -= self.system.multiply(interrupts.aside(self.system.solve, program, residuals))
            squares = np.einsum("ij,ij->j", residuals, residuals)
            error = squares.std() / math.sqrt(PROBES) if self.system.n > PROBES else 0
            estimate, upper = np.nan_to_num(np.sqrt([squares.mean(), squares.mean() + 3 * error]), nan=math.inf)
        logger.debug("rounds of %s steps leave about %.2e", [len(stage.steps) for stage in program], estimate)
        return Check(residuals, float(estimate), float(upper))

    def _pilot(self, check: Check, aim: float, maxiter: int, rng: np.random.Generator) -> Driver:
        block = check.residuals[:, : self.system.probe_width]
        block = block * (check.estimate / math.sqrt(np.einsum("ij,ij->", block, block)))
        system, size = self.system, check.estimate**2
        if self.on_core and system.core:
            system, block = system.core, system.to_core(block)
            size = float(np.einsum("ij,ij->", block, block))
        diagnose = partial(diagnosis_by_pilot, self.system)
        driver = Driver(self.method, rng, Accuracy(aim, math.inf), maxiter, size, diagnose)
        return pilot(system, driver, block, self.on_step)

    def _extended(
        self, plan: Plan, check: Check, steps: list[Step], history: list[Accuracy], single_aim: float = 0.0
    ) -> Plan:
        """The plan with a pilot's steps as one more round: in float32, if the residual it aims for is given."""
        n = self.system.n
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
