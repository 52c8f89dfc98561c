"""MinCos with exact traces, as the paper runs it: from its start or its checkpoint to the iterate that is returned."""

from __future__ import annotations

import logging
import math
import sys
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from dmincos.accuracy import Accuracy
from dmincos.bounds.inverse import Certificate
from dmincos.bounds.sketching import sketched
from dmincos.context import Context
from dmincos.io.stores.checkpoint import Checkpoint
from dmincos.io.stores.result import ResultStore
from dmincos.operators import tiles
from dmincos.operators.base import Operator
from dmincos.operators.spread import Replicated, SpreadOperator, summed_terms
from dmincos.operators.validation import is_dask, to_dense
from dmincos.solvers import chunking
from dmincos.solvers.answers import Answer, Inverse
from dmincos.solvers.base import Request
from dmincos.solvers.mincos.column_engine import ColumnEngine
from dmincos.solvers.mincos.coupled_engine import CoupledEngine
from dmincos.solvers.mincos.driver import Driver
from dmincos.solvers.mincos.engine import Engine
from dmincos.solvers.mincos.pilots import diagnosis_by_pilot, obstacle_met_by
from dmincos.solvers.mincos.sampled import system_aside
from dmincos.solvers.mincos.systems import DiagonalSystem
from dmincos.solvers.states import Inverts, State
from dmincos.steps import Iterate, Step, Sums

logger = logging.getLogger("dmincos")


_OUT_OF_REACH = Accuracy(-1, -1)
_QUICK_STEPS = 1000  # the order up to which a step is so short that Ctrl-C can wait for it


def prepare_exact(request: Request) -> State:
    problem = request.problem
    if tiled := problem.matrix.tiled:
        return request.refusal(tiled, factored=False) or ExactTraces(problem=problem, system=None)
    system = system_aside(problem.matrix.local, request.context)
    return request.refusal(system.matrix, factored=False) or ExactTraces(problem=problem, system=system)


@dataclass(frozen=True, eq=False, kw_only=True)
class ExactTraces(Inverts):
    system: DiagonalSystem | None  # None if the matrix is in tiles

    solver = "mincos"

    def measured_matrix(self) -> Operator:
        return self.system.matrix if self.system else self.problem.matrix.at_hand

    def _engine(self, context: Context) -> tuple[Engine, SpreadOperator]:
        """What holds and advances the iterate, and A as it acts on that."""
        options, n = context.options, self.problem.n
        if not (system := self.system):
            tiled = self.problem.matrix.tiled
            assert tiled
            return CoupledEngine(tiled, tiled.diagonal_m(options.scaling), symmetrize=options.symmetrize), tiled
        runner = context.runner.for_quick_tasks() if n <= _QUICK_STEPS else context.runner
        width = options.width(n) or chunking.step_width(n, runner.threads, runner.worker_memory())
        spread = Replicated(runner, system.matrix, shared := runner.share(system), width)
        if options.symmetrize:
            return CoupledEngine(spread, system.m, symmetrize=True), spread
        return ColumnEngine(runner, shared, n, width), spread

    def invert(self, store: ResultStore | None, checkpoint: Checkpoint | None, context: Context) -> Answer[Inverse]:
        return _Run(*self._engine(context), self.system, checkpoint, context).first_answer()


def _warm_start(x0: Any, chunks: tuple[int, int]) -> Iterate | None:
    if x0 is None:
        return None
    blocks = x0 if is_dask(x0) else da.core.from_array(x0, chunks, asarray=False, name=False, meta=np.empty((0, 0)))
    dense = tiles.retiled(tiles.checked(blocks, "x0"), chunks).map_blocks(to_dense, meta=np.empty((0, 0)))
    return Iterate(dense)


def _restored(driver: Driver, checkpoint: Checkpoint) -> bool:
    """Bring the method and its random numbers to where the checkpoint was, by showing it the same sums."""
    goal, maxiter = driver.goal, driver.maxiter
    driver.goal, driver.maxiter = _OUT_OF_REACH, sys.maxsize  # the earlier run may have had other limits
    recorded = checkpoint.recorded()
    for count, (step, sums) in enumerate(recorded, 1):
        if count == len(recorded):
            driver.goal, driver.maxiter = goal, maxiter
        saved, chosen = ([*either[:5], *either.mix] for either in (step, driver.step))
        if driver.stop or len(saved) != len(chosen) or not np.allclose(saved, chosen, rtol=1e-6, atol=0):
            return False
        driver.step = step
        driver.record(np.array(sums))
    return True


class _Run:
    """One call's iteration. `system` is the whole matrix, where that exists, for diagnosing a run that is stuck."""

    def __init__(
        self,
        engine: Engine,
        spread: SpreadOperator,
        system: DiagonalSystem | None,
        checkpoint: Checkpoint | None,
        context: Context,
    ) -> None:
        self.engine, self.spread, self.runner = engine, spread, engine.runner
        self.checkpoint, self.context, self.options = checkpoint, context, context.options
        self.matrix = system.matrix if system else spread
        self.diagnose = partial(diagnosis_by_pilot, system) if system else None
        self.uses_blas = system is None or system.uses_blas
        self.start = _warm_start(self.options.x0, spread.chunks)

    def _new_driver(self) -> Driver:
        options, matrix, rng = self.options, self.spread, np.random.default_rng(self.options.seed)
        return Driver(options.method, rng, options.goal, options.maxiter, matrix.n, self.diagnose)

    def _resume(self) -> Driver:
        driver = self._new_driver()
        if not (self.checkpoint and self.checkpoint.record):
            self.engine.start(self.start, [])
            return driver
        if not self.checkpoint.is_whole():
            return self._replay(self.checkpoint)
        saved = self.checkpoint.arrays()
        if _restored(driver, self.checkpoint):
            logger.info("resuming from step %d of %s", driver.iterations, self.checkpoint.folder)
            self.engine.start(saved, [])
            return driver
        logger.warning("the method now takes other steps than the checkpoint's; restarting it from the saved iterate")
        self.engine.start(Iterate(saved.x), [])
        return self._new_driver()

    def _replay(self, checkpoint: Checkpoint) -> Driver:
        """Make a checkpoint's damaged arrays again, from its recorded steps."""
        driver = self._new_driver()
        is_from_start = self.start is not None or Sums(*checkpoint.recorded()[0][1]).xx == 0
        if not (is_from_start and _restored(driver, checkpoint)):
            driver = self._new_driver()
        message = "a chunk of the checkpoint %s is missing or short; rebuilding it from %d recorded steps"
        logger.warning(message, checkpoint.folder, max(driver.iterations, 0))
        self.engine.start(self.start, driver.steps)
        return driver

    def _save(self, driver: Driver) -> None:
        if not (checkpoint := self.checkpoint) or not self.engine.steps or not math.isfinite(sum(driver.sums[-1])):
            return
        summary = {"n": self.spread.n, "method": self.options.method.name, "iterations": driver.iterations}
        summary["residual"] = driver.history[-1].residual
        self.engine.surviving(
            lambda: checkpoint.save(self.engine.arrays(), driver.steps, driver.sums, self.runner.compute, **summary)
        )
        self.engine.saved_as(checkpoint.arrays())
        checkpoint.remove_stale()

    def _iterate(self, driver: Driver) -> None:
        options = self.options
        with self.context.stage("steps", done=max(driver.iterations, 0)) as tick:
            while not driver.stop:
                before = max(driver.iterations, 0)
                driver.record(self.engine.take(driver.step))
                if driver.iterations == before:
                    continue
                tick(f"residual {driver.history[-1].residual:.2e}")
                if driver.iterations % options.checkpoint_every == 0:
                    self._save(driver)
                self.context.reporter.report_iterate(
                    driver.iterations, driver.history[-1], lambda: self.engine.arrays().x
                )
        self._save(driver)

    def _certify(self, driver: Driver) -> Certificate:
        accuracy = driver.history[-1]
        if not driver.has_met_goal and not accuracy.residual <= driver.best.residual * (1 + 1e-9):
            # Going back to the best iterate costs time on failure only; holding it would always cost memory.
            self.engine.start(self.start, driver.chosen_steps)
            accuracy = Accuracy.of(self.engine.take(Step()), self.spread.n)
        totals = self.engine.surviving(self.engine.measure)
        found, rtol = Certificate.of(totals, self.spread)._replace(accuracy=accuracy), self.options.goal.residual
        if not found.least_residual <= rtol < found.bound:
            return found
        return self.engine.surviving(partial(self._sketched, found))

    def _sketched(self, found: Certificate) -> Certificate:
        x, options = self.engine.arrays().x, self.options
        times = partial(self.spread.times, x)
        apply = partial(times, is_precise=False)
        return sketched(found, self.matrix, times, summed_terms(x), apply, options.goal.residual, options.seed)

    def _threads(self) -> AbstractContextManager[None]:
        return self.runner.one_level_of_threads(parallel_blas=self.uses_blas and self.spread.chunks[1] < self.spread.n)

    def _answer(self, driver: Driver) -> Answer[Inverse]:
        goal = self.options.goal
        with self._threads():
            self._iterate(driver)
            certificate = self._certify(driver)
            allowance = certificate.bound - certificate.accuracy.residual
            can_gain = driver.has_met_goal and not certificate.meets(goal) and allowance < goal.residual
            x = self.engine.arrays().x if can_gain else self.engine.finish()
        answer = Inverse(x, certificate, list(driver.history), is_estimated=False, matrix=self.spread).answer(goal)
        answer.obstacle, answer.refine = obstacle_met_by(driver), partial(self._further, driver) if can_gain else None
        return answer

    def _further(self, driver: Driver, missed: Answer[Inverse]) -> Answer[Inverse]:
        """Go on to half the residual, which leaves room in the bound for rounding."""
        missed.release()
        driver.goal = driver.goal._replace(residual=missed.size / 2)
        driver.decide()
        return self._answer(driver)

    def first_answer(self) -> Answer[Inverse]:
        with self._threads():
            driver = self._resume()
        self.context.reporter.skip_to(driver.iterations)
        return self._answer(driver)
