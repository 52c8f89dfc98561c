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
from dmincos.steps import Program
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
        self._taken: Program = ()

    def _on_demand(self, plan: Plan) -> da.Array:
        return self.system.factor.inverse(now=False)

    def _applied(self, plan: Plan, block: np.ndarray) -> np.ndarray:
        return self.system.precondition(block)

    def _run(self, plan: Plan, store: ResultStore | None, is_resumed: bool) -> tuple[da.Array, np.ndarray, bool]:
        """A longer plan goes on from the X that the last one left."""
        with self.spread.runner.one_level_of_threads(True), progress.stage(self.options.progress, "tiles") as tick:
            if self._x is None:
                self._x = self.system.factor.inverse(now=True, tick=tick)
            is_longer = plan.program[: len(self._taken)] == self._taken
            for stage in plan.program[max(len(self._taken) * is_longer, 1) :]:
                self._x = self.system.stepped(self._x, stage)
            self._taken = plan.program
            return self._x, self.spread.measure(self._x), False
