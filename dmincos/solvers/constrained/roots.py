"""A root of the inverse on the subspace, from one of G⁻¹. It has a further row for each grounded unknown."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dmincos.solvers.constrained.low_rank import LowRank
from dmincos.solvers.roots import Correlate, Root, RootSolves


def _conditioned(low_rank: LowRank, correlate: Callable[[np.ndarray], np.ndarray], normals: np.ndarray) -> np.ndarray:
    """Draws on the subspace, from those that `correlate` makes with covariance G⁻¹."""
    n, s = len(low_rank.s), low_rank.s[:, None]
    return s * low_rank.conditioned(correlate(normals[:n]) / s, normals[n:])


def _correlated(low_rank: LowRank, correlate: Correlate, system: Any, normals: np.ndarray) -> np.ndarray:
    return _conditioned(low_rank, partial(correlate, system), normals)


class _RootSolves(NamedTuple):
    low_rank: LowRank
    of_grounded: Callable[[Any], RootSolves]
    system: Any

    def solve_lower(self, block: np.ndarray) -> np.ndarray:
        s = self.low_rank.s[:, None]
        x, further = self.low_rank.conditioned_transposed(s * block)
        return np.vstack([self.of_grounded(self.system).solve_lower(x / s), further])

    def solve_upper(self, block: np.ndarray) -> np.ndarray:
        return _conditioned(self.low_rank, self.of_grounded(self.system).solve_upper, block)


def constrained_root(low_rank: LowRank, grounded: Root) -> Root:
    solves = partial(_RootSolves, low_rank, grounded.solves) if grounded.solves else None
    return Root(grounded.sweep, partial(_correlated, low_rank, grounded.correlate), extra=low_rank.extra, solves=solves)
