"""A run with exact traces, from its start or its checkpoint to the iterate that is returned."""

from __future__ import annotations

import logging
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from dmincos import progress
from dmincos.calls.options import Options
from dmincos.calls.results import History, Iteration
from dmincos.kernels.steps import Iterate, Step, Sums
from dmincos.methods.driver import Accuracy, Driver
from dmincos.operators import tiled
from dmincos.operators.local import LocalOperator
from dmincos.operators.tiled import TiledOperator
from dmincos.operators.validation import is_dask
from dmincos.schedules import chunking, planning
from dmincos.schedules.columns import ColumnEngine
from dmincos.schedules.coupled import CoupledEngine
from dmincos.schedules.engine import Engine
from dmincos.schedules.runner import Runner
from dmincos.stores.checkpoint import Checkpoint

logger = logging.getLogger("dmincos")


class Outcome(NamedTuple):
    x: da.Array
    status: str
    accuracy: Accuracy
    history: History


def _warm_start(x0: Any, chunks: tuple[int, int]) -> Iterate | None:
    if x0 is None:
        return None
    blocks = x0 if is_dask(x0) else da.core.from_array(x0, chunks, asarray=False, name=False, meta=np.empty((0, 0)))
    dense = tiled.retiled(tiled.checked(blocks, "x0"), chunks).map_blocks(tiled.to_dense, meta=np.empty((0, 0)))
    return Iterate(dense)


def _restored(driver: Driver, checkpoint: Checkpoint) -> bool:
    """Bring the method and its random numbers to where the checkpoint was, by showing it the same sums."""
    goal, maxiter = driver.goal, driver.maxiter
    driver.goal, driver.maxiter = Accuracy(-1, -1), 2**62
    recorded = checkpoint.recorded()
    for count, (step, sums) in enumerate(recorded, 1):
        if count == len(recorded):
            driver.goal, driver.maxiter = goal, maxiter
        saved, chosen = ([*either[:5], *either.mix] for either in (step, driver.step))
        if driver.status or len(saved) != len(chosen) or not np.allclose(saved, chosen, rtol=1e-6, atol=0):
            return False
        driver.step = step
        driver.record(np.array(sums))
    return True


class ExactRun:
    def __init__(
        self, matrix: LocalOperator | TiledOperator, options: Options, runner: Runner, checkpoint: Checkpoint | None
    ) -> None:
        self.matrix, self.options, self.runner, self.checkpoint = matrix, options, runner, checkpoint
        n = matrix.n
        self.engine: Engine
        if isinstance(matrix, TiledOperator):
            self.chunks = matrix.tiles.chunksize
        else:
            self.chunks = n, options.chunks or chunking.step_width(n, runner.threads, runner.worker_memory())
        if isinstance(matrix, LocalOperator) and not options.symmetrize:
            self.engine = ColumnEngine(runner, matrix, self.chunks[1])
        else:
            self.engine = CoupledEngine(runner, matrix, self.chunks, options.symmetrize)
        self.start = _warm_start(options.x0, self.chunks)

    def _new_driver(self) -> Driver:
        options, rng = self.options, np.random.default_rng(self.options.seed)
        driver = Driver(options.method, rng, options.goal, options.maxiter, self.matrix.n, self.matrix.defect)
        if isinstance(self.matrix, LocalOperator) and options.method.from_paper:
            driver.diagnose = partial(planning.diagnosis, self.matrix)
        return driver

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
        """The arrays are damaged, but the recorded steps make them again."""
        driver = self._new_driver()
        is_from_start = self.start is not None or Sums(*checkpoint.recorded()[0][1]).xx == 0
        if not (is_from_start and _restored(driver, checkpoint)):
            driver = self._new_driver()
        message = "a chunk of the checkpoint %s is missing or short; rebuilding it from %d recorded steps"
        logger.warning(message, checkpoint.folder, max(driver.iterations, 0))
        self.engine.start(self.start, driver.steps)
        return driver

    def _save(self, driver: Driver) -> None:
        if not (checkpoint := self.checkpoint) or not self.engine.steps or driver.status == "diverged":
            return
        summary = {"n": self.matrix.n, "method": self.options.method.name, "iterations": driver.iterations}
        summary["residual"] = driver.history[-1].residual
        self.engine.surviving(
            lambda: checkpoint.save(self.engine.arrays(), driver.steps, driver.sums, self.runner.compute, **summary)
        )
        self.engine.saved_as(checkpoint.arrays())
        checkpoint.remove_stale()

    def _iterate(self, driver: Driver) -> None:
        options = self.options
        with progress.stage(options.progress, "steps", done=max(driver.iterations, 0)) as tick:
            while not driver.status:
                before = max(driver.iterations, 0)
                driver.record(self.engine.take(driver.step))
                if driver.iterations == before:
                    continue
                tick(f"residual {driver.history[-1].residual:.2e}")
                if driver.iterations % options.checkpoint_every == 0:
                    self._save(driver)
                if options.callback:
                    options.callback(Iteration(driver.iterations, *driver.history[-1], self.engine.arrays().x))
        self._save(driver)

    def run(self) -> Outcome:
        uses_blas = getattr(self.matrix, "uses_blas", True)
        with self.runner.one_level_of_threads(uses_blas and self.chunks[1] < self.matrix.n):
            driver = self._resume()
            self._iterate(driver)
            accuracy = driver.history[-1]
            if driver.status != "converged" and not accuracy.residual <= driver.best.residual * (1 + 1e-9):
                # Going back to the best iterate costs time on failure only; holding it would always cost memory.
                self.engine.start(self.start, driver.chosen_steps)
                accuracy = Accuracy.of(self.engine.take(Step()), self.matrix.n)
            x = self.engine.finish()
        return Outcome(x, driver.status, accuracy, History._of(driver.history, False))
