"""The state of a distributed factor: a handle on the driver, for pieces that the workers hold."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from dmincos.bounds.probing import FEW, gaussian_probes, measured_norm, root_mean_square
from dmincos.context import Context
from dmincos.errors import ClusterError, format_bytes
from dmincos.factors.base import Analysis
from dmincos.factors.distributed.cut import Cut
from dmincos.factors.pattern import Pattern
from dmincos.io.stores.result import ResultStore
from dmincos.memory_limits import available_memory
from dmincos.operators.preconditioned import FactorSystem
from dmincos.operators.spread import TiledOperator
from dmincos.operators.validation import to_dense
from dmincos.pickles import Plain
from dmincos.problem.posed import Problem
from dmincos.solvers.base import Request
from dmincos.solvers.cholesky.costs import factor_seconds
from dmincos.solvers.cholesky.factoring import plain_factor, triangle_of
from dmincos.solvers.cholesky.planning import single_step
from dmincos.solvers.cholesky.selection import Widen
from dmincos.solvers.cholesky.state import Checked, Cholesky, Factored, warn_of_refactoring
from dmincos.solvers.distributed_cholesky import joining
from dmincos.solvers.distributed_cholesky.costs import distributed_seconds, holding
from dmincos.solvers.distributed_cholesky.factor import DistributedSystem, Recipe
from dmincos.solvers.distributed_cholesky.sources import SparseSource, TiledSource
from dmincos.solvers.distributed_cholesky.squaring import whole_inverse
from dmincos.solvers.distributed_cholesky.sweep import DistributedSweep, default_width
from dmincos.solvers.inversion import Inversion, Swept
from dmincos.solvers.plans import Plan
from dmincos.solvers.states import HasTriangle, Inverts, State
from dmincos.solvers.work import Work
from dmincos.steps import Program

_JOINING_BYTES = 24  # for each number of a factor that is pickled: its piece, the whole, and the pickle's copy


def distributed_system(matrix: Any, analysis: Analysis, cut: Cut, context: Context) -> DistributedSystem:
    """Factor the matrix on the workers. A dense one that is on the driver is first sent to them in tiles."""
    runner, source = context.runner, None
    if not analysis.uses_blas:
        source = SparseSource(matrix.symmetric_part().matrix, analysis)
    elif not isinstance(matrix, TiledOperator):
        whole, tiles = matrix, da.core.from_array(to_dense(matrix.matrix), (cut.tile, cut.tile), name=False)
        matrix = TiledOperator(runner, *runner.persist(tiles))
        matrix.skew, matrix.entry_error = whole.skew, whole.entry_error
    recipe = Recipe(runner, runner.capacity(), analysis, cut, source or TiledSource(matrix))
    return DistributedSystem(matrix, recipe, shows_progress=context.options.progress)


def _widened(context: Context, system: Any, extra: Pattern, columns: int) -> FactorSystem | None:
    """The system with a factor that also has the `extra` places, if that pays.

    A dense factor has every place already.
    """
    if system.tiles:
        return None
    threads = context.runner.threads
    selecting = Work(0, 0, threads, selects=True)
    wider = system.matrix.analysis(extra).reordered(partial(factor_seconds, selecting))
    cut, seconds, _, shortage = holding(wider, selecting, context)
    solving = distributed_seconds(Work(columns, 0, threads), system.analysis, system.recipe.capacity, is_made=True)
    return (
        distributed_system(system.matrix, wider, cut, context) if cut and not shortage and seconds < solving else None
    )


@dataclass
class _InversionInTiles(Inversion):
    """A dense inverse for memory is formed in tiles, and a longer plan goes on from the X that the last one left."""

    sweep: DistributedSweep
    x: da.Array | None = None
    taken: Program = ()

    def run(self, plan: Plan, *, is_resumed: bool) -> Swept:
        sweep = self.sweep
        with sweep.runner.one_level_of_threads(), self.context.stage("tiles") as tick:
            if self.x is None:
                self.x = whole_inverse(sweep.system.factor, tick)
            is_longer = plan.program[: len(self.taken)] == self.taken
            for stage in plan.program[max(len(self.taken) * is_longer, 1) :]:
                (self.x,) = sweep.runner.persist(sweep.stepped(self.x, stage))
            self.taken = plan.program
            return Swept(self.x, sweep.spread.measure(self.x))


@dataclass(frozen=True, eq=False, kw_only=True)
class DistributedCholesky(Factored, HasTriangle):
    system: DistributedSystem

    solver = "distributed_cholesky"

    def sweep(self, context: Context, width: int | None = None) -> DistributedSweep:
        system = self.system.for_call(context.runner, shows_progress=context.options.progress)
        return DistributedSweep(
            system, width or context.options.width(system.n) or default_width(system), context.runner
        )

    def inversion(self, sweep: Any, store: ResultStore | None, context: Context) -> Inversion:
        kind = _InversionInTiles if self.system.tiles and not store else Inversion
        return kind(sweep, store, context, self.factored)

    def seconds(self, work: Work, context: Context) -> float:
        return distributed_seconds(work, self.analysis, self.system.recipe.capacity)

    def system_on_driver(self, context: Context) -> FactorSystem:
        return self.system

    def _by_probing(self, context: Context) -> Checked:
        # One solve gives both the norm and the plan, since each pass over the workers is dear.
        system, s = self.sweep(context).system, self.matrix.s[:, None]
        if not (system.failure or system.tiles):
            probes = gaussian_probes(system.n, FEW, context.options.seed) / s
            norm, residual = measured_norm(system.matrix, probes, system.precondition(probes))
            if math.isfinite(norm):
                share = root_mean_square(residual * s.min()) / root_mean_square(probes * s.min())
                return Checked(single_step(system.n, system.n * share**2), norm)
        return self._by_planning(context)

    def _widening(self, context: Context) -> Widen:
        return partial(_widened, context)

    def factor_summary(self, context: Context) -> tuple[int, str]:
        factor = self.system.factor
        count = len(factor.cut.segments)
        return factor.nonzeros, self.analysis.ordering + f"; distributed, in {count} pieces" * (count > 1)

    def kept(self, problem: Problem, context: Context) -> State | None:
        if not math.isfinite((checked := self.checked(context)).norm):
            return None
        return replace(self, problem=problem, known=checked, deviation=self._deviation(context))

    def resumed(self, request: Request) -> State | None:
        if request.factor is False:
            return None
        is_held = self.system.factor.is_held
        is_elsewhere = not self.system.recipe.runner.can_hand_arrays_to(request.context.runner)
        if not is_held or (is_elsewhere and Inverts in request.need.abilities):  # X would stay on those workers
            whose = "another client than the current one" if is_held else "a client that has closed or restarted"
            _report_loss(request.problem, whose)
            return None
        self._announce_reuse(request)
        return replace(self, problem=request.problem)

    def triangle(self, context: Context) -> tuple[Any, np.ndarray]:
        return triangle_of(joining.numbers_of(self.sweep(context).system.factor, self.analysis), self.analysis)

    def plain(self) -> Plain | None:
        """The pieces joined, as a factor that is not distributed; or None, with a warning, if they cannot be."""
        factor, analysis = self.system.factor, self.analysis
        if not factor.is_held:
            reason = "was on the workers of a client that has closed or restarted"
        elif (size := _JOINING_BYTES * factor.nonzeros) > available_memory():
            reason = f"is distributed, and joining its pieces takes {format_bytes(size)} of memory"
        else:
            return self._plain(Cholesky.solver, plain_factor(joining.numbers_of(factor, analysis), analysis))
        message = f"the factor {reason}, so the pickle holds only the matrix. Pass what is loaded from it to factorize"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        return None


def _report_loss(problem: Problem, whose: str) -> None:
    """Warn that the factor will be made again; or raise, if its matrix is out of reach too."""
    reason = f"was made on the workers of {whose}"
    if problem.matrix.only_in_tiles:
        raise ClusterError(
            f"this factorisation, with its matrix, {reason}. Use it under that client, or call factorize again"
        )
    warn_of_refactoring(reason)
