"""A Cholesky factor in one piece, of which every worker gets a copy."""

from __future__ import annotations

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dmincos.bounds.probing import Product, bounded_logdet, selection_bound
from dmincos.factors.base import Analysis
from dmincos.factors.pattern import Pattern
from dmincos.graphs import identity
from dmincos.operators.base import Operator
from dmincos.operators.factored import LocalFactorSystem
from dmincos.operators.local import ExplicitOperator
from dmincos.planners.correcting import FactorPlanner
from dmincos.planners.costs import Work
from dmincos.planners.plans import Plan
from dmincos.problem.matrix import Problem
from dmincos.problem.options import Options
from dmincos.routes.answers import Answer
from dmincos.routes.base import Determines, Selects
from dmincos.routes.solving import CONTRACTION, Solver
from dmincos.routes.sweeping import SweepRoute
from dmincos.runners.base import Runner, Shared, Tick


class KeptFactor(NamedTuple):
    system: LocalFactorSystem
    plan: Plan  # for solves
    norm: float  # a bound on ‖(S·A·S)⁻¹‖₂


def _factored(inputs: tuple[ExplicitOperator, Analysis], threads: int, whole: bool) -> LocalFactorSystem:
    return inputs[0].factored(inputs[1], threads, whole)


def make_factor(runner: Runner, matrix: ExplicitOperator, analysis: Analysis, whole: bool, tick: Tick) -> Shared[Any]:
    """By a task, so that the factor never visits the driver. `whole` is as in `Analysis.factor`."""
    _ = matrix.rounding  # found once, before the workers get their copies
    system = runner.make("factor", _factored, runner.share((matrix, analysis)), runner.worker_threads, whole)
    runner.wait(list(system.held.values()), tick)
    return system


def selected_entries(
    system: LocalFactorSystem,
    rows: np.ndarray,
    columns: np.ndarray,
    exact: Product | None,
    seed: int,
    rtol: float,
    room: float,
) -> tuple[np.ndarray, float]:
    """See `Selects`. Entries outside the factor's pattern get a wider factor, where that beats solving for them."""
    if system.failure:
        return np.full(len(rows), np.nan), math.inf
    values, diagonal, defects = system.factor.selected(rows, columns)
    if (missing := np.isnan(values)).any() and isinstance(system.matrix, ExplicitOperator):
        extra = rows[missing], columns[missing]
        wider = system.matrix.analysis(Pattern.at(*extra, system.n))
        solving = len(np.union1d(*extra)) * 3 * system.analysis.column_seconds / system.threads
        if Work(0, 0, system.threads, True).with_factor(wider) < solving and 2 * wider.nbytes < room:
            system = system.matrix.factored(wider, system.threads)
            if system.failure:
                return values, math.inf
            values, diagonal, defects = system.factor.selected(rows, columns)
    return values, selection_bound(system, diagonal, defects, exact, seed, rtol)


class FactorRoute(SweepRoute, Selects, Determines):
    solving: tuple[Plan, float] | None = None  # as in `KeptFactor`

    def __init__(
        self,
        problem: Problem,
        options: Options,
        matrix: Operator,
        system: Shared[Any],
        uses_blas: bool,
        width: int | None,
    ) -> None:
        super().__init__(problem, options)
        self._spread(matrix, system, uses_blas, width)
        self.planner = FactorPlanner(partial(self.runner.call_on, system), self.subject, options.seed, options.maxiter)

    def _residual_for_diagonal(self) -> float:
        return 0.01

    def solver(self, target: float) -> Solver:
        if self.solving:
            self.report(self.solving[0].history[1:])
        else:
            self.solving = (plan := self.plan(CONTRACTION)), self._norm(plan)
        plan, by = self.solving[0], self._sensitivity(self.solving[1])
        return Solver(self.sweep, self.options, plan, by, None, min((by.noise + by.entry_error) * by.norm, 1))

    def selected(self, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, float]:
        options, runner = self.options, self.runner
        settings = self.problem.exact_product, options.seed, options.goal.residual, runner.worker_memory()
        return runner.call_on(self.system, selected_entries, rows, columns, *settings)

    def logdet(self) -> Answer[float]:
        if not (solver := self.solver(CONTRACTION)).is_vouched_for:
            return Answer(math.nan, obstacle=solver.obstacle)
        return Answer(*self.runner.call_on(self.system, bounded_logdet, self.problem.exact_product, self.options.seed))

    def kept(self) -> KeptFactor | None:
        if not (self.solving and math.isfinite(self.solving[1])):
            return None
        if isinstance(self.problem.kept, KeptFactor):
            return self.problem.kept
        return KeptFactor(self.runner.call_on(self.system, identity), *self.solving)
