"""The state with a dense R⁻¹. Its bound holds for every quadratic form, so no residual need be small."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import dask.array as da
import numpy as np

from dmincos import interrupts
from dmincos.bounds.factors import logdet_bound
from dmincos.bounds.fits import LEAST_FIT_TOLERANCE
from dmincos.bounds.inverse import Certificate
from dmincos.context import Context
from dmincos.factors.base import Places
from dmincos.graphs import identity
from dmincos.io.stores.checkpoint import Checkpoint
from dmincos.io.stores.result import ResultStore
from dmincos.kernels import blas
from dmincos.operators.preconditioned import CertifiedSystem
from dmincos.operators.validation import to_dense
from dmincos.pickles import Plain
from dmincos.problem.posed import Problem
from dmincos.runners.base import Held
from dmincos.solvers.answers import Answer, Fitted, Inverse
from dmincos.solvers.base import Request, Restore
from dmincos.solvers.plans import Obstacle, Plan
from dmincos.solvers.qr.cholesky_qr import Passes, cholesky_qr
from dmincos.solvers.qr.inverse_r import InverseR, InverseRSystem
from dmincos.solvers.roots import Root
from dmincos.solvers.states import Fits, HasTriangle, Inverts, Roots, Selects, SolvesDirectly, State
from dmincos.solvers.sweep import ColumnTasks, ReplicatedSweep, Sweep, blocks_of
from dmincos.steps import Program

_LONG_PRODUCT = 2000  # the order from which multiplying the triangles would keep Ctrl-C waiting


def _use_block(system: InverseRSystem, program: Program, part: tuple[Any, None], use: Any) -> tuple[Any, int]:
    with np.errstate(all="ignore"):
        return use(system, to_dense(part[0])), 0


@dataclass(frozen=True, eq=False, kw_only=True)
class DenseQR(Inverts, Selects, SolvesDirectly, HasTriangle, Fits, Roots):
    inverse_r: InverseR
    fit: Passes | None = None  # what the passes found for the problem's y
    is_resumed: bool = False

    solver = "dense_qr"
    has_cheap_variances = True

    @classmethod
    def prepared(cls, request: Request, known: InverseR | None = None) -> Self:
        problem, context = request.problem, request.context
        is_long = not problem.matrix.has_cheap_qr(context.limits)
        found = interrupts.aside(cholesky_qr, problem, context.runner, known, is_long=is_long)
        obstacle = Obstacle() if found.dependence is None else request.subject().dependence(found.dependence)
        return cls(problem=problem, obstacle=obstacle, inverse_r=found.inverse_r, fit=found, is_resumed=bool(known))

    @property
    def factored(self) -> bool:
        return True

    @property
    def is_provisional(self) -> bool:
        return self.is_resumed  # the solvers that work from BᵀB have not been tried in this call

    def _sweep(self, context: Context) -> Sweep:
        runner, matrix = context.runner, self.problem.matrix.local
        shared = runner.share(InverseRSystem(matrix, self.inverse_r))
        return ReplicatedSweep(runner, shared, matrix, context.options.width(matrix.n), uses_blas=True)

    def _block(self, rows: Any, *, only_diagonal: bool = False) -> np.ndarray:
        """The entries of T·Tᵀ on those rows and the same columns."""

        def multiplied() -> np.ndarray:
            t = self.inverse_r.measured[rows] @ self.inverse_r.upper
            return np.square(t).sum(axis=1) if only_diagonal else t @ t.T

        return interrupts.aside(multiplied, is_long=self.problem.n > _LONG_PRODUCT)

    def invert(self, store: ResultStore | None, checkpoint: Checkpoint | None, context: Context) -> Answer[Inverse]:
        # The residual is measured, but cannot be small, so the bound is that of R⁻¹, and as much again for forming X.
        goal, bound = context.options.goal, 2 * self.inverse_r.bound
        spread = self.problem.matrix.dense_tiles or self._sweep(context).spread
        x = da.core.from_array(self._block(slice(None)), spread.chunks, name=False)
        measured = Certificate.of(spread.measure(x), spread)._replace(bound=bound)
        history = [*Plan.unstarted(self.problem.n).history, measured.accuracy]
        inverse = Inverse(x, measured, history, is_estimated=False, matrix=spread)
        answer = Answer.within(inverse, bound, goal.residual, numbers=(measured.norms.xx,), iterations=1)
        if not measured.accuracy.merit <= goal.merit:
            answer.reached, answer.is_enough = math.inf, False
        return answer

    def selected(self, places: Places, context: Context) -> Answer[np.ndarray]:
        i, j = (needed := np.union1d(places.rows, places.columns)).searchsorted([places.rows, places.columns])
        values = self._block(needed, only_diagonal=True)[i] if places.is_diagonal else self._block(needed)[i, j]
        return Answer.within(values, self.inverse_r.bound, context.rtol, iterations=1)

    def map_columns(
        self, use: Callable[[CertifiedSystem, np.ndarray], Any], columns: Any, context: Context
    ) -> tuple[Held, list[slice]]:
        sweep = self._sweep(context)
        blocks, inputs = blocks_of(columns, spans := sweep.spans_for(columns.shape[1], context.options.width(sweep.n)))
        return sweep.on_columns((), ColumnTasks(_use_block, blocks, use, inputs), None)[0], spans

    def logdet(self, context: Context) -> Answer[float]:
        if self.obstacle.name:
            return Answer(math.nan)
        logdet = self.inverse_r.logdet()
        return Answer(logdet, logdet_bound(logdet, self.problem.matrix.operator, self.inverse_r.bound))

    def factor_summary(self, context: Context) -> tuple[int, str]:
        return self.problem.n * (self.problem.n + 1) // 2, "none; taken from B itself"

    def estimates(self) -> Answer[Fitted]:
        assert self.fit
        inverse_r, x, squares, measured, _ = self.fit
        bound = inverse_r.estimates_bound(self.problem.matrix.operator.s, x, squares, measured)
        is_accepted = inverse_r.bound <= LEAST_FIT_TOLERANCE
        return Answer(
            Fitted(x, squares), bound, reached=inverse_r.bound, is_accepted=is_accepted, iterations=inverse_r.passes
        )

    def inverse_norm(self) -> float:
        return self.inverse_r.length(self.measured_matrix().s) ** 2

    def inverse_norm_behind(self, answer: Answer[Any], context: Context) -> float:
        return self.inverse_norm()

    def rough_inverse(self, context: Context) -> Callable[[np.ndarray], np.ndarray]:
        root = self.inverse_r.triangle()
        return lambda block: root @ (root.T @ block)

    def root(self, rtol: float, context: Context) -> Answer[Root | None]:
        root = None if self.obstacle.name else Root(self._sweep(context), InverseRSystem.solve_upper, solves=identity)
        return Answer.within(root, 2 * self.inverse_r.bound, rtol, iterations=1)  # as much again for applying T

    def triangle(self, context: Context) -> tuple[Any, np.ndarray]:
        lower = np.eye(n := self.problem.n, order="F")
        for each in self.inverse_r.upper, self.inverse_r.measured:
            blas.trsm(np.asfortranarray(each.T), lower)
        return lower, np.arange(n)

    def kept(self, problem: Problem, context: Context) -> State | None:
        return None if self.obstacle.name else DenseQR(problem=problem, inverse_r=self.inverse_r)

    def resumed(self, request: Request) -> State | None:
        if request.factor is False:
            return None
        if request.problem.fit:
            return self.prepared(request, self.inverse_r)
        return replace(self, problem=request.problem, is_resumed=True)

    def plain(self) -> Plain:
        return self.inverse_r._asdict() | {"solver": self.solver}

    @classmethod
    def restored(cls, plain: Plain, problem: Problem, _: Restore) -> State:
        return cls(problem=problem, inverse_r=InverseR(*(plain[name] for name in InverseR._fields)))
