"""K times the columns of B and y, where KᵀK is the inverse of the errors' covariance."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from dmincos.context import Context
from dmincos.operators.design import Distortion
from dmincos.operators.validation import to_dense
from dmincos.problem.posed import Problem
from dmincos.queries.base import SURELY_FITS, Query
from dmincos.solvers.answers import Answer
from dmincos.solvers.states import Roots, State
from dmincos.solvers.sweep import blocks_of
from dmincos.solvers.work import Need, Work

_SAMPLED = 32  # columns
_SPARSE_BYTES = 48  # for a nonzero: in its block, in the whole design, and in the copies that BᵀB is formed from
_AIM = 1e-4  # of `rtol`: B's own condition will magnify what is left


class Whitening(Query[Any]):
    """The problem is the covariance's. The answer is first its root, and then the `arrays` with their `Distortion`."""

    def __init__(self, problem: Problem, context: Context, arrays: list[Any]) -> None:
        super().__init__(problem, context)
        self.arrays, self.count = arrays, sum(each.shape[1] for each in arrays)
        if not sp.issparse(arrays[0]):
            self._require_room(16 * problem.n * self.count)

    def _require_room(self, size: float) -> None:
        what = f"the {self.problem.n} × {self.count} design, once its errors are made independent, needs"
        self.context.runner.require_memory(what, size, "Use fewer columns, or weights if the errors allow")

    def _require_room_for_fill(self, root: Any, tall: Any) -> None:
        """Refuse a sparse design that would fill in beyond memory, as a sample of its columns shows."""
        if (entries := tall.shape[0] * tall.shape[1]) > SURELY_FITS and tall.shape[1] > 4 * _SAMPLED:
            sample = sp.csc_array(tall[:, np.linspace(0, tall.shape[1] - 1, _SAMPLED).astype(int)])
            ((white, _),) = root.whitened([(sample, None)], {}, None)
            self._require_room(
                entries * (_SPARSE_BYTES * white.nnz / tall.shape[0] / _SAMPLED if sp.issparse(white) else 16)
            )

    @property
    def need(self) -> Need:
        return Need(
            Work(3 * self.count, 1, self.context.runner.threads), (Roots,), factor=True, takes_constraints=False
        )

    def answer(self, state: State) -> Answer[Any]:
        return state.root(_AIM * self.rtol, self.context) if isinstance(state, Roots) else Answer(None)

    def completed(self, answer: Answer[Any]) -> Answer[Any]:
        if (root := answer.value) and answer.bound < 0.5:
            if sp.issparse(self.arrays[0]):
                self._require_room_for_fill(root, self.arrays[0])
            found = [self._whitened(root, each) for each in self.arrays]
            distortion = Distortion(math.sqrt(sum(errors for _, errors in found)), answer.bound)
            answer.value, answer.numbers = ([array for array, _ in found], distortion), (distortion,)
            answer.is_accepted = True  # the fit judges the distortion
        return answer

    def _whitened(self, root: Any, columns: Any) -> tuple[Any, float]:
        spans = root.sweep.spans_for(columns.shape[1], None)
        with self.context.stage("whitening", len(spans)) as tick:
            blocks, errors = zip(*root.whitened(*blocks_of(columns, spans), tick))
        if 2 * sum(each.shape[1] for each in blocks if sp.issparse(each)) > columns.shape[1]:
            return sp.hstack(list(map(sp.csc_array, blocks)), format="csr"), sum(errors)
        return np.hstack(list(map(to_dense, blocks))), sum(errors)
