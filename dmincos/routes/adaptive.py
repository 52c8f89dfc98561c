"""The steps for a few columns, each by its own inner products. No program is planned: probes only bound ‖A⁻¹‖."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dmincos.bounds.columns import Sensitivity
from dmincos.kernels.arrays import column_sizes, squares
from dmincos.kernels.stepping.gradients import WEIGHTED
from dmincos.methods.driver import Accuracy
from dmincos.operators.gradients import Descent
from dmincos.planners.plans import Plan
from dmincos.planners.trying import Trial
from dmincos.problem.matrix import Problem
from dmincos.problem.options import Options
from dmincos.routes.answers import Answer, V
from dmincos.routes.base import Solves
from dmincos.routes.solving import Block, Job, Solver
from dmincos.schedules.sweep import ReplicatedSweep, Stages
from dmincos.steps import Program, Round, Step

_BATCH = 4
_NEAR = 1.8  # a target leaves a factor of 2 for the scatter of probes, which the columns' own sums do not have
_MOST_GAIN = 1e-14
_SLACK = 10  # times the probes' steps, after which a round is measured whatever it has reached


class _OwnSteps(Block):
    """Its answers count steps, where others count rounds."""

    def __init__(self, gain: float, longest: int, *arguments: Any) -> None:
        self.gain, self.longest = gain, longest
        super().__init__(*arguments)

    def _begin(self, system: Any, program: Program) -> None:
        self.matrix, self.apply, self.given = system.matrix, partial(self._descend, system), self.v
        self._starts = np.maximum(squares(self.v / math.sqrt(system.unit)), 1e-300)
        self.x = self.apply(self.v)

    def _descend(self, system: Any, block: np.ndarray) -> np.ndarray:
        sizes = column_sizes(system.matrix.s, block)
        descent, last = Descent(system, block / sizes), min(self.job.most_rounds, len(self.history) + self.longest)
        aims = self.gain**2 * (reached := squares(block / sizes / math.sqrt(system.unit)))
        while descent.is_sound and len(self.history) < last and not (reached <= aims).all():
            found = descent.advance(min(_BATCH, last - len(self.history)))[:, WEIGHTED]
            reached = found[-1]
            self.history += tuple((np.sqrt(found / self._starts) * sizes).max(axis=1).tolist())
        return descent.solution() * sizes

    def _judged(self, *arguments: Any) -> Answer[Any]:
        answer = super()._judged(*arguments)
        answer.iterations = len(self.history)
        answer.again = answer.again if answer.iterations < self.job.most_rounds else None
        return answer


@dataclass(kw_only=True)
class _OwnSolver(Solver):
    longest: int
    report: Callable[[list[Accuracy]], None]

    def spans(self, columns: int) -> list[slice]:
        return [slice(0, columns)]

    def _work(self, job: Job) -> tuple[Job, Stages | None]:
        return job._replace(block=partial(_OwnSteps, self.contraction, self.longest)), None

    def described(self, answer: Answer[V], entries: int = 0) -> Answer[V]:
        self.report([Accuracy.of([residual**2] * 2, 1) for residual in self.history])
        answer.iterations, answer.obstacle = self.iterations, self.obstacle
        return answer


class AdaptiveRoute(Solves):
    factored = False

    def __init__(self, problem: Problem, options: Options, trial: Trial) -> None:
        super().__init__(problem, options)
        self.trial, runner = trial, problem.runner
        self.sweep = ReplicatedSweep(runner, runner.share(trial.system), problem.n, problem.n, False)

    def solver(self, target: float) -> Solver:
        matrix, longest = self.trial.matrix, _SLACK * len(self.trial.residuals)
        plan = Plan((Round((Step(),)),), Plan.unstarted(matrix.n).history * 2, attainable=0.5)  # each step counts once
        gain = min(max(_NEAR * target / math.sqrt(matrix.n), _MOST_GAIN), 0.01)
        by = Sensitivity.of(matrix, matrix.s, self.trial.norm)
        return _OwnSolver(self.sweep, matrix, self.options, plan, by, None, gain, longest=longest, report=self.report)
