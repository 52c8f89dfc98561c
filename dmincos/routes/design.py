"""A triangle taken from B itself, for a BᵀB that float64 cannot hold well enough."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from typing import Any

import dask.array as da
import numpy as np

from dmincos.bounds.factors import logdet_bound
from dmincos.bounds.fits import LEAST_FIT_TOLERANCE
from dmincos.bounds.inverse import Certificate
from dmincos.bounds.rotated import estimates_bound, root_length
from dmincos.caching import cached_property
from dmincos.graphs import Graph
from dmincos.interrupts import aside
from dmincos.operators.rotated import RotatedSystem, Rotation
from dmincos.operators.validation import to_dense
from dmincos.planners.plans import Plan
from dmincos.planners.rotating import is_cheap_to_rotate, rotated
from dmincos.problem.matrix import Problem
from dmincos.problem.options import Options
from dmincos.routes.answers import Answer, Inverse
from dmincos.routes.base import Determines, Fits, Halves, Inverts, Roots, Selects
from dmincos.routes.roots import Root
from dmincos.runners.base import Held
from dmincos.schedules import chunking
from dmincos.schedules.spread import Replicated
from dmincos.schedules.sweep import Parts, ReplicatedSweep
from dmincos.steps import Program
from dmincos.stores.checkpoint import Checkpoint
from dmincos.stores.result import ResultStore

logger = logging.getLogger("dmincos")


def _use_block(system: RotatedSystem, program: Program, part: tuple[Any, None], use: Any) -> tuple[Any, int]:
    with np.errstate(all="ignore"):
        return use(system, to_dense(part[0])), 0


class DesignRoute(Inverts, Selects, Halves, Determines, Fits, Roots):
    """A `known` rotation needs no pass over B, unless there is a y to fit."""

    def __init__(self, problem: Problem, options: Options, known: Rotation | None = None) -> None:
        super().__init__(problem, options)
        if known and problem.design.moments is None:
            self.rotation = known
            return
        logger.info("BᵀB is too ill-conditioned to be relied on; taking R from B itself")
        is_long = not is_cheap_to_rotate(problem)
        self.rotation, self._x, self._squares, self._measured, dependence = aside(is_long, rotated, problem, known)
        if dependence is not None:
            self.obstacle = self.subject.dependence(dependence)

    @cached_property
    def _sweep(self) -> ReplicatedSweep:
        runner, n = self.problem.runner, self.problem.n
        width = self.options.chunks or chunking.sweep_width(n, runner.threads, runner.worker_memory(), True)
        return ReplicatedSweep(
            runner, runner.share(RotatedSystem(self.problem.operator, self.rotation)), n, width, True
        )

    def invert(self, store: ResultStore | None, checkpoint: Checkpoint | None) -> Answer[Inverse]:
        """The residual is measured, but cannot be small, so the bound is the rotation's."""
        problem, goal = self.problem, self.options.goal
        spread = problem.dense_tiles or Replicated(
            problem.runner, problem.operator, self._sweep.system, self._sweep.width
        )
        x = da.core.from_array(self._block(slice(None)), spread.chunks, name=False)
        bound = 2 * self.rotation.bound  # as much again for forming X
        measured = Certificate.of(spread.measure(x), spread)._replace(bound=bound)
        inverse = Inverse(x, measured, [*Plan.unstarted(problem.n).history, measured.accuracy], False, spread)
        answer = Answer.within(inverse, bound, goal.residual, numbers=(measured.norms.xx,), iterations=1)
        if not measured.accuracy.merit <= goal.merit:
            answer.reached, answer.is_enough = math.inf, False
        return answer

    def _block(self, rows: Any, only_diagonal: bool = False) -> np.ndarray:
        """Of T·Tᵀ, on those rows and the same columns."""

        def multiplied() -> np.ndarray:
            t = self.rotation.measured[rows] @ self.rotation.upper
            return np.square(t).sum(axis=1) if only_diagonal else t @ t.T

        return aside(self.problem.n > 2000, multiplied)

    def selected(self, rows: np.ndarray, columns: np.ndarray) -> Answer[np.ndarray]:
        i, j = (needed := np.union1d(rows, columns)).searchsorted([rows, columns])
        values = self._block(needed, True)[i] if rows is columns else self._block(needed)[i, j]
        return Answer.within(values, self.rotation.bound, self.options.goal.residual, iterations=1)

    def spans(self, columns: int) -> list[slice]:
        return self._sweep.spans_for(columns, self.options.chunks)

    def halve(self, blocks: list[Any], inputs: Graph, use: Callable[[RotatedSystem, np.ndarray], Any]) -> Held:
        return self._sweep.on_parts((), Parts(_use_block, blocks, use, inputs), None)[0]

    def logdet(self) -> Answer[float]:
        if self.obstacle.name:
            return Answer(math.nan)
        logdet, deviation = self.rotation.logdet(), self.rotation.bound
        return Answer(logdet, logdet_bound(logdet, self.problem.matrix, deviation))

    def estimates(self) -> Answer[tuple[np.ndarray, np.ndarray]]:
        bound = estimates_bound(self.rotation, self.problem.matrix.s, self._x, self._squares, self._measured)
        reached = 0 if self.rotation.bound <= LEAST_FIT_TOLERANCE else self.rotation.bound
        return Answer((self._x, self._squares), bound, reached, iterations=self.rotation.passes)

    def inverse_norm(self) -> float:
        return root_length(self.rotation, self.problem.matrix.s) ** 2

    def root(self, rtol: float) -> Answer[Root | None]:
        """As much again as the rotation's bound is for applying T."""
        return Answer.within(
            None if self.obstacle.name else Root(self._sweep), 2 * self.rotation.bound, rtol, iterations=1
        )

    def kept(self) -> Rotation | None:
        return None if self.obstacle.name else self.rotation
