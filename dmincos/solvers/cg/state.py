"""Conjugate gradients for a few columns, each by its own inner products. Probes serve only to bound ‖A⁻¹‖."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from dmincos.accuracy import Accuracy
from dmincos.bounds.columns import Sensitivity, Solved
from dmincos.context import Context
from dmincos.kernels.arrays import squares
from dmincos.operators.base import Operator
from dmincos.problem.posed import Problem
from dmincos.solvers.answers import Answer, V
from dmincos.solvers.cg.iteration import ArraySystem
from dmincos.solvers.cg.trial import Trial
from dmincos.solvers.columns import Block, ColumnSolver, Job, Outcome
from dmincos.solvers.plans import Plan
from dmincos.solvers.states import Solves
from dmincos.solvers.sweep import ReplicatedSweep, Stages
from dmincos.steps import Program

_NEAR = 1.8  # a target leaves a factor of 2 for the scatter of probes, which the columns' own sums do not have
_MOST_GAIN = 1e-14  # the least share of its residual that one round is asked to leave, and
_LEAST_GAIN = 0.01  # the largest
_SLACK = 10  # times the probes' steps, after which a round is measured whatever it has reached


class _CGBlock(Block):
    """A block whose rounds are runs of conjugate gradients. Its answers count steps, where others count rounds."""

    def _begin(self, system: Any, program: Program) -> None:
        self.matrix, self.apply, self.given = system.matrix, partial(self._iterate, system), self.v
        self._starts = np.sqrt(np.maximum(squares(self.v / math.sqrt(system.unit)), 1e-300))
        self.x = self.apply(self.v)

    def _iterate(self, system: Any, block: np.ndarray) -> np.ndarray:
        x, residuals = system.round(block, self.job.most_rounds - len(self.history))
        self.history += tuple((residuals / self._starts).max(axis=1).tolist())
        return x

    def _judged(self, solved: Solved, rounds: int) -> Answer[Any]:
        answer = super()._judged(solved, rounds)
        answer.iterations = len(self.history)
        answer.refine = answer.refine if answer.iterations < self.job.most_rounds else None
        return answer


class _CGColumnSolver(ColumnSolver):
    def spans(self, columns: int) -> list[slice]:
        return [slice(0, columns)]

    def _work(self, job: Job) -> tuple[Job, Stages | None]:
        return job._replace(block=_CGBlock), None

    def described(self, answer: Answer[V], outcome: Outcome, *, identity_columns: int = 0) -> Answer[V]:
        self.context.reporter.report([Accuracy.of([residual**2] * 2, 1) for residual in outcome.history])
        answer.iterations, answer.obstacle = outcome.rounds, self.obstacle(outcome.rounds)
        return answer


@dataclass(frozen=True, eq=False, kw_only=True)
class ConjugateGradients(Solves):
    system: ArraySystem
    norm: float  # a bound on ‖(S·A·S)⁻¹‖₂
    looseness: float  # as in `Trial`
    trial_steps: int

    solver = "cg"

    @classmethod
    def after(cls, trial: Trial, problem: Problem) -> Self:
        system, steps = trial.system.with_threads(None), len(trial.residuals)
        return cls(problem=problem, system=system, norm=trial.norm, looseness=trial.looseness, trial_steps=steps)

    @property
    def is_provisional(self) -> bool:
        return True  # MinCos's pilots can name the matrix's faults, and a factor can reach further

    def measured_matrix(self) -> Operator:
        return self.system.matrix

    def column_solver(self, target: float, context: Context) -> ColumnSolver:
        matrix, runner = self.system.matrix, context.runner
        gain = min(max(_NEAR * target / math.sqrt(matrix.n) / self.looseness, _MOST_GAIN), _LEAST_GAIN)
        system = self.system.for_rounds(gain, min(_SLACK * self.trial_steps, context.options.maxiter))
        return _CGColumnSolver(
            sweep=ReplicatedSweep(runner, runner.share(system), matrix, matrix.n, uses_blas=system.uses_blas),
            context=context,
            plan=Plan.of_one_step(matrix.n),
            sensitivity=Sensitivity.of(matrix, matrix.s, self.norm),
            contraction=gain,
        )
