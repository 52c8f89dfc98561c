"""Gaussian draws whose covariance is the inverse."""

from __future__ import annotations

from typing import Any

import numpy as np

from dmincos.context import Context
from dmincos.errors import InputError, require_integer
from dmincos.operators.validation import is_dask, to_dense
from dmincos.problem.labels import Axis
from dmincos.problem.posed import Problem
from dmincos.problem.requests import columns_for
from dmincos.queries.base import SURELY_FITS, Query
from dmincos.solvers.answers import Answer
from dmincos.solvers.states import Roots, State
from dmincos.solvers.work import Estimable, Need, Work


class Draws(Query[Any]):
    """Its answer is first the root, so that nothing is drawn until that is good enough."""

    def __init__(self, problem: Problem, context: Context, size: int | None, mean: Any, *, is_seeded: bool) -> None:
        super().__init__(problem, context)
        if size is not None:
            require_integer("size", size, 1)
        self.is_vector, self.count, n = size is None, int(size or 1), problem.n
        self.entropy = self.options.seed if is_seeded else int(np.random.default_rng().integers(2**63))
        self.mean = None if mean is None else self._checked_mean(mean)
        if n * self.count > SURELY_FITS:
            advice = "Draw fewer at a time, from a factorisation"
            context.runner.require_memory(f"the {n} × {self.count} draws need", 16 * n * self.count, advice)

    def _checked_mean(self, mean: Any) -> np.ndarray:
        is_number = isinstance(mean, (int, float, np.number))
        columns, _ = columns_for(self.problem, np.full(self.problem.n, mean) if is_number else mean, "mean")
        if columns.shape[1] not in (1, self.count):
            raise InputError(f"mean must be a vector, or have a column for each draw, but its shape is {columns.shape}")
        return to_dense(columns.compute() if is_dask(columns) else columns)

    @property
    def axes(self) -> tuple[Axis, Axis]:
        return self.problem.labels.shown, Axis("x")

    @property
    def need(self) -> Need:
        work = Work.for_keeping(self.problem.n, self.context.runner, self.count)
        return Need(work, (Roots,), factor=self.options.factor is not False, estimable=Estimable(draws=self.count))

    def answer(self, state: State) -> Answer[Any]:
        return state.root(self.rtol, self.context) if isinstance(state, Roots) else Answer(None)

    def completed(self, answer: Answer[Any]) -> Answer[Any]:
        if not (root := answer.value) or (self.options.check and not answer.meets(self.rtol)):
            x = np.broadcast_to(np.nan, (self.problem.n, self.count))
        else:
            spans = root.sweep.spans_for(self.count, self.options.width(self.problem.n))
            with self.context.stage("draws", len(spans)) as tick:
                x = root.drawn(spans, self.entropy, tick)
            if self.mean is not None:
                with np.errstate(over="ignore"):
                    x += self.mean
                answer.numbers = x.min(), x.max()
        answer.value = x[:, 0] if self.is_vector else x
        return answer
