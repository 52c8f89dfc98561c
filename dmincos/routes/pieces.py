"""A Cholesky factor in pieces, which the workers share out among them."""

from __future__ import annotations

from functools import partial

import dask.array as da
import numpy as np

from dmincos import progress
from dmincos.factors.base import Analysis
from dmincos.factors.pattern import Pattern
from dmincos.factors.pieces.cut import Cut
from dmincos.operators.base import Operator
from dmincos.operators.factored import FactorSystem
from dmincos.operators.local import ExplicitOperator
from dmincos.operators.validation import to_dense
from dmincos.planners.costs import Work
from dmincos.planners.holding import in_pieces
from dmincos.planners.plans import Plan
from dmincos.problem.matrix import Problem
from dmincos.problem.options import Options
from dmincos.routes.factor import CholeskyRoute
from dmincos.routes.selecting import Widen
from dmincos.runners.base import Runner
from dmincos.schedules.pieces.factor import PiecewiseSystem, Recipe
from dmincos.schedules.pieces.sources import Source, SparseSource, TiledSource
from dmincos.schedules.pieces.squaring import whole_inverse
from dmincos.schedules.pieces.sweep import PiecewiseSweep, default_width
from dmincos.schedules.spread import SpreadOperator, TiledOperator
from dmincos.steps import Program
from dmincos.stores.result import ResultStore


def _in_tiles(runner: Runner, matrix: ExplicitOperator, cut: Cut) -> TiledOperator:
    tiles = da.core.from_array(to_dense(matrix.matrix), (cut.tile, cut.tile), name=False)
    tiled = TiledOperator(runner, *runner.persist(tiles))
    tiled.skew, tiled.entry_error = matrix.skew, matrix.entry_error
    return tiled


def make_pieces(runner: Runner, matrix: Operator, analysis: Analysis, cut: Cut, shown: bool) -> PiecewiseSystem:
    source: Source
    if isinstance(matrix, ExplicitOperator) and not analysis.uses_blas:
        source = SparseSource(matrix.symmetric_part().matrix, analysis)
    else:
        matrix = _in_tiles(runner, matrix, cut) if isinstance(matrix, ExplicitOperator) else matrix
        assert isinstance(matrix, TiledOperator)
        source = TiledSource(matrix)
    return PiecewiseSystem(matrix, Recipe(runner, runner.capacity(), analysis, cut, source), shown=shown)


def _widened(shown: bool, system: FactorSystem, extra: Pattern, columns: int) -> FactorSystem | None:
    assert isinstance(system, PiecewiseSystem)
    if not isinstance(matrix := system.matrix, ExplicitOperator):
        return None
    runner, work = system.recipe.runner, Work(0, 0, system.recipe.runner.threads, True)
    wider = in_pieces(matrix, matrix.analysis(extra).refined(work.with_factor), work, runner)
    solving = Work(columns, 0, runner.threads).with_pieces(system.analysis, system.recipe.capacity, is_made=True)
    if wider.fits and wider.cut and wider.seconds < solving:
        return make_pieces(runner, matrix, wider.analysis, wider.cut, shown)
    return None


class PiecesRoute(CholeskyRoute):
    sweep: PiecewiseSweep

    def __init__(self, problem: Problem, options: Options, system: PiecewiseSystem, width: int | None) -> None:
        super().__init__(problem, options)
        self.system, self.matrix = system.showing(options.progress), system.matrix
        self.sweep = PiecewiseSweep(self.system, width or options.chunks or default_width(system), problem.runner)
        self._x: da.Array | None = None
        self._taken: Program = ()

    @property
    def spread(self) -> SpreadOperator:  # type: ignore[override]
        return self.sweep.spread

    def _widening(self) -> Widen:
        return partial(_widened, self.options.progress)

    def _run(self, plan: Plan, store: ResultStore | None, is_resumed: bool) -> tuple[da.Array, np.ndarray, bool]:
        """For memory, a single front's X is made in tiles, and a longer plan goes on from what the last one left."""
        runner = self.sweep.runner
        if store or not isinstance(self.matrix, TiledOperator):
            return super()._run(plan, store, is_resumed)
        with runner.one_level_of_threads(True), progress.stage(self.options.progress, "tiles") as tick:
            if self._x is None:
                self._x = whole_inverse(self.system.factor, tick)
            is_longer = plan.program[: len(self._taken)] == self._taken
            for stage in plan.program[max(len(self._taken) * is_longer, 1) :]:
                (self._x,) = runner.persist(self.sweep.stepped(self._x, stage))
            self._taken = plan.program
            return self._x, self.spread.measure(self._x), False
