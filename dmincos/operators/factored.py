"""A with the inverse of its Cholesky factorisation as M. Each round of a program is then a single step."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np

from dmincos.factors.base import Analysis, Factor, NotPositive
from dmincos.factors.dense import DenseFactor
from dmincos.kernels.arrays import identity_columns
from dmincos.operators.base import Operator
from dmincos.operators.system import System
from dmincos.steps import ColumnSums, Program


class FactorSystem(System):
    """Either `factor` exists, or `failure` says at which pivot the factoring stopped."""

    factor: Factor
    analysis: Analysis
    failure: NotPositive | None = None
    is_from_rows = False  # the factor was taken from B, and may be good where BᵀB is singular to working precision

    @abstractmethod
    def boosted(self, boost: np.ndarray) -> FactorSystem:
        """The same A, with the factor of A + diag(boost)."""

    def formed_trace(self) -> float:
        """That of S⁻¹·M·S⁻¹, which is at least its norm; or infinity, unless M has been formed."""
        return math.inf

    def precondition(self, block: np.ndarray) -> np.ndarray:
        return self.factor.solve(block)

    def solve(self, program: Program, block: np.ndarray) -> np.ndarray:
        return self.corrected(program, block, self.precondition(block))

    def corrected(self, program: Program, block: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Run the rounds after the first on x = M·block, in place."""
        for stage in program[1:]:
            x += stage.steps[0].length * self.precondition(self.matrix.residual(block, x, 2 * stage.precise))
        return x


class LocalFactorSystem(FactorSystem):
    """`symmetric` is the symmetric part of A, which is what is factored. `make` factors it, or restores its factor."""

    def __init__(
        self, matrix: Operator, symmetric: Any, analysis: Analysis, threads: int, make: Callable[[], Factor]
    ) -> None:
        super().__init__(matrix)
        self.symmetric, self.analysis, self.threads = symmetric, analysis, threads
        try:
            self.factor = make()
        except NotPositive as failure:
            self.failure = failure.with_traceback(None)

    def boosted(self, boost: np.ndarray) -> Self:
        make = partial(self.analysis.factor, self.symmetric, boost, self.threads)
        return type(self)(self.matrix, self.symmetric, self.analysis, self.threads, make)


class DenseFactorSystem(LocalFactorSystem):
    factor: DenseFactor

    def formed_trace(self) -> float:
        if self.factor.inverse is None:
            return math.inf
        return float(np.einsum("i,i", abs(self.factor.inverse.diagonal()), self.matrix.s**-2))  # it may overflow

    def invert_columns(self, program: Program, columns: slice, keep: bool) -> tuple[np.ndarray | None, ColumnSums]:
        x = self.factor.columns(columns)
        if len(program) > 1:
            x = self.corrected(program, identity_columns(self.n, columns), x.copy(order="F"))
        return x if keep else None, self.measure(x, columns)
