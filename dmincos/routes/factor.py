"""A Cholesky factor as M; and the route on which it is in one piece, of which every worker gets a copy."""

from __future__ import annotations

import math
from abc import abstractmethod
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dmincos import progress
from dmincos.bounds.factors import Deviation, halved_forms, logdet_bound, measured_deviation
from dmincos.bounds.probing import glance
from dmincos.bounds.roots import root_deviation
from dmincos.caching import cached_property
from dmincos.factors.base import Analysis
from dmincos.factors.pattern import Pattern
from dmincos.graphs import identity
from dmincos.operators.base import Operator
from dmincos.operators.factored import FactorSystem, LocalFactorSystem
from dmincos.operators.local import ExplicitOperator
from dmincos.planners.correcting import FactorPlanner, single_step
from dmincos.planners.costs import Work
from dmincos.planners.plans import Plan
from dmincos.problem.matrix import Problem
from dmincos.problem.options import Options
from dmincos.routes.answers import Answer
from dmincos.routes.base import Determines, Roots, Selects
from dmincos.routes.roots import Root
from dmincos.routes.selecting import Widen, selected_entries
from dmincos.routes.solving import CONTRACTION, Solver
from dmincos.routes.sweeping import SweepRoute
from dmincos.runners.base import Runner, Shared, Tick


class KeptFactor(NamedTuple):
    system: FactorSystem
    plan: Plan  # for solves
    norm: float  # a bound on ‖(S·A·S)⁻¹‖₂
    deviation: Deviation = Deviation()


def _factored(
    inputs: tuple[ExplicitOperator, Analysis], threads: int, whole: bool, from_rows: bool
) -> LocalFactorSystem:
    matrix, analysis = inputs
    return matrix.factored_from_rows(analysis, threads) if from_rows else matrix.factored(analysis, threads, whole)


def make_factor(
    runner: Runner, matrix: ExplicitOperator, analysis: Analysis, whole: bool, tick: Tick, from_rows: bool = False
) -> Shared[Any]:
    """By a task, so that the factor never visits the driver. `whole` is as in `Analysis.factor`."""
    _ = matrix.rounding  # found once, before the workers get their copies
    system = runner.make("factor", _factored, runner.share((matrix, analysis)), runner.worker_threads, whole, from_rows)
    runner.wait(list(system.held.values()), tick)
    return system


class CholeskyRoute(SweepRoute, Selects, Determines, Roots):
    """However the factor is held."""

    solving: tuple[Plan, float] | None = None  # as in `KeptFactor`
    deviation = Deviation()  # likewise
    is_from_rows = False  # as in `FactorSystem`
    column_seconds = 0.0  # nominal, if columns were not counted in `seconds`
    _rough_deviation = math.inf

    @cached_property
    def planner(self) -> FactorPlanner:  # type: ignore[override]
        return FactorPlanner(self.sweep.call, self.subject, self.options.seed, self.options.maxiter)

    @abstractmethod
    def _widening(self) -> Widen: ...

    def aim_at(self, rtol: float) -> None:
        super().aim_at(rtol)
        self.planner.subject = self.subject

    def expect_columns(self, count: int) -> None:
        advice = "Selection could not give or certify these entries: ask for fewer, or loosen rtol"
        progress.warn_if_long(count * self.column_seconds, f"solving for {count} columns", advice)

    def beats_solving(self, columns: int) -> bool:
        return 3 * columns * self.column_seconds > 2 / 3 * self.seconds  # a third of which is the factoring

    def _residual_for_diagonal(self) -> float:
        return 0.01

    def _checked(self) -> tuple[Plan, float]:
        """The plan for solves, and the norm that shows A to be definite and not singular."""
        if self.is_from_rows or not (seen := self.sweep.call(glance, self.options.seed)):
            return (plan := self.plan(CONTRACTION)), self._norm(plan)
        self._rough_deviation = seen.residual
        return single_step(self.matrix.n, seen.square), seen.norm

    @cached_property
    def _system(self) -> FactorSystem:
        """On the driver."""
        kept = self.problem.kept
        return kept.system if isinstance(kept, KeptFactor) and not self._is_new(kept) else self.sweep.call(identity)

    def _is_new(self, kept: KeptFactor) -> bool:
        return not (self.solving and kept.plan is self.solving[0])

    def solver(self, target: float) -> Solver:
        self.solving = self.solving or self._checked()
        self.report(self.solving[0].history[1:])
        plan, by = self.solving[0], self._sensitivity(self.solving[1])
        solver = Solver(
            self.sweep, self.matrix, self.options, plan, by, None, by.last_digits * by.norm, self._sharpens()
        )
        if self.is_from_rows:
            solver.contraction = math.sqrt(by.last_digits * solver.contraction)
        return solver

    def selected(self, rows: np.ndarray, columns: np.ndarray) -> Answer[np.ndarray]:
        settings = self.options.seed, self.options.goal.residual, self._widening()
        return self.sweep.call(selected_entries, rows, columns, *settings)

    def logdet(self) -> Answer[float]:
        if not (solver := self.solver(CONTRACTION)).is_vouched_for:
            return Answer(math.nan, obstacle=solver.obstacle)
        system, seed = self._system, self.options.seed
        if math.isfinite(self._rough_deviation):
            self.deviation = Deviation(self._rough_deviation, partial(measured_deviation, system, seed))
        else:
            self.deviation = Deviation(self.sweep.call(measured_deviation, seed))
        bound, deviation = partial(logdet_bound, system.factor.logdet, system.matrix), self.deviation
        return Answer(system.factor.logdet, bound(deviation.rough, True), sharper=lambda: bound(deviation.sharp))

    def root(self, rtol: float) -> Answer[Root | None]:
        if not (solver := self.solver(CONTRACTION)).is_vouched_for:
            return Answer(None, obstacle=solver.obstacle)
        return self._corrected_root(Root(self.sweep, 0, solver.sensitivity.norm), rtol)

    def _corrected_root(self, root: Root, rtol: float) -> Answer[Root | None]:
        delta = self.deviation.sharp
        if root.terms or not delta <= rtol / 2:
            delta = self.sweep.call(root_deviation, root.terms, self.options.seed, rtol / 10)
        bound = delta / (1 - delta) if delta < 1 else math.inf
        answer: Answer[Root | None] = Answer.within(root, bound, rtol, size=delta, iterations=1 + root.terms)
        if math.isfinite(delta):
            answer.again = lambda _: self._corrected_root(root._replace(terms=root.terms + 1), rtol)
        return answer

    def kept(self) -> KeptFactor | None:
        if not (self.solving and math.isfinite(self.solving[1])):
            return None
        if isinstance(self.problem.kept, KeptFactor) and not self._is_new(self.problem.kept):
            return self.problem.kept
        return KeptFactor(self._system, *self.solving, self.deviation)


def _widened(room: float, system: FactorSystem, extra: Pattern, columns: int) -> FactorSystem | None:
    matrix = system.matrix
    assert isinstance(system, LocalFactorSystem) and isinstance(matrix, ExplicitOperator)
    wider, solving = matrix.analysis(extra), columns * 3 * system.analysis.column_seconds / system.threads
    is_better = Work(0, 0, system.threads, True).with_factor(wider) < solving and 2 * wider.nbytes < room
    return matrix.factored(wider, system.threads) if is_better else None


class FactorRoute(CholeskyRoute):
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
        self._replicate(matrix, system, uses_blas, width)

    def halved_forms(self, rows: Any, roots: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        if self.sweep.uses_blas:
            return None
        if not math.isfinite(delta := self.deviation.sharp):
            delta = self.sweep.call(measured_deviation, self.options.seed)
        return self.sweep.call(halved_forms, rows, roots, delta)

    def _widening(self) -> Widen:
        return partial(_widened, self.sweep.runner.worker_memory())

    def selected(self, rows: np.ndarray, columns: np.ndarray) -> Answer[np.ndarray]:
        with progress.stage(self.options.progress, "selection"):
            return super().selected(rows, columns)
