"""The route for a dense matrix that stays in tiles on the workers, with its factor."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from dmincos import progress
from dmincos.planners.correcting import FactorPlanner
from dmincos.planners.plans import Plan
from dmincos.problem.matrix import Problem
from dmincos.problem.options import Options
from dmincos.routes.planned import PlannedRoute
from dmincos.schedules.spread import TiledOperator
from dmincos.schedules.tiled_factor import TiledSystem
from dmincos.stores.result import ResultStore


def _called_on(system: TiledSystem, function: Callable[..., Any], *arguments: Any) -> Any:
    return function(system, *arguments)


class TiledRoute(PlannedRoute):
    def __init__(self, problem: Problem, options: Options, matrix: TiledOperator) -> None:
        super().__init__(problem, options)
        self.matrix = self.spread = matrix
        with progress.stage(options.progress, "factoring") as tick:
            self.system = TiledSystem(matrix, np.zeros(matrix.n), tick)
        self.planner = FactorPlanner(partial(_called_on, self.system), self.subject, options.seed, options.maxiter)
        self._x: da.Array | None = None
        self._rounds = 1

    def _on_demand(self, plan: Plan) -> da.Array:
        return self.system.factor.inverse(now=False)

    def _run(self, plan: Plan, store: ResultStore | None, is_resumed: bool) -> tuple[da.Array, np.ndarray, bool]:
        """A longer plan goes on from the X that the last one left."""
        with self.spread.runner.one_level_of_threads(True), progress.stage(self.options.progress, "tiles") as tick:
            if self._x is None:
                self._x = self.system.factor.inverse(now=True, tick=tick)
            for stage in plan.program[self._rounds :]:
                self._x, self._rounds = self.system.stepped(self._x, stage.steps[0].length), self._rounds + 1
            return self._x, self.spread.measure(self._x), False
