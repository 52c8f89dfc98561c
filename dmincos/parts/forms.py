"""The diagonal of C·A⁻¹·Cᵀ: a quadratic form for each row of C."""

from __future__ import annotations

import math
import operator
from functools import partial
from typing import Any

import numpy as np

from dmincos.bounds.columns import Sensitivity, Solved, bounded_forms
from dmincos.kernels.arrays import squares
from dmincos.operators.rotated import RotatedSystem
from dmincos.parts.base import Part
from dmincos.parts.blocks import blocks_of
from dmincos.planners.costs import Work
from dmincos.problem.matrix import Problem
from dmincos.problem.options import Options
from dmincos.problem.requests import columns_for
from dmincos.routes.answers import Answer
from dmincos.routes.base import Halves, Route, Solves
from dmincos.routes.choosing import Need
from dmincos.routes.solving import Solver
from dmincos.runners.base import Held, Runner

Kept = tuple[np.ndarray, float]  # a block's forms, and their largest relative error


def _judge(rtol: float, by: Sensitivity, block: Solved, _: None) -> tuple[Kept, np.ndarray]:
    forms, errors = bounded_forms(block, by)
    return (forms, errors.max()), errors / rtol


def _by_halves(system: RotatedSystem, v: np.ndarray) -> Kept:
    return squares(system.half(v)), system.rotation.bound


def _gathered(runner: Runner, held: Held, rtol: float) -> Answer[np.ndarray]:
    blocks, errors = zip(*runner.picked(held, operator.itemgetter(0)))
    forms = np.concatenate(blocks)
    return Answer.within(forms, float(np.max(errors)), rtol, numbers=(forms,), iterations=1)


def solved_forms(solver: Solver, columns: Any, rtol: float, entries: int = 0) -> Answer[np.ndarray]:
    if not solver.is_vouched_for:
        return solver.described(Answer(np.zeros(columns.shape[1])))
    blocks, inputs = blocks_of(columns, solver.spans(columns.shape[1]))
    held, _ = solver.solve(blocks, partial(_judge, rtol, solver.sensitivity), inputs, entries=entries)
    return solver.described(_gathered(solver.sweep.runner, held, rtol), entries)


class Forms(Part[np.ndarray]):
    def __init__(self, problem: Problem, options: Options, rows: Any) -> None:
        super().__init__(problem, options)
        self.columns, _ = columns_for(problem, rows, "C", as_rows=True)
        self.count, self.gain = self.columns.shape[1], 30 / math.sqrt(self.rtol)

    @property
    def need(self) -> Need:
        return Need(Work(self.count, self.gain, self.problem.runner.threads))

    def answer(self, route: Route) -> Answer[np.ndarray]:
        if isinstance(route, Halves):
            held = route.halve(*blocks_of(self.columns, route.spans(self.count)), _by_halves)
            return _gathered(self.problem.runner, held, self.rtol)
        if isinstance(route, Solves):
            return solved_forms(route.solver(math.sqrt(self.problem.n) / self.gain), self.columns, self.rtol)
        return Answer(np.zeros(self.count))
