"""A sparse matrix with Jacobi's M, for a few columns that choose their own steps."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np

from dmincos import interrupts
from dmincos.kernels.dense.addresses import LANES
from dmincos.kernels.memory import uncleared
from dmincos.kernels.panels import lanes_of
from dmincos.kernels.stepping import gradients
from dmincos.kernels.stepping.gradients import CURVATURE, RESIDUAL, Panels
from dmincos.kernels.teams import run_as_team
from dmincos.operators.base import Operator
from dmincos.operators.system import System

_PART = 30_000  # rows
_MOST_PARTS = 64


class GradientSystem(System):
    uses_blas = False

    def __init__(self, matrix: Operator, threads: int) -> None:
        super().__init__(matrix)
        self.threads, self.scale = threads, matrix.diagonal**-0.5
        self.unit = float(matrix.diagonal.max())  # `weights` take a residual's squares to the caller's units, over this
        self.weights = np.pad(matrix.diagonal / self.unit, (0, -self.n % LANES))

    def precondition(self, block: np.ndarray) -> np.ndarray:
        return block / self.matrix.diagonal[:, None]

    def scaled(self, dtype: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        given = self.matrix.entries()
        size, kind = given.nnz - self.n, given.indices.dtype
        made = np.empty(self.n + 1, kind), uncleared(size, kind), uncleared(size, dtype)
        gradients.scale_off_diagonal((given.indptr, given.indices, given.data), self.scale, made)
        return made


class Descent:
    """Conjugate gradients from zero, for up to LANES columns that have about unit size without units."""

    def __init__(self, system: GradientSystem, block: np.ndarray, dtype: Any = np.float64) -> None:
        (n, self.count), self.system, self.matrix = block.shape, system, system.scaled(dtype)
        shape = len(system.weights), 1 if self.count == 1 else LANES
        self.panels = _, r, p, _ = Panels(*(uncleared(math.prod(shape), dtype).reshape(shape) for _ in Panels._fields))
        self.panels.x[:] = self.panels.q[n:] = r[:] = 0
        np.multiply(block, system.scale[:, None], out=r[:n, : self.count], casting="same_kind")
        p[:] = r
        self._last = np.zeros((3, min(1 + n // _PART, _MOST_PARTS), LANES))
        self._last[RESIDUAL, 0, : shape[1]] = np.einsum("ij,ij->j", r, r, dtype=np.float64)
        self.is_sound = True  # A has shown itself positive in every direction so far

    def advance(self, steps: int) -> np.ndarray:
        """Returns the sums of each new residual, by kind and column."""
        interrupts.check()
        sums, parts, lanes = (
            np.zeros((steps + 1, *self._last.shape)),
            self._last.shape[1],
            lanes_of(self.panels.x.shape[1]),
        )
        sums[0], arguments = (
            self._last,
            (lanes, self.matrix, self.system.weights, self.panels, sums, np.empty((parts, LANES))),
        )
        run_as_team(min(self.system.threads, parts), partial(gradients.take_steps, *arguments))
        self._last, totals = sums[-1], sums.reshape(steps + 1, 3, -1, len(lanes)).sum(axis=2)[:, :, : self.count]
        self.is_sound &= bool(((totals[:-1, CURVATURE] > 0) | (totals[:-1, RESIDUAL] < 1e-200)).all())
        return totals[1:]

    def solution(self) -> np.ndarray:
        return self.panels.x[: self.system.n, : self.count] * self.system.scale[:, None]
