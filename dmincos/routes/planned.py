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
from dmincos.operators.base import Operator
from dmincos.planners.plans import Plan, Planner
from dmincos.routes.answers import Answer, Inverse, V
from dmincos.routes.base import Inverts
from dmincos.schedules.spread import SpreadOperator
from dmincos.stores.checkpoint import Checkpoint
from dmincos.stores.result import ResultStore

logger = logging.getLogger("dmincos")

_PROMPT = 2  # seconds. A longer sweep is not run only to measure a failure that the probes have shown

# Runs a plan. Gives its answer, and the factor by which the residual must still fall.
Run = Callable[[Plan], tuple[Answer[V], float]]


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

    def _answer(self, plan: Plan, run: Run[V]) -> Answer[V]:
        answer, shortfall = run(plan)
        answer.iterations, answer.obstacle = plan.iterations, plan.obstacle
        if not plan.status and math.isfinite(shortfall):
            answer.again = partial(self._longer, plan, run, max(shortfall, 1.01))
        return answer

    def _longer(self, plan: Plan, run: Run[V], shortfall: float, missed: Answer[V]) -> Answer[V]:
        logger.info("the sweep missed by a factor of %.3g; planning another round", shortfall)
        tighter = self.planner.tightened(plan, shortfall)
        if tighter.is_hopeless or (tighter.status and tighter.iterations == plan.iterations):
            return replace(missed, obstacle=tighter.obstacle, again=None)
        del missed.value  # so that two inverses are never held at once
        return self._answer(tighter, run)

    def invert(self, store: ResultStore | None, checkpoint: Checkpoint | None) -> Answer[Inverse]:
        n, goal = self.matrix.n, self.options.goal
        target = goal.sufficient_residual(n)
        resumed = Plan.from_json(store.record["plan"]) if store and "plan" in store.record else None

        def run(plan: Plan) -> tuple[Answer[Inverse], float]:
            x, totals, is_stored = self._run(plan, store, plan is resumed)
            certificate = Certificate.of(totals, self.matrix, goal.residual)
            inverse = Inverse(x, certificate, plan.history, True, self.spread, is_stored)
            return inverse.answer(goal), certificate.accuracy.residual / target

        plan = resumed or self.plan(target)
        if not plan.program:
            return _unmeasured(plan, da.wrap.zeros((n, n), chunks=self.spread.chunks))
        is_in_vain = plan.is_at_floor and plan.attainable > 3 * goal.residual
        if self.options.check and self.seconds > _PROMPT and is_in_vain:
            return _unmeasured(plan, self._on_demand(plan))
        return self._answer(plan, run)


def _unmeasured(plan: Plan, x: da.Array) -> Answer[Inverse]:
    """A failure that the plan alone has shown."""
    inverse = Inverse(x, Certificate.unmeasured(plan.history[-1]), plan.history)
    return Answer(inverse, reached=plan.attainable, iterations=plan.iterations, obstacle=plan.obstacle)
