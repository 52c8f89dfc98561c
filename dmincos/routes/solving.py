"""A⁻¹ applied to given columns, with any kind of M: the program is repeated on each block's residual."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dmincos import progress
from dmincos.bounds.columns import Sensitivity, Solved
from dmincos.bounds.fits import Correction
from dmincos.bounds.probing import CONFIDENCE, FEW
from dmincos.bounds.refining import Refinement
from dmincos.bounds.sketching import FULL_PRECISION, ROUGH
from dmincos.graphs import Graph
from dmincos.kernels.arrays import column_sizes, squares, unit_columns
from dmincos.kernels.precise.splitting import two_sum
from dmincos.operators.base import Operator
from dmincos.operators.system import System
from dmincos.operators.validation import to_dense
from dmincos.planners.costs import is_quickly_corrected
from dmincos.planners.plans import STEP_LIMIT, Obstacle, Plan
from dmincos.problem.options import Options
from dmincos.routes.answers import Answer, V, corrected
from dmincos.runners.base import Held
from dmincos.schedules.sweep import Parts, Stages, Sweep
from dmincos.steps import Program, SolveSums

CONTRACTION = 0.02  # a residual ‖E‖ at which probes can vouch for a program

# From a solved block and its own part of the request: what to keep, and each column's error over its tolerance.
Judge = Callable[[Solved, Any], tuple[Any, np.ndarray]]
JudgeOfSums = Callable[[np.ndarray, SolveSums], tuple[Any, float]]  # the same for the worst, from x and its sums


class Job(NamedTuple):
    judge: Judge
    scale: np.ndarray | None  # S, if the system is S·A·S
    most_rounds: int
    from_sums: JudgeOfSums | None
    allowed: float  # as in `Refinement`
    aims: tuple[float, float]  # the shortfall that is enough: in the first round, and once a block is being corrected
    block: Callable[..., Block]


def _worst(shortfalls: np.ndarray) -> float:
    return float(np.nan_to_num(shortfalls, nan=math.inf, posinf=math.inf).max())


class Block:
    """Columns on a worker, at unit size. The first round takes rounding at its worst, and later ones measure it."""

    history: tuple[float, ...] = ()  # the relative residual after each step, if the steps are the block's own

    def __init__(self, system: System, program: Program, v: np.ndarray, request: Any, job: Job) -> None:
        self.request, self.job = request, job
        self.s = (system.matrix.s if job.scale is None else job.scale)[:, None]
        self.sizes = column_sizes(self.s[:, 0], v)
        self.v = v / self.sizes
        self._begin(system, program)

    def _begin(self, system: System, program: Program) -> None:
        self.matrix, self.apply = system.matrix, partial(system.applied, program)
        self.given = self.v if self.job.scale is None else self.s * self.v
        self.x = system.solve(program, self.given)

    def first(self) -> Answer[Any]:
        e = self.matrix.residual(self.given, self.x, 0)
        answer = self._judged(self.x, e, e, self.matrix.noise() * np.sqrt(squares(self.x / self.matrix.s[:, None])), 1)
        answer.again = self._start if answer.again else None
        return answer

    def _start(self, before: Answer[Any]) -> Answer[Any]:
        self.refined = Refinement(self.matrix, self.apply, self.given, self.x, self.job.allowed)
        return self._corrected(before)

    def _corrected(self, before: Answer[Any]) -> Answer[Any]:
        (refined := self.refined).correct()
        x, lost = two_sum(*refined.x)
        return self._judged(x, refined.r + self.matrix.multiply(lost), refined.r, refined.hidden, before.iterations + 1)

    def _solved(self, x: np.ndarray, e: np.ndarray, r: np.ndarray, hidden: np.ndarray) -> Solved:
        """In the caller's units."""
        if self.job.scale is not None:
            x, e, r = self.s * x, (scaled := e / self.s), scaled if r is e else r / self.s
        return Solved(self.v, x, e, r, hidden, self.sizes, self.s)

    def _judged(self, x: np.ndarray, e: np.ndarray, r: np.ndarray, hidden: np.ndarray, rounds: int) -> Answer[Any]:
        solved = self._solved(x, e, r, hidden)
        kept, shortfalls = self.job.judge(solved, self.request)
        shortfall = _worst(shortfalls)
        answer = Answer.within(kept, shortfall, self.job.aims[rounds > 1], iterations=rounds)
        if not answer.is_enough:
            answer.size = float(solved.remainders().sum())
            answer.again = self._corrected if rounds < self.job.most_rounds and math.isfinite(answer.size) else None
        return answer


def _solve_block(system: System, program: Program, part: tuple[Any, Any], job: Job) -> tuple[Any, tuple[float, ...]]:
    """Also the worst shortfall, the rounds run, and any `history`."""
    v = to_dense(part[0]).astype(np.float64, copy=False)
    if job.from_sums and (fused := system.fused_solve(v)):
        kept, shortfall = job.from_sums(*fused)
        if shortfall <= 1:
            return kept, (shortfall, 1)
    with np.errstate(all="ignore"):
        answer = corrected((block := job.block(system, program, v, part[1], job)).first())
    return answer.value, (answer.reached, answer.iterations, *block.history)


def _at_unit_size(s: np.ndarray, block: Any) -> np.ndarray:
    return (v := to_dense(block)) / column_sizes(s, v)


def _judge_plainly(
    judge: Judge, noise: float, s: np.ndarray, block: Any, request: Any, x: np.ndarray, image: np.ndarray
) -> tuple[Any, tuple[float, int]]:
    """The first round of `_solve_block`, for an x that was found for `_at_unit_size`."""
    with np.errstate(all="ignore"):
        v = (given := to_dense(block)) / (sizes := column_sizes(s, given))
        e, hidden = v - image, noise * np.sqrt(squares(x / s[:, None]))
        kept, shortfalls = judge(Solved(v, x, e, e, hidden, sizes, s[:, None]), request)
    return kept, (_worst(shortfalls), 1)


@dataclass
class Solver:
    """A route's program, ready for any columns."""

    sweep: Sweep
    matrix: Operator
    options: Options
    plan: Plan
    sensitivity: Sensitivity
    scale: np.ndarray | None  # S, if the program is for S·A·S
    contraction: float  # about how much of an error one use of the program leaves
    sharpens: bool = False  # entries that are corrected at all are worth taking to full precision
    rounds: int = 1
    history: Sequence[float] = ()  # as in `Block`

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

    def corrects_anyway(self, entries: int) -> bool:
        """Whether so many columns of the identity are corrected even if they meet `rtol`, to keep the bound sharp."""
        return self.sharpens and self.plan.history[-1].residual > ROUGH and is_quickly_corrected(self.matrix, entries)

    def spans(self, columns: int) -> list[slice]:
        return self.sweep.spans_for(columns, self.options.chunks)

    def solve(
        self,
        parts: list[tuple[Any, Any]],
        judge: Judge,
        inputs: Graph | None = None,
        from_sums: JudgeOfSums | None = None,
        entries: int = 0,
    ) -> tuple[Held, float]:
        """What the judge keeps of each block, held by the workers; and the worst shortfall.

        `entries` is the number of columns, where they are the identity's.
        """
        rtol, most = self.options.goal.residual, self.options.maxiter // max(self.plan.iterations, 1)
        later = min(FULL_PRECISION / rtol, 1) if entries and self.sharpens else 1
        first = later if self.corrects_anyway(entries) else 1
        allowed = later * min(rtol, 0.1) / 100 / self.sensitivity.norm
        job, stages = self._work(Job(judge, self.scale, most, from_sums, allowed, (first, later), Block))
        with progress.stage(self.options.progress, "blocks", len(parts)) as tick:
            work = Parts(_solve_block, parts, job, inputs or {}, stages)
            held, (shortfall, rounds, *self.history) = self.sweep.on_parts(self.plan.program, work, tick)
        self.rounds = int(rounds)
        return held, float(shortfall)

    def _work(self, job: Job) -> tuple[Job, Stages | None]:
        return job, Stages(_at_unit_size, partial(_judge_plainly, job.judge, self.sensitivity.noise), job.aims[0])

    def described(self, answer: Answer[V], entries: int = 0) -> Answer[V]:
        """The answer, with what the last `solve` says of it."""
        answer.iterations, answer.obstacle = self.iterations, self.obstacle
        if self.rounds > 1 and self.scale is None:
            answer.sensitivity = self.sensitivity.last_digits * self.sensitivity.norm / CONFIDENCE[FEW]
        if self.rounds > 1 and entries and self.sharpens:
            answer.bound = max(answer.bound, min(self.options.goal.residual, FULL_PRECISION) / 2)
        return answer

    def plain_floor(self, unknowns: np.ndarray) -> float:
        """About the least relative error to which plain residuals can vouch for those entries of the diagonal."""
        v = unit_columns(self.matrix.n, unknowns).toarray(order="C")
        s = (self.matrix.s if self.scale is None else self.scale)[:, None]
        x = self.applied(v / s) / s
        return self.sensitivity.noise * float((squares(x) / abs(x[unknowns, range(len(unknowns))])).max())

    def applied(self, block: np.ndarray) -> np.ndarray:
        """The program, once and unmeasured, on a few columns that the driver holds."""
        scale = 1 if self.scale is None else self.scale[:, None]
        return scale * self.sweep.call(System.applied, self.plan.program, scale * block)

    def step(self, matrix: Operator, x: np.ndarray, gradient: np.ndarray) -> Correction:
        """Newton's, from x, for a quadratic with that matrix."""
        return Correction(change := self.applied(gradient), gradient, matrix.multiply(change))
