"""The steps: a diagonal M, and a program found on probes."""

from __future__ import annotations

from dmincos.operators.system import DiagonalSystem
from dmincos.planners.pilots import residual_for_diagonal
from dmincos.planners.stepping import StepPlanner
from dmincos.problem.matrix import Problem
from dmincos.problem.options import Options
from dmincos.routes.solving import CONTRACTION, Solver
from dmincos.routes.sweeping import SweepRoute


class StepsRoute(SweepRoute):
    """`system` is that of S·A·S if `is_scaled`, which suits every part whose errors have no units."""

    factored = False
    planner: StepPlanner

    def __init__(
        self, problem: Problem, options: Options, system: DiagonalSystem, is_scaled: bool, width: int | None
    ) -> None:
        super().__init__(problem, options)
        self.planner = StepPlanner(system, options.method, options.seed, options.maxiter)
        if is_scaled:
            self.scale = problem.operator.s
        elif options.scaling == "jacobi" and system.matrix.s.max() > 16 * system.matrix.s.min():
            self.planner.unit_free = lambda: problem.operator.equilibrated().system("jacobi")
        if options.method.takes_shortcuts:
            system.find_core()
        self._replicate(system.matrix, problem.runner.share(system), system.uses_blas, width)

    def _residual_for_diagonal(self) -> float:
        options = self.options
        return residual_for_diagonal(self.planner.system, options.goal.residual, options.seed, options.maxiter)

    def solver(self, target: float) -> Solver:
        plan = self.plan(min(target, CONTRACTION))
        return Solver(self.sweep, self.matrix, self.options, plan, self._sensitivity(self._norm(plan)), self.scale, 1.0)
