"""What routes with a plan share: plan, run, and run a longer program in the rare case that the probes misled."""

from __future__ import annotations

import logging
import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import dask.array as da
import numpy as np

from dmincos import progress
from dmincos.bounds.inverse import Certificate
from dmincos.bounds.sketching import FULL_PRECISION, ROUGH, sketched
from dmincos.operators.base import Operator
from dmincos.planners.plans import Plan, Planner
from dmincos.routes.answers import Answer, Inverse, V
from dmincos.routes.base import Inverts
from dmincos.schedules.spread import SpreadOperator, summed_terms
from dmincos.stores.checkpoint import Checkpoint
from dmincos.stores.result import ResultStore

logger = logging.getLogger("dmincos")

_PROMPT = 2  # seconds. A longer sweep is not run only to measure a failure that the probes have shown
_FAR = 30  # times `rtol`, from which they have shown it

# Runs a plan. Gives its answer, and the factor by which the residual must still fall.
Run = Callable[[Plan], tuple[Answer[V], float]]
Tighten = Callable[[Plan, float], Plan]


class PlannedRoute(Inverts):
    matrix: Operator
    spread: SpreadOperator
    planner: Planner
    seconds = 0.0  # nominal, where the choice estimated them

    @abstractmethod
    def _run(self, plan: Plan, store: ResultStore | None, is_resumed: bool) -> tuple[da.Array, np.ndarray, bool]:
        """The plan's X, its measured `Totals`, and whether X is in the store."""

    @abstractmethod
    def _on_demand(self, plan: Plan) -> da.Array: ...

    @abstractmethod
    def _applied(self, plan: Plan, block: np.ndarray) -> np.ndarray:
        """An approximation of A⁻¹ times a few columns that the driver holds."""

    def plan(self, target: float) -> Plan:
        with progress.stage(self.options.progress, "planning") as self.planner.on_step:
            plan = self.planner.plan(target)
        self.planner.on_step = None
        logger.info("planned %d step(s) in %d round(s)", plan.iterations, len(plan.program))
        self.report(plan.history[1:])
        if plan.is_hopeless and plan.program:  # the sweep only serves to measure a failure, and must be prompt
            steps = plan.program[0].steps[: max(1, 10**9 // self.matrix.n**2)]
            plan.program = (plan.program[0]._replace(steps=steps),)
        return plan

    def whole_plan(self) -> Plan:
        return self._beyond_floor(self.plan(self.options.goal.sufficient_residual(self.matrix.n)))

    def _beyond_floor(self, plan: Plan) -> Plan:
        if not plan.is_at_floor or plan.is_hopeless or plan.on_bound:
            return plan
        self.report((plan := self.planner.beyond_floor(plan)).history[1:])
        return plan

    def _answer(self, plan: Plan, run: Run[V], tighten: Tighten) -> Answer[V]:
        answer, shortfall = run(plan)
        answer.iterations, answer.obstacle = plan.iterations, plan.obstacle
        if not plan.status and math.isfinite(shortfall):
            answer.again = partial(self._longer, plan, run, tighten, max(shortfall, 1.01))
        return answer

    def _longer(self, plan: Plan, run: Run[V], tighten: Tighten, shortfall: float, missed: Answer[V]) -> Answer[V]:
        logger.info("the sweep missed by a factor of %.3g; planning another round", shortfall)
        tighter = tighten(plan, shortfall)
        if tighter.is_hopeless or (tighter.status and tighter.iterations == plan.iterations):
            return replace(missed, obstacle=tighter.obstacle, again=None)
        del missed.value  # so that two inverses are never held at once
        return self._answer(tighter, run, tighten)

    def _certified(self, plan: Plan, x: da.Array, totals: np.ndarray) -> Certificate:
        """By the worst case of rounding; and by probes, where that alone misses or is far above a dense X's error."""
        found, rtol = Certificate.of(totals, self.matrix), self.options.goal.residual
        is_near = plan.on_bound or found.least_residual <= rtol
        is_loose = self._sharpens() and found.least_residual > ROUGH and found.bound > FULL_PRECISION
        if plan.is_hopeless or not (is_near and (is_loose or found.bound > rtol)):
            return found
        times, apply = partial(self.spread.times, x), partial(self._applied, plan)
        return sketched(found, self.matrix, times, summed_terms(x), apply, rtol, self.options.seed)

    def _sharpens(self) -> bool:
        return self.factored and self.matrix.is_dense

    def invert(self, store: ResultStore | None, checkpoint: Checkpoint | None) -> Answer[Inverse]:
        n, goal, record = self.matrix.n, self.options.goal, store.record if store else {}
        resumed = Plan.from_json(record["plan"], record.get("on_bound", False)) if "plan" in record else None

        def run(plan: Plan) -> tuple[Answer[Inverse], float]:
            x, totals, is_stored = self._run(plan, store, plan is resumed)
            found = self._certified(plan, x, totals)
            answer = Inverse(x, found, plan.history, True, self.spread, is_stored).answer(goal, plan.on_bound)
            answer.sensitivity = plan.on_bound * self.matrix.rounding.last_digits * found.norms.sxs
            return answer, found.accuracy.residual / goal.sufficient_residual(n)

        plan = resumed or self.whole_plan()
        if not plan.program:
            return _unmeasured(plan, da.wrap.zeros((n, n), chunks=self.spread.chunks))
        is_in_vain = plan.is_at_floor and plan.on_bound and plan.attainable > _FAR * goal.residual
        if self.options.check and self.seconds > _PROMPT and is_in_vain:
            return _unmeasured(plan, self._on_demand(plan))
        return self._answer(plan, run, lambda *missed: self._beyond_floor(self.planner.tightened(*missed)))


def _unmeasured(plan: Plan, x: da.Array) -> Answer[Inverse]:
    """A failure that the plan alone has shown."""
    inverse = Inverse(x, Certificate.unmeasured(plan.history[-1]), plan.history)
    return Answer(inverse, reached=plan.attainable, iterations=plan.iterations, obstacle=plan.obstacle)
