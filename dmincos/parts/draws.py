"""Gaussian draws whose covariance is the inverse."""

from __future__ import annotations

from typing import Any

import numpy as np

from dmincos import progress
from dmincos.errors import InputError, require_integer
from dmincos.operators.validation import is_dask, to_dense
from dmincos.parts.base import Part
from dmincos.planners.costs import Work
from dmincos.problem.labels import Axis
from dmincos.problem.matrix import Problem
from dmincos.problem.options import Options
from dmincos.problem.requests import columns_for
from dmincos.routes.answers import Answer
from dmincos.routes.base import Roots, Route
from dmincos.routes.choosing import Need


class Draws(Part[Any]):
    """Its answer is first the root, so that nothing is drawn until that is good enough."""

    def __init__(self, problem: Problem, options: Options, size: int | None, mean: Any, is_seeded: bool) -> None:
        super().__init__(problem, options)
        if options.factor is False:
            raise InputError("the steps cannot make draws, which need a Cholesky factor; leave out factor=False")
        if size is not None:
            require_integer("size", size, 1)
        self.is_vector, self.count, n = size is None, int(size or 1), problem.n
        self.entropy = options.seed if is_seeded else int(np.random.default_rng().integers(2**63))
        self.mean = None if mean is None else self._checked_mean(mean)
        if n * self.count > 10**7:
            advice = "Draw fewer at a time, from a factorisation"
            problem.runner.require_memory(f"the {n} × {self.count} draws need", 16 * n * self.count, advice)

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
        return Need(Work.for_keeping(self.problem.n, self.problem.runner.threads), Roots)

    def answer(self, route: Route) -> Answer[Any]:
        return route.root(self.rtol) if isinstance(route, Roots) else Answer(None)

    def completed(self, answer: Answer[Any]) -> Answer[Any]:
        if not (root := answer.value) or (self.options.check and not answer.meets(self.rtol)):
            x = np.broadcast_to(np.nan, (self.problem.n, self.count))
        else:
            spans = root.sweep.spans_for(self.count, self.options.chunks)
            with progress.stage(self.options.progress, "draws", len(spans)) as tick:
                x = root.drawn(spans, self.entropy, tick)
            if self.mean is not None:
                with np.errstate(over="ignore"):
                    x += self.mean
                answer.numbers = x.min(), x.max()
        answer.value = x[:, 0] if self.is_vector else x
        return answer
