"""The iteration of conjugate gradients: compiled for a sparse matrix with Jacobi's M, and else on whole arrays."""

from __future__ import annotations

import math
from functools import partial
from typing import Any, Self

import numpy as np

from dmincos import interrupts
from dmincos.caching import shallow_copy
from dmincos.kernels.arrays import column_sizes, squares
from dmincos.kernels.dense.addresses import LANES
from dmincos.kernels.panels import lanes_of
from dmincos.kernels.stepping import gradients
from dmincos.kernels.stepping.gradients import CURVATURE, RESIDUAL, WEIGHTED, Panels
from dmincos.kernels.teams import run_as_team
from dmincos.operators.base import Operator
from dmincos.operators.preconditioned import System
from dmincos.problem.preconditioner import GivenPreconditioner
from dmincos.steps import Program

_PART = 30_000  # rows that a thread takes at a time. The parts do not depend on the threads, so neither do the sums
_MOST_PARTS = 64


class ArraySystem(System):
    """Any A, with the caller's M or else Jacobi's."""

    batch = 1  # steps between looks at the residual
    is_compiled = False  # only then can it run in float32
    gain: float  # the relative residual at which a round stops. Set by `for_rounds`
    longest: int  # the most steps of a round. Set by `for_rounds`

    def __init__(self, matrix: Operator, given: GivenPreconditioner | None = None) -> None:
        super().__init__(matrix)
        self.given, self.scale = given, matrix.diagonal**-0.5
        self.unit = float(matrix.diagonal.max())  # that a residual's squares in the caller's units are divided by

    def precondition(self, block: np.ndarray) -> np.ndarray:
        return self.given(block) if self.given else block / self.matrix.diagonal[:, None]

    def start(self, block: np.ndarray, dtype: Any = np.float64) -> ArrayCG | CGState:
        return ArrayCG(self, block)

    def for_rounds(self, gain: float, longest: int) -> Self:
        other = shallow_copy(self)
        other.gain, other.longest = gain, longest
        return other

    def round(self, block: np.ndarray, most_steps: int) -> tuple[np.ndarray, np.ndarray]:
        """A run from zero; and after each step, the norm of each column's residual over the root of `unit`."""
        sizes = column_sizes(self.matrix.s, block)
        cg, last = self.start(block / sizes), min(most_steps, self.longest)
        found = [squares(block / sizes / math.sqrt(self.unit))]
        aims = self.gain**2 * found[0]
        while cg.is_sound and len(found) <= last and not (found[-1] <= aims).all():
            found.extend(cg.advance(min(self.batch, last + 1 - len(found)))[:, WEIGHTED])
        return cg.solution() * sizes, np.sqrt(found)[1:] * sizes

    def solve(self, program: Program, block: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.round(block, self.longest)[0]


class ArrayCG:
    """Conjugate gradients from zero, with the interface of `CGState`."""

    def __init__(self, system: ArraySystem, block: np.ndarray) -> None:
        self.system, self.is_sound = system, True
        self._x, self._r, self._p, self._size = np.zeros(block.shape), block.copy(), np.zeros(block.shape), np.ones(1)

    def advance(self, steps: int) -> np.ndarray:
        system, r, sums = self.system, self._r, np.zeros((steps, 3, self._r.shape[1]))
        for found in sums:
            interrupts.check()
            before, self._size = self._size, np.einsum("ij,ij->j", r, z := system.precondition(r))
            self._p = z + np.divide(self._size, before, out=np.zeros(r.shape[1]), where=before > 0) * self._p
            curvature = np.einsum("ij,ij->j", self._p, image := system.multiply(self._p))
            self.is_sound &= bool(((curvature > 0) | (self._size < 1e-200)).all())
            length = np.divide(self._size, curvature, out=np.zeros(r.shape[1]), where=curvature > 0)
            self._x += length * self._p
            r -= length * image
            found[RESIDUAL], found[WEIGHTED] = squares(r * system.scale[:, None]), squares(r / math.sqrt(system.unit))
        return sums

    def solution(self) -> np.ndarray:
        return self._x.copy()


class GradientSystem(ArraySystem):
    """A large sparse A with Jacobi's M."""

    batch, is_compiled = 4, True
    uses_blas = False
    threads = 1  # unless a task has been given more

    def __init__(self, matrix: Operator) -> None:
        super().__init__(matrix)
        self.weights = np.pad(matrix.diagonal / self.unit, (0, -self.n % LANES))

    def with_threads(self, threads: int | None) -> Self:
        other = shallow_copy(self)
        other.threads = threads or 1
        return other

    def start(self, block: np.ndarray, dtype: Any = np.float64) -> CGState:
        return CGState(self, block, dtype)

    def scaled(self, dtype: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The CSR arrays of the matrix, scaled to a unit diagonal and without it."""
        given = self.matrix.entries()
        size, kind = given.nnz - self.n, given.indices.dtype
        made = np.empty(self.n + 1, kind), np.empty(size, kind), np.empty(size, dtype)
        gradients.scale_off_diagonal((given.indptr, given.indices, given.data), self.scale, made)
        return made


def system_for(matrix: Operator, given: GivenPreconditioner | None) -> ArraySystem:
    return GradientSystem(matrix) if matrix.is_compiled and not given else ArraySystem(matrix, given)


class CGState:
    """Conjugate gradients from zero, for up to LANES columns that have about unit size without units."""

    def __init__(self, system: GradientSystem, block: np.ndarray, dtype: Any = np.float64) -> None:
        (n, self.count), self.system, self.matrix = block.shape, system, system.scaled(dtype)
        shape = len(system.weights), 1 if self.count == 1 else LANES
        self.panels = _, r, p, _ = Panels(*(np.empty(math.prod(shape), dtype).reshape(shape) for _ in Panels._fields))
        self.panels.x[:] = self.panels.q[n:] = r[:] = 0
        np.multiply(block, system.scale[:, None], out=r[:n, : self.count], casting="same_kind")
        p[:] = r
        self._last = np.zeros((3, min(1 + n // _PART, _MOST_PARTS), LANES))
        self._last[RESIDUAL, 0, : shape[1]] = np.einsum("ij,ij->j", r, r, dtype=np.float64)
        self.is_sound = True  # A has shown itself positive in every direction so far

    def advance(self, steps: int) -> np.ndarray:
        """Take so many steps, and return the sums of each new residual, by kind and column."""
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
