"""The base of states that apply M by a program: plan it on probes, sweep it, and lengthen it if the probes misled."""

from __future__ import annotations

import logging
import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import dask.array as da
import numpy as np

from dmincos.bounds.probing import inverse_norm
from dmincos.context import Context
from dmincos.io.stores.checkpoint import Checkpoint
from dmincos.io.stores.result import ResultStore
from dmincos.runners.base import Tick
from dmincos.solvers.answers import Answer, Inverse, V
from dmincos.solvers.inversion import Inversion, Rehearsal, unmeasured
from dmincos.solvers.plans import Plan, Planner
from dmincos.solvers.states import Inverts, JudgeOfSweep, Solves, Sweeps
from dmincos.solvers.sweep import Sweep
from dmincos.solvers.work import Work
from dmincos.steps import ColumnSums

logger = logging.getLogger("dmincos")

_PROMPT = 2  # seconds. A longer sweep is not run only to measure a failure that the probes have shown
_FAR = 30  # times `rtol`, from which they have shown it
_HOPELESS_WORK = 10**9  # entries of X times steps, that a sweep may take which only measures a failure

Run = Callable[[Plan], tuple[Answer[V], float]]  # gives a plan's answer, and the factor by which its residual must fall
Tighten = Callable[[Plan, float], Plan]


class ProgramState(Inverts, Solves, Sweeps):
    """A subclass supplies a sweep and a planner. It then inverts and sweeps, and needs little more to solve."""

    @abstractmethod
    def sweep(self, context: Context, width: int | None = None) -> Sweep:
        """The graphs for this call. `width` is that of a sweep to be resumed."""

    @abstractmethod
    def planner(self, context: Context, on_step: Tick = None) -> Planner:
        """What finds this call's programs. It calls `on_step` after each step on the probes."""

    @abstractmethod
    def residual_for_diagonal(self, context: Context) -> float:
        """The ‖I − A·X‖ at which the diagonal's bound should meet the tolerance."""

    @property
    def scale(self) -> np.ndarray | None:
        """S, if the sweep's matrix is S·A·S."""
        return None

    def inversion(self, sweep: Sweep, store: ResultStore | None, context: Context) -> Inversion:
        return Inversion(sweep, store, context, self.factored)

    def seconds(self, work: Work, context: Context) -> float:
        """The estimated time for that work, where counts alone give one."""
        return 0.0

    def plan(self, target: float, context: Context) -> Plan:
        with context.stage("planning") as tick:
            plan = self.planner(context, tick).plan(target)
        logger.info("planned %d step(s) in %d round(s)", plan.iterations, len(plan.program))
        context.reporter.report(plan.history[1:])
        if plan.is_hopeless and plan.program:
            steps = plan.program[0].steps[: max(1, _HOPELESS_WORK // self.problem.n**2)]
            return replace(plan, program=(plan.program[0]._replace(steps=steps),))
        return plan

    def inverse_norm_by(self, plan: Plan, context: Context) -> float:
        """A probable bound on ‖(S·A·S)⁻¹‖₂, or infinity if the plan's program is no approximate inverse."""
        if plan.is_hopeless or not plan.program:
            return math.inf
        return self.sweep(context).call(inverse_norm, plan.program, context.options.seed)

    def _whole_plan(self, context: Context) -> Plan:
        return self._beyond_floor(self.plan(context.options.goal.sufficient_residual(self.problem.n), context), context)

    def _beyond_floor(self, plan: Plan, context: Context) -> Plan:
        if not plan.is_at_floor or plan.is_hopeless or plan.on_bound:
            return plan
        context.reporter.report((plan := self.planner(context).beyond_floor(plan)).history[1:])
        return plan

    def rehearsal(self, context: Context) -> Rehearsal:
        return Rehearsal.of(self._whole_plan(context), self.sweep(context))

    def invert(self, store: ResultStore | None, checkpoint: Checkpoint | None, context: Context) -> Answer[Inverse]:
        n, record = self.problem.n, store.record if store else {}
        resumed = Plan.from_json(record["plan"], on_bound=record.get("on_bound", False)) if "plan" in record else None
        plan, sweep = resumed or self._whole_plan(context), self.sweep(context, record.get("width"))
        if not plan.program:
            return unmeasured(plan, da.wrap.zeros((n, n), chunks=sweep.spread.chunks))
        is_in_vain = plan.is_at_floor and plan.on_bound and plan.attainable > _FAR * context.rtol
        if is_in_vain and context.options.check and self.seconds(Work(n, 1, context.runner.threads), context) > _PROMPT:
            return unmeasured(plan, sweep.on_demand(plan.program))
        inversion = self.inversion(sweep, store, context)

        def run(plan: Plan) -> tuple[Answer[Inverse], float]:
            return inversion.answer(plan, is_resumed=plan == resumed)  # the store has that plan's blocks

        def tighten(plan: Plan, shortfall: float) -> Plan:
            return self._beyond_floor(self.planner(context).tightened(plan, shortfall), context)

        return _answer_of(plan, run, tighten)

    def swept_diagonal(self, judge: JudgeOfSweep, context: Context) -> Answer[np.ndarray]:
        sweep = self.sweep(context)

        def run(plan: Plan) -> tuple[Answer[np.ndarray], float]:
            sums = ColumnSums.of_zero(sweep.matrix.s)
            if plan.program:
                with context.stage("blocks", len(sweep.spans)) as tick:
                    sums = sweep.measure(plan.program, tick)
            return judge(sums, sweep.matrix, 1 if self.scale is None else self.scale)

        return _answer_of(self.plan(self.residual_for_diagonal(context), context), run, self.planner(context).tightened)


def _answer_of(plan: Plan, run: Run[V], tighten: Tighten) -> Answer[V]:
    answer, shortfall = run(plan)
    answer.iterations, answer.obstacle = plan.iterations, plan.obstacle
    if not plan.status and math.isfinite(shortfall):
        answer.refine = partial(_by_longer_plan, plan, run, tighten, max(shortfall, 1.01))
    return answer


def _by_longer_plan(plan: Plan, run: Run[V], tighten: Tighten, shortfall: float, missed: Answer[V]) -> Answer[V]:
    logger.info("the sweep missed by a factor of %.3g; planning another round", shortfall)
    tighter = tighten(plan, shortfall)
    if tighter.is_hopeless or (tighter.status and tighter.iterations == plan.iterations):
        return replace(missed, obstacle=tighter.obstacle, refine=None)
    missed.release()
    return _answer_of(tighter, run, tighten)
