"""A root of the inverse on the subspace, from one of G⁻¹. It has a further row for each release."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dmincos.solvers.constrained.low_rank import LowRank
from dmincos.solvers.constrained.packing import precise_times
from dmincos.solvers.roots import Correlate, Root, RootSolves


class _Stage(NamedTuple):
    """A run of constraints and the releases that follow it: their columns of F, and the constraints' rows and root."""

    f: Any
    rows: sp.csr_array
    root: Any

    @property
    def constraints(self) -> int:
        return self.rows.shape[0]


class _Conditioning(NamedTuple):
    """The linear map from draws with covariance G⁻¹, and more normal numbers, to draws on the subspace."""

    stages: list[_Stage]
    s: np.ndarray  # as a column
    fixed: np.ndarray

    @classmethod
    def of(cls, low_rank: LowRank) -> _Conditioning:
        f, r, u, signs = low_rank.unpacked
        stages = []
        for first, stop in pairwise([0, *np.flatnonzero(np.diff(signs) > 0) + 1, len(signs)]):  # where + follows −
            own = slice(first, first + np.count_nonzero(signs[first:stop] > 0))
            stages.append(_Stage(f[:, first:stop], u[own], r[own, own]))
        if low_rank.has_border:  # the pins come last in F, but must act first
            stages.insert(0, stages.pop())
        return cls(stages, low_rank.s[:, None], low_rank.subspace.fixed)

    def draws(self, correlate: Callable[[np.ndarray], np.ndarray], normals: np.ndarray) -> np.ndarray:
        x, normals = correlate(normals[: len(self.s)]) / self.s, normals[len(self.s) :]
        for stage in self.stages:
            (f, rows, root), (own, normals) = stage, np.split(normals, [stage.f.shape[1] - stage.constraints])
            x -= f @ np.vstack([root.T @ (rows @ x), -own])
            left = precise_times(rows, x).rounded()  # that step's rounding, which a plain sum would bury in its own
            x -= f @ np.vstack([root.T @ left, np.zeros(own.shape)])
        x[self.fixed] = 0
        return self.s * x

    def transposed(self, solve_lower: Callable[[np.ndarray], np.ndarray], block: np.ndarray) -> np.ndarray:
        (v := self.s * block)[self.fixed], further = 0, list[np.ndarray]()
        for stage in reversed(self.stages):
            sums = stage.f.T @ v
            v -= stage.rows.T @ (stage.root @ sums[: stage.constraints])
            further.insert(0, sums[stage.constraints :])
        return np.vstack([solve_lower(v / self.s), *further])


def _correlated(conditioning: _Conditioning, correlate: Correlate, system: Any, normals: np.ndarray) -> np.ndarray:
    return conditioning.draws(partial(correlate, system), normals)


class _RootSolves(NamedTuple):
    conditioning: _Conditioning
    of_grounded: Callable[[Any], RootSolves]
    system: Any

    def solve_lower(self, block: np.ndarray) -> np.ndarray:
        return self.conditioning.transposed(self.of_grounded(self.system).solve_lower, block)

    def solve_upper(self, block: np.ndarray) -> np.ndarray:
        return self.conditioning.draws(self.of_grounded(self.system).solve_upper, block)


def constrained_root(low_rank: LowRank, grounded: Root) -> Root:
    conditioning = _Conditioning.of(low_rank)
    solves = partial(_RootSolves, conditioning, grounded.solves) if grounded.solves else None
    correlate = partial(_correlated, conditioning, grounded.correlate)
    return Root(grounded.sweep, correlate, extra=low_rank.extra, solves=solves)
