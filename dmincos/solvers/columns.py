"""A⁻¹ applied to given columns, with any kind of M: a program of steps, then iterative refinement of each block."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dmincos.bounds.columns import Sensitivity, Solved
from dmincos.bounds.fits import Correction
from dmincos.bounds.probing import CONFIDENCE, FEW
from dmincos.bounds.refinement import Refinement
from dmincos.bounds.sketching import FULL_PRECISION, ROUGH
from dmincos.context import Context
from dmincos.graphs import Graph
from dmincos.kernels.arrays import column_sizes, squares, unit_columns
from dmincos.kernels.precise.splitting import two_sum
from dmincos.operators.base import Operator
from dmincos.operators.preconditioned import System
from dmincos.operators.validation import to_dense
from dmincos.runners.base import Held
from dmincos.solvers.answers import Answer, V, refined
from dmincos.solvers.plans import STEP_LIMIT, Obstacle, Plan
from dmincos.solvers.sweep import ColumnTasks, Stages, Sweep
from dmincos.steps import Program, SolveSums

CONTRACTION = 0.02  # a residual ‖I − A·X‖ at which probes can vouch for a program

_QUICKLY_REFINED = 500  # the order up to which all of a dense inverse's columns are refined in a moment
_LONGEST_REFINEMENT = 60  # seconds, that a caller who asked for selected entries would still wait

# From a solved block and its own part of the request: what to keep, and each column's error over its tolerance.
Judge = Callable[[Solved, Any], tuple[Any, np.ndarray]]
JudgeOfSums = Callable[[np.ndarray, SolveSums], tuple[Any, float]]  # the same for the worst, from x and its sums


def is_quickly_refined(matrix: Operator, columns: int) -> bool:
    """Whether refining so many columns takes a moment, or about as long as the factoring did."""
    return matrix.is_dense and columns <= max(_QUICKLY_REFINED**3 / matrix.n**2, matrix.n / 50)


def can_refine_columns(matrix: Operator, columns: int, threads: int) -> bool:
    """Whether refining so many columns is quick enough to do unasked."""
    # For a dense matrix it takes as long as some thirty factorings, which is always accepted.
    seconds = columns * (1e-7 * matrix.n + 2e-9 * (matrix.nonzeros or 20 * matrix.n)) / threads
    return matrix.is_dense or seconds <= _LONGEST_REFINEMENT


class Job(NamedTuple):
    """What the tasks of one solve share."""

    judge: Judge
    scale: np.ndarray | None  # S, if the system is S·A·S
    most_rounds: int
    from_sums: JudgeOfSums | None
    allowed: float  # the rounding that a residual may hide, as a multiple of ‖S⁻¹x‖
    aims: tuple[float, float]  # the shortfall that is enough: in the first round, and once a block is being refined
    block: Callable[..., Block]


class Outcome(NamedTuple):
    """How one solve went."""

    held: Held  # for each block, a pair whose first half is what the judge kept
    shortfall: float  # the worst column's error over its tolerance
    rounds: int
    history: Sequence[float]  # the relative residual after each step, if the steps were the block's own


def _worst(shortfalls: np.ndarray) -> float:
    return float(np.nan_to_num(shortfalls, nan=math.inf, posinf=math.inf).max())


class Block:
    """Columns on a worker, at unit size. The first round takes rounding at its worst, and later ones measure it."""

    history: tuple[float, ...] = ()  # as in `Outcome`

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
        hidden = self.matrix.noise() * np.sqrt(squares(self.x / self.matrix.s[:, None]))
        answer = self._judged(Solved(self.v, self.x, e, e, hidden, self.sizes, self.s), 1)
        answer.refine = self._start_refining if answer.refine else None
        return answer

    def _start_refining(self, before: Answer[Any]) -> Answer[Any]:
        allowed = self.job.allowed and self.job.allowed * self._share_in_callers_units()
        self.refinement = Refinement(self.matrix, self.apply, self.given, self.x, allowed)
        return self._refined(before)

    def _share_in_callers_units(self) -> float:
        """The least ‖x‖ / (‖S⁻¹x‖·max S). With mixed units it is tiny, and residuals must be that much more precise."""
        x = self.x if self.job.scale is None else self.s * self.x
        lengths, plain = (np.sqrt(squares(x / unit)) for unit in (self.s, self.s.max()))
        return float(np.min(plain / lengths, initial=1, where=lengths > 0))

    def _refined(self, before: Answer[Any]) -> Answer[Any]:
        (refinement := self.refinement).refine()
        (x, lost), r = two_sum(*refinement.x), refinement.r
        e = r + self.matrix.multiply(lost)
        return self._judged(
            Solved(self.v, x, e, r, refinement.hidden, self.sizes, self.s, is_refined=True), before.iterations + 1
        )

    def _in_callers_units(self, solved: Solved) -> Solved:
        if self.job.scale is None:
            return solved
        e = solved.e / self.s
        return solved._replace(x=self.s * solved.x, e=e, r=solved.r / self.s if solved.is_refined else e)

    def _judged(self, solved: Solved, rounds: int) -> Answer[Any]:
        kept, shortfalls = self.job.judge(solved := self._in_callers_units(solved), self.request)
        answer = Answer.within(kept, _worst(shortfalls), self.job.aims[rounds > 1], iterations=rounds)
        if not answer.is_enough:
            answer.size = float(solved.remainders().sum())
            answer.refine = self._refined if rounds < self.job.most_rounds and math.isfinite(answer.size) else None
        return answer


def _solve_block(system: System, program: Program, part: tuple[Any, Any], job: Job) -> tuple[Any, tuple[float, ...]]:
    """What the judge keeps of a block; and its worst shortfall, the rounds run, and any `history`."""
    v = to_dense(part[0]).astype(np.float64, copy=False)
    if job.from_sums and (fused := system.fused_solve(v)):
        kept, shortfall = job.from_sums(*fused)
        if shortfall <= 1:
            return kept, (shortfall, 1)
    with np.errstate(all="ignore"):
        answer = refined((block := job.block(system, program, v, part[1], job)).first())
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


@dataclass(kw_only=True)
class ColumnSolver:
    """A state's program, ready for any columns of one call."""

    sweep: Sweep
    context: Context
    plan: Plan
    sensitivity: Sensitivity
    contraction: float  # about how much of an error one use of the program leaves
    scale: np.ndarray | None = None  # S, if the program is for S·A·S
    wants_full_precision: bool = False  # entries that are refined at all are worth taking to full precision

    @property
    def matrix(self) -> Operator:
        return self.sweep.matrix

    @property
    def is_certified(self) -> bool:
        """Whether probes have shown that the program is an approximate inverse, and so that A has one."""
        return math.isfinite(self.sensitivity.norm)

    def obstacle(self, rounds: int = 1) -> Obstacle:
        """What keeps the answer from improving after so many rounds."""
        is_spent = (rounds + 1) * self.plan.iterations > self.context.options.maxiter
        return STEP_LIMIT if is_spent and not self.plan.is_hopeless else self.plan.obstacle

    def refines_anyway(self, identity_columns: int) -> bool:
        """Whether so many columns of the identity are refined even if they meet `rtol`, to keep the bound sharp."""
        is_rough = self.wants_full_precision and self.plan.history[-1].residual > ROUGH
        return is_rough and is_quickly_refined(self.matrix, identity_columns)

    def spans(self, columns: int) -> list[slice]:
        return self.sweep.spans_for(columns, self.context.options.width(self.matrix.n))

    def solve(
        self,
        blocks: list[tuple[Any, Any]],
        judge: Judge,
        *,
        inputs: Graph | None = None,
        from_sums: JudgeOfSums | None = None,
        identity_columns: int = 0,
        keeps_columns: bool = False,
    ) -> Outcome:
        """Solve for blocks that each have their own request. `identity_columns` counts them, if they are such."""
        rtol, most = self.context.rtol, self.context.options.maxiter // max(self.plan.iterations, 1)
        later = min(FULL_PRECISION / rtol, 1) if identity_columns and self.wants_full_precision else 1
        first = later if self.refines_anyway(identity_columns) else 1
        allowed = later * min(rtol, 0.1) / 100 / self.sensitivity.norm  # so that rounding takes a hundredth of rtol
        job, stages = self._work(Job(judge, self.scale, most, from_sums, allowed, (first, later), Block))
        with self.context.stage("blocks", len(blocks)) as tick:
            tasks = ColumnTasks(_solve_block, blocks, job, inputs or {}, stages, keeps_columns)
            held, (shortfall, rounds, *history) = self.sweep.on_columns(self.plan.program, tasks, tick)
        return Outcome(held, float(shortfall), int(rounds), history)

    def _work(self, job: Job) -> tuple[Job, Stages | None]:
        return job, Stages(_at_unit_size, partial(_judge_plainly, job.judge, self.sensitivity.noise), job.aims[0])

    def unsolved(self, blank: V) -> Answer[V]:
        """The answer where nothing could be solved for."""
        return Answer(blank, iterations=self.plan.iterations, obstacle=self.obstacle())

    def described(self, answer: Answer[V], outcome: Outcome, *, identity_columns: int = 0) -> Answer[V]:
        """The answer, with the steps that it took and what stands in its way."""
        answer.iterations, answer.obstacle = self.plan.iterations * outcome.rounds, self.obstacle(outcome.rounds)
        answer.inverse_norm = self.sensitivity.norm
        if outcome.rounds > 1 and self.scale is None:
            answer.sensitivity = self.sensitivity.last_digits * self.sensitivity.norm / CONFIDENCE[FEW]
        if outcome.rounds > 1 and identity_columns and self.wants_full_precision:
            answer.bound = max(answer.bound, min(self.context.rtol, FULL_PRECISION) / 2)
        return answer

    def plain_floor(self, unknowns: np.ndarray) -> float:
        """About the least relative error to which residuals in float64 can vouch for those entries of the diagonal."""
        v = unit_columns(self.matrix.n, unknowns).toarray(order="C")
        s = (self.matrix.s if self.scale is None else self.scale)[:, None]
        x = self.applied(v / s) / s
        return self.sensitivity.noise * float((squares(x) / abs(x[unknowns, range(len(unknowns))])).max())

    def applied(self, block: np.ndarray) -> np.ndarray:
        """The program, once and unmeasured, on a few columns that the driver holds."""
        scale = 1 if self.scale is None else self.scale[:, None]
        return scale * self.sweep.call(System.applied, self.plan.program, scale * block)

    def newton_step(self, matrix: Operator, x: np.ndarray, gradient: np.ndarray) -> Correction:
        """The step from x to the minimum of a quadratic with that matrix."""
        return Correction(change := self.applied(gradient), gradient, matrix.multiply(change))
