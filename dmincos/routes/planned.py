"""What routes with a plan share: plan, run, and run a longer program in the rare case that the probes misled."""

from __future__ import annotations

import logging
from abc import abstractmethod
from collections.abc import Callable
from typing import TypeVar

import dask.array as da
import numpy as np

from dmincos import progress
from dmincos.operators.base import Operator
from dmincos.routes.certificates import Certificate, limit_of_float64
from dmincos.routes.options import Options
from dmincos.routes.plans import Plan, Planner
from dmincos.routes.results import History, Iteration
from dmincos.routes.route import Outcome, Route
from dmincos.stores.checkpoint import Checkpoint
from dmincos.stores.result import ResultStore

logger = logging.getLogger("dmincos")
T = TypeVar("T")

_MOST_SWEEPS = 4
_PROMPT = 2  # seconds. A longer sweep is not run only to measure a failure that the probes have shown


class PlannedRoute(Route):
    def __init__(self, matrix: Operator, planner: Planner, options: Options) -> None:
        self.matrix, self.planner, self.options = matrix, planner, options

    @abstractmethod
    def _run(self, plan: Plan, store: ResultStore | None, is_resumed: bool) -> tuple[da.Array, np.ndarray]:
        """The plan's X and its measured `Totals`."""

    @abstractmethod
    def _on_demand(self, plan: Plan) -> da.Array: ...

    def plan(self, target: float) -> Plan:
        with progress.stage(self.options.progress, "planning") as self.planner.on_step:
            plan = self.planner.plan(target)
        self.planner.on_step = None
        logger.info("planned %d step(s) in %d round(s)", plan.iterations, len(plan.program))
        self.report(plan)
        if plan.is_hopeless and plan.program:  # the sweep only serves to measure a failure, and must be prompt
            steps = plan.program[0].steps[: max(1, 10**9 // self.matrix.n**2)]
            plan.program = (plan.program[0]._replace(steps=steps),)
        return plan

    def report(self, plan: Plan) -> None:
        for number, entry in enumerate(plan.history[1:] if self.options.callback else (), 1):
            self.options.callback(Iteration(number, *entry, None))  # type: ignore[misc]

    def until_met(self, plan: Plan, sweep: Callable[[Plan], tuple[T, float]]) -> tuple[T, Plan, str]:
        """`sweep` returns its outcome, and the factor by which its residual must still fall."""
        count = 0
        while True:
            count += 1
            outcome, shortfall = sweep(plan)
            if shortfall <= 1:
                return outcome, plan, "converged"
            if plan.status or count == _MOST_SWEEPS or not np.isfinite(shortfall):
                return outcome, plan, plan.status or "stalled"
            logger.info("the sweep missed by a factor of %.3g; planning another round", shortfall)
            tighter = self.planner.tightened(plan, shortfall)
            if tighter.is_hopeless or (tighter.status and tighter.iterations == plan.iterations):
                return outcome, plan, tighter.status
            plan = tighter
            del outcome  # so that two inverses are never held at once

    def invert(self, store: ResultStore | None, checkpoint: Checkpoint | None = None) -> Outcome:
        n, goal = self.matrix.n, self.options.goal
        target = goal.sufficient_residual(n)
        resumed = Plan.from_json(store.record["plan"]) if store and "plan" in store.record else None

        def run(plan: Plan) -> tuple[tuple[da.Array, Certificate], float]:
            x, totals = self._run(plan, store, plan is resumed)
            certificate = Certificate.of(totals, self.matrix, goal.residual)
            shortfall = max(certificate.accuracy.residual / target, 1.01)
            return (x, certificate), 0 if certificate.meets(goal) else shortfall

        plan = resumed or self.plan(target)
        if not plan.program:
            return _unmeasured(plan, da.wrap.zeros((n, n), chunks=self.spread.chunks))
        if self.options.check and self.seconds > _PROMPT and plan.cause and plan.attainable > 3 * goal.residual:
            return _unmeasured(plan, self._on_demand(plan))
        (x, certificate), plan, status = self.until_met(plan, run)
        if status == "stalled" and certificate.meets(goal, at_floor=True):
            status = "converged"
        history = [*plan.history[:-1], certificate.accuracy] if status == "converged" else plan.history
        is_limit = self.factored and status == "stalled"
        cause = limit_of_float64(certificate.attainable, self.matrix.skew) if is_limit else ""
        return Outcome(x, status, certificate, History._of(history, True), cause)


def _unmeasured(plan: Plan, x: da.Array) -> Outcome:
    """A failure that the plan alone has shown."""
    return Outcome(
        x, plan.status, Certificate.unmeasured(plan.history[-1]), History._of(plan.history, True), plan.cause
    )
