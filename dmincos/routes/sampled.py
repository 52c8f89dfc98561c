"""The route with sampled traces: plan, sweep, and sweep again in the rare case that the probes misled."""

from __future__ import annotations

import logging
from collections.abc import Callable
from typing import Any, TypeVar

import dask.array as da
import numpy as np

from dmincos import progress
from dmincos.operators.base import Operator
from dmincos.routes.certificates import Certificate
from dmincos.routes.options import Options
from dmincos.routes.plans import Plan, Planner
from dmincos.routes.results import Iteration
from dmincos.routes.route import Outcome, Route, unmeasured, without_inverse
from dmincos.runners.base import Runner, Shared
from dmincos.schedules import chunking
from dmincos.schedules.spread import Replicated
from dmincos.schedules.sweep import Sweep
from dmincos.steps import Totals
from dmincos.stores.checkpoint import Checkpoint
from dmincos.stores.result import ResultStore

logger = logging.getLogger("dmincos")
T = TypeVar("T")

_MOST_SWEEPS = 4
_PROMPT = 2  # seconds. A longer sweep is not run only to measure a failure that the probes have shown


class SweepRoute(Route):
    def __init__(
        self,
        runner: Runner,
        matrix: Operator,
        system: Shared[Any],
        uses_blas: bool,
        planner: Planner,
        options: Options,
        width: int | None = None,
    ) -> None:
        self.runner, self.matrix, self.system, self.planner, self.options = runner, matrix, system, planner, options
        width = (
            width or options.chunks or chunking.sweep_width(matrix.n, runner.threads, runner.worker_memory(), uses_blas)
        )
        self.sweep = Sweep(runner, system, matrix.n, width, uses_blas)
        self.spread = Replicated(runner, matrix, system, width)

    def plan(self, target: float) -> Plan:
        with progress.stage(self.options.progress, "planning") as self.planner.on_step:
            plan = self.planner.plan(target)
        self.planner.on_step = None
        logger.info("planned %d steps in %d round(s)", plan.iterations, len(plan.program))
        if self.options.callback:
            for number, entry in enumerate(plan.history[1:], 1):
                self.options.callback(Iteration(number, *entry, None))
        if plan.is_hopeless and plan.program:  # the sweep only serves to measure a failure, and must be prompt
            steps = plan.program[0].steps[: max(1, 10**9 // self.matrix.n**2)]
            plan.program = (plan.program[0]._replace(steps=steps),)
        return plan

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
        goal = self.options.goal
        target = goal.sufficient_residual(self.matrix.n)
        resumed = Plan.from_json(store.record["plan"]) if store and "plan" in store.record else None

        def sweep(plan: Plan) -> tuple[tuple[da.Array, Certificate], float]:
            if store and plan is not resumed and not plan.is_hopeless:
                store.begin_sweep(plan.to_json(), self.sweep.width, self.factored)
            x, totals = self._sweep_inverse(plan, store)
            if len(totals) < len(Totals._fields):  # some receipts are of format 1
                totals = self.spread.measure(x)
            certificate = Certificate.of(totals, self.matrix, goal.residual)
            shortfall = max(certificate.accuracy.residual / target, 1.01)
            return (x, certificate), 0 if certificate.meets(goal) else shortfall

        plan = resumed or self.plan(target)
        if not plan.program:
            return without_inverse(plan, self.spread)
        if self.options.check and self.seconds > _PROMPT and 3 * goal.residual < plan.attainable < 1 and plan.cause:
            return unmeasured(plan, self.sweep.on_demand(plan.program))
        (x, certificate), plan, status = self.until_met(plan, sweep)
        return self.outcome(x, status, certificate, plan, goal)

    def _sweep_inverse(self, plan: Plan, store: ResultStore | None) -> tuple[da.Array, np.ndarray]:
        finished = store.finished_blocks() if store else {}
        if finished:
            logger.info("resuming: %d of %d blocks are already written", len(finished), len(self.sweep.spans))
        with progress.stage(self.options.progress, "blocks", len(self.sweep.spans), len(finished)) as tick:
            if plan.is_hopeless:
                return self.sweep.on_demand(plan.program), self.sweep.measure(plan.program, tick).totals(self.matrix.s)
            if store is None:
                return self.sweep.to_memory(plan.program, tick)
            totals = self.sweep.to_writer(plan.program, store.writer(), finished, tick)
        return store.swept(), totals
