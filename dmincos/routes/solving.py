"""A⁻¹ applied to given columns, with either kind of M: the program is repeated on each block's residual."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dmincos import progress
from dmincos.kernels.blas_threads import serial_blas
from dmincos.operators.system import System
from dmincos.operators.validation import to_dense
from dmincos.routes.certificates import limit_of_float64
from dmincos.routes.plans import Plan
from dmincos.routes.problem import Problem
from dmincos.routes.sampled import SweepRoute
from dmincos.routes.selecting import CONFIDENCE, root_mean_square
from dmincos.steps import Program, SolveSums

CONTRACTION = 0.02  # a residual ‖E‖ at which probes can vouch for a program
_MOST_ROUNDS = 30


def inverse_norm(system: System, program: Program, seed: int) -> float:
    """A probable bound on ‖(S·A·S)⁻¹‖₂ ≤ ‖X‖ / (1 − ‖E‖), or infinity if the program is no approximate inverse."""
    s = system.matrix.s[:, None]
    for count, confidence in CONFIDENCE.items():
        probes = np.random.default_rng([seed, count]).standard_normal((system.n, count)) / s
        with np.errstate(all="ignore"), serial_blas():
            x = system.solve(program, probes)
            residual = confidence * root_mean_square(s * (probes - system.multiply(x)))
            if residual < 0.5:
                return confidence * root_mean_square(x / s) / (1 - residual)
    return math.inf


def squares(block: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->j", block, block)


class Solved(NamedTuple):
    """One block, where v and x are 1 / `sizes` of the caller's, so that no square leaves the range."""

    v: np.ndarray
    x: np.ndarray
    e: np.ndarray
    sizes: np.ndarray
    s: np.ndarray  # as a column


# From a solved block and its own part of the request: what to keep, and each column's error over its tolerance.
Judge = Callable[[Solved, Any], tuple[Any, np.ndarray]]


class Job(NamedTuple):
    judge: Judge
    scale: np.ndarray | None  # S, if the system is S·A·S
    most_rounds: int
    from_sums: Callable[[np.ndarray, SolveSums], tuple[Any, np.ndarray]] | None = None  # a judge that needs only these


def _solve_block(system: System, program: Program, part: tuple[Any, Any], job: Job) -> tuple[Any, tuple[float, int]]:
    """Also the worst shortfall, and the rounds run."""
    s = (system.matrix.s if job.scale is None else job.scale)[:, None]
    v = to_dense(part[0]).astype(np.float64, copy=False)
    if job.from_sums and (fused := system.fused_solve(v)):
        kept, shortfalls = job.from_sums(*fused)
        if shortfalls.max() <= 1:
            return kept, (shortfalls.max(), 1)

    def solve(block: np.ndarray) -> np.ndarray:
        return system.solve(program, block) if job.scale is None else s * system.solve(program, s * block)

    with np.errstate(all="ignore"):
        sizes = np.ldexp(1.0, np.frexp(abs(v * s).max(axis=0))[1])
        v = v / sizes
        x, rounds, best = solve(v), 1, (None, math.inf)
        while True:
            e = system.multiply(x) if job.scale is None else system.multiply(x / s) / s
            kept, shortfalls = job.judge(Solved(v, x, np.subtract(v, e, out=e), sizes, s), part[1])
            shortfall = float(np.nan_to_num(shortfalls, nan=math.inf, posinf=math.inf).max())
            has_gained = shortfall < 0.7 * best[1]
            best = (kept, shortfall) if shortfall < best[1] or rounds == 1 else best
            if shortfall <= 1 or not has_gained or rounds >= job.most_rounds:
                return best[0], (best[1], rounds)
            x, rounds = x + solve(e), rounds + 1


@dataclass
class Solver:
    """A route's program, ready for any columns. `norm` bounds ‖(S·A·S)⁻¹‖₂."""

    problem: Problem
    route: SweepRoute
    plan: Plan
    norm: float
    rounds: int = 1

    @classmethod
    def on(cls, problem: Problem, route: SweepRoute, target: float = CONTRACTION) -> Solver:
        if route.factored and problem.solving:
            route.report(problem.solving[0])
            return cls(problem, route, *problem.solving)
        plan = route.plan(CONTRACTION if route.factored else min(target, CONTRACTION))
        is_usable = plan.program and not plan.is_hopeless
        norm = (
            route.runner.call_on(route.system, inverse_norm, plan.program, route.options.seed)
            if is_usable
            else math.inf
        )
        return cls(problem, route, plan, norm)

    @property
    def iterations(self) -> int:
        return self.plan.iterations * self.rounds

    def spans(self, columns: int) -> list[slice]:
        return self.route.sweep.spans_for(columns, self.route.options.chunks)

    def solve(
        self, parts: list[tuple[Any, Any]], judge: Judge, inputs: Any = None, from_sums: Any = None
    ) -> tuple[Any, float]:
        """What the judge keeps of each block, held by the workers; and the worst shortfall."""
        most = min(_MOST_ROUNDS, self.route.options.maxiter // max(self.plan.iterations, 1))
        job = Job(judge, None if self.route.factored else self.problem.operator.s, most, from_sums)
        with progress.stage(self.route.options.progress, "blocks", len(parts)) as tick:
            held, (shortfall, rounds) = self.route.sweep.on_parts(
                _solve_block, self.plan.program, parts, job, inputs or {}, tick
            )
        self.rounds = int(rounds)
        return held, float(shortfall)

    def verdict(self, reached: float) -> tuple[str, str]:
        """The status and its cause, for a result that can be vouched for to `reached`."""
        options = self.route.options
        if reached <= options.goal.residual and math.isfinite(self.norm):
            return "converged", ""
        if self.plan.is_hopeless:
            return self.problem.named(self.plan.status), self.plan.cause
        if self.plan.status == "maxiter" or self.iterations + self.plan.iterations > options.maxiter:
            return "maxiter", ""
        return "stalled", limit_of_float64(reached, self.route.matrix.skew) if self.route.factored else ""
