"""A⁻¹ applied to given columns, with any kind of M: the program is repeated on each block's residual."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dmincos import progress
from dmincos.bounds.columns import Sensitivity, Solved
from dmincos.graphs import Graph
from dmincos.kernels.arrays import power_of_two
from dmincos.operators.system import System
from dmincos.operators.validation import to_dense
from dmincos.planners.plans import STEP_LIMIT, Obstacle, Plan
from dmincos.problem.options import Options
from dmincos.routes.answers import Answer, corrected
from dmincos.runners.base import Held
from dmincos.schedules.sweep import Sweep
from dmincos.steps import Program, SolveSums

CONTRACTION = 0.02  # a residual ‖E‖ at which probes can vouch for a program

# From a solved block and its own part of the request: what to keep, and each column's error over its tolerance.
Judge = Callable[[Solved, Any], tuple[Any, np.ndarray]]
JudgeOfSums = Callable[[np.ndarray, SolveSums], tuple[Any, np.ndarray]]  # the same, from x and its sums alone


class Job(NamedTuple):
    judge: Judge
    scale: np.ndarray | None  # S, if the system is S·A·S
    most_rounds: int
    from_sums: JudgeOfSums | None


class _Block:
    """Columns on a worker, at unit size."""

    def __init__(self, system: System, program: Program, v: np.ndarray, request: Any, job: Job) -> None:
        self.system, self.program, self.request, self.job = system, program, request, job
        self.s = (system.matrix.s if job.scale is None else job.scale)[:, None]
        self.sizes = power_of_two(abs(v * self.s).max(axis=0))
        self.v = v / self.sizes

    def _solve(self, block: np.ndarray) -> np.ndarray:
        solve = partial(self.system.solve, self.program)
        return solve(block) if self.job.scale is None else self.s * solve(self.s * block)

    def _measured(self, x: np.ndarray, rounds: int) -> Answer[Any]:
        e = self.system.multiply(x) if self.job.scale is None else self.system.multiply(x / self.s) / self.s
        solved = Solved(self.v, x, np.subtract(self.v, e, out=e), self.sizes, self.s)
        kept, shortfalls = self.job.judge(solved, self.request)
        shortfall = float(np.nan_to_num(shortfalls, nan=math.inf, posinf=math.inf).max())
        answer = Answer.within(kept, shortfall, 1, size=shortfall, iterations=rounds)
        if rounds < (self.job.most_rounds if math.isfinite(shortfall) else min(2, self.job.most_rounds)):
            answer.again = lambda _: self._measured(x + self._solve(e), rounds + 1)
        return answer

    def answer(self) -> Answer[Any]:
        return self._measured(self._solve(self.v), 1)


def _solve_block(system: System, program: Program, part: tuple[Any, Any], job: Job) -> tuple[Any, tuple[float, int]]:
    """Also the worst shortfall, and the rounds run."""
    v = to_dense(part[0]).astype(np.float64, copy=False)
    if job.from_sums and (fused := system.fused_solve(v)):
        kept, shortfalls = job.from_sums(*fused)
        if shortfalls.max() <= 1:
            return kept, (shortfalls.max(), 1)
    with np.errstate(all="ignore"):
        answer = corrected(_Block(system, program, v, part[1], job).answer())
    return answer.value, (answer.reached, answer.iterations)


def _applied(system: System, program: Program, block: np.ndarray) -> np.ndarray:
    size = power_of_two(abs(block * system.matrix.s[:, None]).max(axis=0))
    return system.solve(program, block / size) * size


@dataclass
class Solver:
    """A route's program, ready for any columns."""

    sweep: Sweep
    options: Options
    plan: Plan
    sensitivity: Sensitivity
    scale: np.ndarray | None  # S, if the program is for S·A·S
    contraction: float  # the most of an error that one use of the program leaves
    rounds: int = 1

    @property
    def is_vouched_for(self) -> bool:
        """Probes have shown that the program is an approximate inverse, and so that A has one."""
        return math.isfinite(self.sensitivity.norm)

    @property
    def iterations(self) -> int:
        return self.plan.iterations * self.rounds

    @property
    def obstacle(self) -> Obstacle:
        is_spent = self.iterations + self.plan.iterations > self.options.maxiter
        return STEP_LIMIT if is_spent and not self.plan.is_hopeless else self.plan.obstacle

    def spans(self, columns: int) -> list[slice]:
        return self.sweep.spans_for(columns, self.options.chunks)

    def solve(
        self,
        parts: list[tuple[Any, Any]],
        judge: Judge,
        inputs: Graph | None = None,
        from_sums: JudgeOfSums | None = None,
    ) -> tuple[Held, float]:
        """What the judge keeps of each block, held by the workers; and the worst shortfall."""
        job = Job(judge, self.scale, self.options.maxiter // max(self.plan.iterations, 1), from_sums)
        with progress.stage(self.options.progress, "blocks", len(parts)) as tick:
            held, (shortfall, rounds) = self.sweep.on_parts(
                _solve_block, self.plan.program, parts, job, inputs or {}, tick
            )
        self.rounds = int(rounds)
        return held, float(shortfall)

    def applied(self, block: np.ndarray) -> np.ndarray:
        """The program, once and unmeasured, on a few columns that the driver holds."""
        scale = 1 if self.scale is None else self.scale[:, None]
        return scale * self.sweep.runner.call_on(self.sweep.system, _applied, self.plan.program, scale * block)
