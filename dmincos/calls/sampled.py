"""A run with sampled traces: plan, sweep, and sweep again in the rare case that the probes misled."""

from __future__ import annotations

import logging
from collections.abc import Callable
from typing import TypeVar

import dask.array as da
import numpy as np

from dmincos import progress
from dmincos.calls.exact import Outcome
from dmincos.calls.options import Options
from dmincos.calls.results import History, Iteration
from dmincos.methods.driver import Accuracy
from dmincos.operators.local import LocalOperator
from dmincos.schedules import chunking
from dmincos.schedules.planning import Plan, Planner
from dmincos.schedules.runner import Runner
from dmincos.schedules.sweep import Sweep
from dmincos.stores.result import ResultStore

logger = logging.getLogger("dmincos")
T = TypeVar("T")

_MOST_SWEEPS = 4


class SampledRun:
    def __init__(self, matrix: LocalOperator, options: Options, runner: Runner, width: int | None = None) -> None:
        self.matrix, self.options = matrix, options
        if not options.method.from_paper:
            matrix.find_core()
        self.planner = Planner(matrix, options.method, options.seed, options.maxiter)
        width = width or options.chunks or chunking.sweep_width(matrix.n, runner.threads, runner.worker_memory())
        self.sweep = Sweep(runner, matrix, width)

    def plan(self, target: float) -> Plan:
        with progress.stage(self.options.progress, "planning") as self.planner.on_step:
            plan = self.planner.plan(target)
        self.planner.on_step = None
        logger.info("planned %d steps in %d round(s)", plan.iterations, len(plan.program))
        if self.options.callback:
            for number, entry in enumerate(plan.history[1:], 1):
                self.options.callback(Iteration(number, *entry, None))
        if plan.is_hopeless:  # the sweep only serves to measure a failure, and must be prompt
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

    def invert(self, store: ResultStore | None) -> Outcome:
        n, goal = self.matrix.n, self.options.goal
        target = goal.sufficient_residual(n)
        resumed = Plan.from_json(store.record["plan"]) if store and "plan" in store.record else None

        def sweep(plan: Plan) -> tuple[tuple[da.Array, Accuracy], float]:
            if store and plan is not resumed and not plan.is_hopeless:
                store.begin_sweep(plan.to_json(), self.sweep.width)
            x, totals = self._sweep_inverse(plan, store)
            accuracy = Accuracy.of(totals, n)
            return (x, accuracy), 0 if accuracy.meets(goal) else max(accuracy.residual / target, 1.01)

        (x, accuracy), plan, status = self.until_met(resumed or self.plan(target), sweep)
        history = [*plan.history[:-1], accuracy] if status == "converged" else plan.history
        return Outcome(x, status, accuracy, History._of(history, True))

    def _sweep_inverse(self, plan: Plan, store: ResultStore | None) -> tuple[da.Array, np.ndarray]:
        finished = store.finished_blocks() if store else {}
        if finished:
            logger.info("resuming: %d of %d blocks are already written", len(finished), len(self.sweep.spans))
        with progress.stage(self.options.progress, "blocks", len(self.sweep.spans), len(finished)) as tick:
            if plan.is_hopeless:
                return self.sweep.on_demand(plan.program, tick)
            if store is None:
                return self.sweep.to_memory(plan.program, tick)
            totals = self.sweep.to_writer(plan.program, store.writer(), finished, tick)
        return store.swept(), totals
