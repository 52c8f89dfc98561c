"""A with a preconditioner M, as the tasks of a solver hold it. Each solver has a subclass with its kind of M."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Self

import numpy as np

from dmincos.factors.base import Analysis, Factor, NotPositive
from dmincos.kernels import arrays
from dmincos.operators.base import Operator, bytes_in
from dmincos.steps import ColumnSums, Program, SolveSums


class System(ABC):
    """Runs programs in whole-array arithmetic. Subclasses may do the same in compiled kernels."""

    uses_blas = True
    can_fuse = False  # one kernel applies M and measures the outcome

    def __init__(self, matrix: Operator) -> None:
        self.matrix, self.n = matrix, matrix.n

    @abstractmethod
    def precondition(self, block: np.ndarray) -> np.ndarray:
        """M·block."""

    def with_threads(self, threads: int | None) -> Self:
        """The same system, for one task that may use so many threads; or, with None, as it is kept between tasks."""
        return self

    def with_narrow_panels(self) -> Self:
        """The same system, whose sweeps need less scratch space and more time, if it has that choice."""
        return self

    def multiply(self, block: np.ndarray) -> np.ndarray:
        return self.matrix.multiply(block)

    def solve(self, program: Program, block: np.ndarray) -> np.ndarray:
        """The program's approximation of A⁻¹·block."""
        with np.errstate(all="ignore"):
            return arrays.run_program(self.multiply, self.precondition, program, block)

    def applied(self, program: Program, block: np.ndarray) -> np.ndarray:
        """What `solve` gives, for columns of any magnitude."""
        size = arrays.column_sizes(self.matrix.s, block)
        return self.solve(program, block / size) * size

    def invert_columns(self, program: Program, columns: slice, *, keep: bool) -> tuple[np.ndarray | None, ColumnSums]:
        """Those columns of the program's inverse, if `keep`, and their measurements."""
        x = self.solve(program, arrays.identity_columns(self.n, columns))
        return x if keep else None, self.measure(x, columns)

    def fused_solve(self, block: np.ndarray) -> tuple[np.ndarray, SolveSums] | None:
        """M·block and its measurements, if this system `can_fuse` them and the numbers suit it."""
        return None

    def fused_probes(self, probes: np.ndarray) -> SolveSums:
        """The measurements of `fused_solve`, but for `xx`, for S⁻¹ times a panel of probes."""
        raise NotImplementedError

    def measure(self, x: np.ndarray, columns: slice) -> ColumnSums:
        s = self.matrix.s
        with np.errstate(all="ignore"):
            return arrays.column_sums(x, self.multiply(x), columns.start, s, 1 / self.matrix.s_range[1])

    def __sizeof__(self) -> int:
        """Lets dask see what a transfer costs."""
        return bytes_in(tuple(vars(self).values()))


class FactorSystem(System):
    """A with the inverse of a Cholesky factorisation as M, so that each round of a program is a single step.

    Either `factor` exists, or `failure` says at which pivot the factoring stopped.
    """

    factor: Factor
    analysis: Analysis
    failure: NotPositive | None = None
    is_from_rows = False  # the factor was taken from B, and may be good where BᵀB is singular to working precision

    @abstractmethod
    def with_diagonal_shift(self, shift: np.ndarray) -> FactorSystem:
        """The same A, with the factor of A + diag(shift)."""

    def formed_trace(self) -> float:
        """The trace of S⁻¹·M·S⁻¹, which is at least its norm; or infinity, unless M has been formed."""
        return math.inf

    def precondition(self, block: np.ndarray) -> np.ndarray:
        return self.factor.solve(block)

    def solve(self, program: Program, block: np.ndarray) -> np.ndarray:
        return self.refined(program, block, self.precondition(block))

    def refined(self, program: Program, block: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Iterative refinement of x = M·block, in place, by the program's rounds after the first."""
        for stage in program[1:]:
            x += stage.steps[0].length * self.precondition(self.matrix.residual(block, x, 2 * stage.precise))
        return x


class CertifiedSystem(System):
    """A with an M that has an error bound of its own, so that its answers need no small residual."""

    @abstractmethod
    def solutions(self, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """x = M·block, and a bound on each column's ‖S⁻¹(x − A⁻¹v)‖."""

    @abstractmethod
    def forms(self, block: np.ndarray) -> tuple[np.ndarray, float]:
        """Each column's vᵀM·v, and a bound on their relative errors."""
