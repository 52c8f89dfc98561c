"""A factor's state with corrections for the updates since. It has all the abilities of that state but its triangle."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import dask.local
import numpy as np

from dmincos.caching import once
from dmincos.context import Context
from dmincos.factors.base import NotPositive
from dmincos.factors.pattern import Pattern
from dmincos.graphs import identity
from dmincos.operators.preconditioned import FactorSystem
from dmincos.operators.updated import UpdatedOperator
from dmincos.pickles import Plain
from dmincos.problem.posed import Problem
from dmincos.runners.base import Runner, Shared
from dmincos.runners.local import LocalRunner
from dmincos.solvers.base import Request, Restore, Solver
from dmincos.solvers.cholesky.selection import Widen
from dmincos.solvers.cholesky.state import Checked, Cholesky, Factored, runner_for
from dmincos.solvers.states import State
from dmincos.solvers.sweep import ReplicatedSweep, Sweep
from dmincos.solvers.updated.factor import Capacitance, Correction, UpdatedFactor
from dmincos.solvers.work import Work

_MOST_INHERITED = 256  # by which a change of units may loosen a norm that is taken over, and not probed


class UpdatedSystem(FactorSystem):
    matrix: UpdatedOperator

    def __init__(self, matrix: UpdatedOperator, base: FactorSystem, corrections: tuple[Correction, ...] | None) -> None:
        """`corrections` is None if they could not be made."""
        super().__init__(matrix)
        self.base, self.corrections, self.analysis = base, corrections, base.analysis
        if corrections:
            self.factor = UpdatedFactor(base, corrections)
        else:  # no one pivot is to blame for a correction, so the last stands in
            self.failure = base.failure or NotPositive(self.n - 1, np.arange(self.n))

    def with_base(self, base: FactorSystem) -> Self:
        """The same matrix, with all its updates made afresh to another factor."""
        correction = None if base.failure else Capacitance.of(base.factor, self.matrix.update).correction()
        return type(self)(self.matrix, base, (correction,) if correction else None)

    def with_diagonal_shift(self, shift: np.ndarray) -> Self:
        return self.with_base(self.base.with_diagonal_shift(shift))

    def with_threads(self, threads: int | None) -> Self:
        return type(self)(self.matrix, self.base.with_threads(threads), self.corrections)

    def __sizeof__(self) -> int:
        return self.base.__sizeof__() + 20 * self.n * len(self.matrix.update.weights)


def _widened(widen: Widen, system: Any, extra: Pattern, columns: int) -> FactorSystem | None:
    return system.with_base(wider) if (wider := widen(system.base, extra, columns)) else None


def base_system(state: Factored, context: Context) -> FactorSystem:
    """That of a resumed state, as the driver can use it in this call."""
    return state.system_on_driver(context) if isinstance(state, Cholesky) else state.sweep(context).call(identity)


@dataclass(frozen=True, eq=False, kw_only=True)
class Updated(Factored):
    matrix: UpdatedOperator
    inner: Factored  # for the matrix before all the updates
    corrections: tuple[Correction, ...]

    solver = "updated"

    @once
    def system_on_driver(self, context: Context) -> FactorSystem:
        return UpdatedSystem(self.matrix, base_system(self.inner, context), self.corrections)

    @once
    def _shared(self, context: Context) -> tuple[Runner, Shared[FactorSystem]]:
        # A distributed factor is applied by graphs, which only the driver can submit.
        runner = (
            runner_for(self.analysis, context) if isinstance(self.inner, Cholesky) else LocalRunner(dask.local.get_sync)
        )
        return runner, runner.share(self.system_on_driver(context))

    def sweep(self, context: Context, width: int | None = None) -> Sweep:
        width = width or context.options.width(self.matrix.n)
        return ReplicatedSweep(*self._shared(context), self.matrix, width, uses_blas=True)

    def seconds(self, work: Work, context: Context) -> float:
        return self.inner.seconds(work, context)

    def _widening(self, context: Context) -> Widen:
        return partial(_widened, self.inner._widening(context))

    def _by_probing(self, context: Context) -> Checked:
        # Without a downdate the inverse can only have shrunk, which spares the probes.
        before, growth = self.inner.checked(context), self.matrix.base.rescaling_from(self.matrix)
        if (self.matrix.update.weights >= 0).all() and growth <= _MOST_INHERITED and not self.matrix.skew:
            return Checked(before.plan, before.norm * growth)
        return self._by_planning(context)

    def _rough_logdet_bound(self, logdet: float, context: Context) -> float:
        """All that the inverse's norm shows: S·A·S has eigenvalues above its reciprocal, and a diagonal below 2."""
        spread = self.matrix.n * math.log(2 * max(self.checked(context).norm, 2))
        return abs(logdet + 2 * float(np.log(self.matrix.s).sum())) + spread

    def kept(self, problem: Problem, context: Context) -> State | None:
        if not math.isfinite((checked := self.checked(context)).norm):
            return None
        inner: Any = self.inner.kept(self.inner.problem, context)
        return replace(self, problem=problem, inner=inner, known=checked, deviation=self._deviation(context))

    def resumed(self, request: Request) -> State | None:
        inner: Any = self.inner.resumed(replace(request, problem=self.inner.problem))
        return replace(self, problem=request.problem, inner=inner) if inner else None

    def analysis_to_reuse(self) -> None:
        """None, since the update may have added to the pattern."""

    def plain(self) -> Plain | None:
        corrections = [tuple(each) for each in self.corrections]
        return (
            self._plain(self.solver, {"inner": inner, "corrections": corrections})
            if (inner := self.inner.plain())
            else None
        )

    @classmethod
    def restored(cls, plain: Plain, problem: Problem, restore_inner: Restore) -> State:
        matrix: Any = problem.matrix.operator
        before = Problem(problem.matrix.with_operator(matrix.base, source=matrix.base.matrix, gram=False, weights=None))
        inner: Any = restore_inner(plain["inner"], before)
        corrections = tuple(Correction(*each) for each in plain["corrections"])
        return cls(
            problem=problem,
            matrix=matrix,
            analysis=inner.analysis,
            inner=inner,
            corrections=corrections,
            **cls._known_from(plain),
        )


# Its states come only from `updating`, and are never ranked.
UPDATED = Solver(Updated.solver, (), lambda _: None, Updated.restored)
