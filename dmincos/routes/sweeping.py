"""What routes share that apply M to blocks of columns."""

from __future__ import annotations

import logging
import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import dask.array as da
import numpy as np

from dmincos import progress
from dmincos.bounds.columns import Sensitivity
from dmincos.bounds.probing import inverse_norm
from dmincos.caching import cached_property
from dmincos.operators.base import Operator
from dmincos.operators.system import System
from dmincos.planners.plans import Plan
from dmincos.routes.answers import Answer, V
from dmincos.routes.base import Solves, Sweeps
from dmincos.routes.planned import PlannedRoute
from dmincos.runners.base import Shared
from dmincos.schedules import chunking
from dmincos.schedules.spread import Replicated, SpreadOperator
from dmincos.schedules.sweep import ReplicatedSweep, Sweep
from dmincos.steps import ColumnSums, Totals
from dmincos.stores.result import ResultStore

logger = logging.getLogger("dmincos")


class SweepRoute(PlannedRoute, Solves, Sweeps):
    scale: np.ndarray | None = None  # S, if `matrix` is S·A·S
    sweep: Sweep

    def _replicate(self, matrix: Operator, system: Shared[Any], uses_blas: bool, width: int | None) -> None:
        """For a system that every worker holds. `width` is that of a sweep to be resumed."""
        self.matrix, runner = matrix, self.problem.runner
        default = chunking.sweep_width(matrix.n, runner.threads, runner.worker_memory(), uses_blas)
        self.sweep = ReplicatedSweep(runner, system, matrix.n, width or self.options.chunks or default, uses_blas)

    @cached_property
    def spread(self) -> SpreadOperator:  # type: ignore[override]
        assert isinstance(self.sweep, ReplicatedSweep)
        return Replicated(self.sweep.runner, self.matrix, self.sweep.system, self.sweep.width)

    @abstractmethod
    def _residual_for_diagonal(self) -> float: ...

    def _norm(self, plan: Plan) -> float:
        if plan.is_hopeless or not plan.program:
            return math.inf
        return self.sweep.call(inverse_norm, plan.program, self.options.seed)

    def _sensitivity(self, norm: float) -> Sensitivity:
        return Sensitivity.of(self.matrix, self.matrix.s if self.scale is None else self.scale, norm)

    def sweep_sums(self, judge: Callable[[ColumnSums, Operator, Any], tuple[Answer[V], float]]) -> Answer[V]:
        def run(plan: Plan) -> tuple[Answer[V], float]:
            sums = ColumnSums.of_zero(self.matrix.s)
            if plan.program:
                with progress.stage(self.options.progress, "blocks", len(self.sweep.spans)) as tick:
                    sums = self.sweep.measure(plan.program, tick)
            return judge(sums, self.matrix, 1 if self.scale is None else self.scale)

        return self._answer(self.plan(self._residual_for_diagonal()), run, self.planner.tightened)

    def _applied(self, plan: Plan, block: np.ndarray) -> np.ndarray:
        program = plan.program[:1] if plan.on_bound else plan.program
        return self.sweep.call(System.applied, program, block)

    def _on_demand(self, plan: Plan) -> da.Array:
        return self.sweep.on_demand(plan.program)

    def _run(self, plan: Plan, store: ResultStore | None, is_resumed: bool) -> tuple[da.Array, np.ndarray, bool]:
        if store and not is_resumed and not plan.is_hopeless:
            store.begin_sweep(plan.to_json(), self.sweep.width, self.factored, plan.on_bound)
        finished = store.finished_blocks() if store else {}
        if finished:
            logger.info("resuming: %d of %d blocks are already written", len(finished), len(self.sweep.spans))
        with progress.stage(self.options.progress, "blocks", len(self.sweep.spans), len(finished)) as tick:
            if plan.is_hopeless:
                return self._on_demand(plan), self.sweep.measure(plan.program, tick).totals(self.matrix.s), False
            if store is None:
                return *self.sweep.to_memory(plan.program, tick), False
            totals = self.sweep.to_writer(plan.program, store.writer(), finished, tick)
        is_short = len(totals) < len(Totals._fields)  # some receipts are of format 1
        return store.swept(), self.spread.measure(store.swept()) if is_short else totals, True
