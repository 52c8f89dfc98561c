"""The route on which every worker holds A and M, and sweeps blocks of columns."""

from __future__ import annotations

import logging
from typing import Any

import dask.array as da
import numpy as np

from dmincos import progress
from dmincos.operators.base import Operator
from dmincos.routes.options import Options
from dmincos.routes.planned import PlannedRoute
from dmincos.routes.plans import Plan, Planner
from dmincos.runners.base import Runner, Shared
from dmincos.schedules import chunking
from dmincos.schedules.spread import Replicated
from dmincos.schedules.sweep import Sweep
from dmincos.steps import Totals
from dmincos.stores.result import ResultStore

logger = logging.getLogger("dmincos")


class SweepRoute(PlannedRoute):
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
        super().__init__(matrix, planner, options)
        self.runner, self.system = runner, system
        width = (
            width or options.chunks or chunking.sweep_width(matrix.n, runner.threads, runner.worker_memory(), uses_blas)
        )
        self.sweep = Sweep(runner, system, matrix.n, width, uses_blas)
        self.spread = Replicated(runner, matrix, system, width)

    def _on_demand(self, plan: Plan) -> da.Array:
        return self.sweep.on_demand(plan.program)

    def _run(self, plan: Plan, store: ResultStore | None, is_resumed: bool) -> tuple[da.Array, np.ndarray]:
        if store and not is_resumed and not plan.is_hopeless:
            store.begin_sweep(plan.to_json(), self.sweep.width, self.factored)
        finished = store.finished_blocks() if store else {}
        if finished:
            logger.info("resuming: %d of %d blocks are already written", len(finished), len(self.sweep.spans))
        with progress.stage(self.options.progress, "blocks", len(self.sweep.spans), len(finished)) as tick:
            if plan.is_hopeless:
                return self.sweep.on_demand(plan.program), self.sweep.measure(plan.program, tick).totals(self.matrix.s)
            if store is None:
                return self.sweep.to_memory(plan.program, tick)
            totals = self.sweep.to_writer(plan.program, store.writer(), finished, tick)
        is_short = len(totals) < len(Totals._fields)  # some receipts are of format 1
        return store.swept(), self.spread.measure(store.swept()) if is_short else totals
