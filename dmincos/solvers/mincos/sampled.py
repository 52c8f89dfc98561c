"""MinCos with sampled traces: its steps are found on probes, and then replayed on each block of columns alone."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dmincos import interrupts
from dmincos.bounds.columns import Sensitivity
from dmincos.context import Context
from dmincos.operators.local import LocalOperator
from dmincos.runners.base import Shared, Tick
from dmincos.solvers.base import Request
from dmincos.solvers.columns import CONTRACTION, ColumnSolver
from dmincos.solvers.mincos.pilots import residual_for_diagonal
from dmincos.solvers.mincos.planning import StepPlanner
from dmincos.solvers.mincos.scaling import scaled_system
from dmincos.solvers.mincos.systems import DiagonalSystem, PreconditionedSystem
from dmincos.solvers.plans import Planner
from dmincos.solvers.programs import ProgramState
from dmincos.solvers.states import Inverts, State
from dmincos.solvers.sweep import ReplicatedSweep, Sweep

_MIXED_UNITS = 16  # the range of S from which rounding may hold ‖I − A·X‖ above the residual that has no units


def system_aside(matrix: LocalOperator, context: Context) -> DiagonalSystem:
    """The matrix with the call's scaling. Reordering a large one runs where Ctrl-C need not wait for it."""
    is_long = matrix.is_compiled and (matrix.nonzeros or 0) > context.limits.slow_ordering
    return interrupts.aside(scaled_system, matrix, context.options.scaling, is_long=is_long)


def prepare_sampled(request: Request) -> State:
    context, matrix = request.context, request.problem.matrix.local
    is_equilibrated = Inverts not in request.need.abilities  # the other queries' errors have no units
    if given := request.preconditioner:
        given = given._replace(s=matrix.s[:, None]) if is_equilibrated else given
    matrix = matrix.equilibrated() if is_equilibrated else matrix
    system = PreconditionedSystem(matrix, given) if given else system_aside(matrix, context)
    if failed := request.refusal(system.matrix, factored=False):
        return failed
    if context.options.method.takes_shortcuts and context.options.scaling == "jacobi":
        system.find_core()
    shared = context.runner.share(system)
    return SampledTraces(problem=request.problem, system=system, shared=shared, is_equilibrated=is_equilibrated)


@dataclass(frozen=True, eq=False, kw_only=True)
class SampledTraces(ProgramState):
    system: DiagonalSystem
    shared: Shared[DiagonalSystem]  # the workers' copy
    is_equilibrated: bool  # the system is that of S·A·S

    solver = "mincos"

    @property
    def scale(self) -> np.ndarray | None:
        return self.problem.matrix.local.s if self.is_equilibrated else None

    def sweep(self, context: Context, width: int | None = None) -> Sweep:
        system, width = self.system, width or context.options.width(self.system.n)
        kind = {"uses_blas": system.uses_blas, "has_narrow_panels": not system.uses_blas}
        return ReplicatedSweep(context.runner, self.shared, system.matrix, width, **kind)

    def _unit_free(self) -> DiagonalSystem:
        return scaled_system(self.problem.matrix.local.equilibrated(), "jacobi")

    def planner(self, context: Context, on_step: Tick = None) -> Planner:
        options, (least, most) = context.options, self.system.matrix.s_range
        has_units = not self.is_equilibrated and options.scaling == "jacobi" and most > _MIXED_UNITS * least
        unit_free = self._unit_free if has_units and options.M is None else None
        return StepPlanner(self.system, options.method, options.seed, options.maxiter, on_step, unit_free=unit_free)

    def residual_for_diagonal(self, context: Context) -> float:
        return residual_for_diagonal(self.system, context.rtol, context.options.seed, context.options.maxiter)

    def column_solver(self, target: float, context: Context) -> ColumnSolver:
        plan, matrix, scale = self.plan(min(target, CONTRACTION), context), self.system.matrix, self.scale
        by = Sensitivity.of(matrix, matrix.s if scale is None else scale, self.inverse_norm_by(plan, context))
        return ColumnSolver(
            sweep=self.sweep(context), context=context, plan=plan, sensitivity=by, contraction=1.0, scale=scale
        )
