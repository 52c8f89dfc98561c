"""The route for a dense matrix that stays in tiles on the workers, with its factor."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import dask.array as da
import numpy as np

from dmincos import progress
from dmincos.routes import diagnosis
from dmincos.routes.correcting import FactorPlanner
from dmincos.routes.options import Options
from dmincos.routes.planned import PlannedRoute
from dmincos.routes.plans import Foregone, Plan, Planner
from dmincos.schedules.spread import TiledOperator
from dmincos.schedules.tiled_factor import TiledSystem
from dmincos.stores.result import ResultStore


class TiledRoute(PlannedRoute):
    factored = True

    def __init__(self, matrix: TiledOperator, subject: diagnosis.Subject, options: Options) -> None:
        planner: Planner
        if matrix.defect:
            planner = Foregone(diagnosis.from_diagonal(matrix, subject))
        else:
            with progress.stage(options.progress, "factoring") as tick:
                self.system = TiledSystem(matrix, np.zeros(matrix.n), tick)
            planner = FactorPlanner(self._call, subject, options.seed, options.maxiter)
        super().__init__(matrix, planner, options)
        self.spread = matrix
        self._x: da.Array | None = None
        self._rounds = 1

    def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return function(self.system, *arguments)

    def _on_demand(self, plan: Plan) -> da.Array:
        return self.system.factor.inverse(now=False)

    def _run(self, plan: Plan, store: ResultStore | None, is_resumed: bool) -> tuple[da.Array, np.ndarray]:
        """A longer plan goes on from the X that the last one left."""
        with self.spread.runner.one_level_of_threads(True), progress.stage(self.options.progress, "tiles") as tick:
            if self._x is None:
                self._x = self.system.factor.inverse(now=True, tick=tick)
            for stage in plan.program[self._rounds :]:
                self._x, self._rounds = self.system.stepped(self._x, stage.steps[0].length), self._rounds + 1
            return self._x, self.spread.measure(self._x)
