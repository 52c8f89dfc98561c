"""A with a Cholesky factor that one process holds whole."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np

from dmincos.caching import shallow_copy
from dmincos.factors.base import Analysis, Factor, NotPositive
from dmincos.factors.dense import DenseFactor
from dmincos.kernels.arrays import identity_columns
from dmincos.operators.base import Operator
from dmincos.operators.preconditioned import FactorSystem
from dmincos.steps import ColumnSums, Program


class LocalFactorSystem(FactorSystem):
    """A with a factor in this process.

    `symmetric` is the symmetric part of A, which is what is factored. `make` factors it, or restores its factor.
    """

    threads = 1  # unless a task has been given more

    def __init__(self, matrix: Operator, symmetric: Any, analysis: Analysis, make: Callable[[], Factor]) -> None:
        super().__init__(matrix)
        self.symmetric, self.analysis = symmetric, analysis
        try:
            self.factor = make()
        except NotPositive as failure:
            self.failure = failure.with_traceback(None)

    def with_threads(self, threads: int | None) -> Self:
        other = shallow_copy(self)
        if threads:
            other.threads = threads
        if not self.failure:
            other.factor = self.factor.with_threads(threads)
        return other

    def with_diagonal_shift(self, shift: np.ndarray) -> Self:
        make = partial(self.analysis.factor, self.symmetric, shift, self.threads)
        return type(self)(self.matrix, self.symmetric, self.analysis, make).with_threads(self.threads)


class DenseFactorSystem(LocalFactorSystem):
    factor: DenseFactor

    def formed_trace(self) -> float:
        if self.factor.inverse is None:
            return math.inf
        return float(np.einsum("i,i", abs(self.factor.inverse.diagonal()), self.matrix.s**-2))  # it may overflow

    def invert_columns(self, program: Program, columns: slice, *, keep: bool) -> tuple[np.ndarray | None, ColumnSums]:
        x = self.factor.columns(columns)
        if len(program) > 1:
            x = self.refined(program, identity_columns(self.n, columns), x.copy(order="F"))
        return x if keep else None, self.measure(x, columns)
