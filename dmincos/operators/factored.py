"""A with the inverse of its Cholesky factorisation as M. Each round of a program is then a single step."""

from __future__ import annotations

from abc import abstractmethod
from typing import Self

import numpy as np

from dmincos.factors.base import Factor, LocalFactor, NotPositive, Recipe
from dmincos.factors.dense import DenseFactor
from dmincos.kernels.arrays import identity_columns
from dmincos.operators.base import Operator
from dmincos.operators.system import System
from dmincos.steps import ColumnSums, Program


class FactorSystem(System):
    """Either `factor` exists, or `failure` says at which pivot the factoring stopped."""

    factor: Factor
    failure: NotPositive | None = None

    @abstractmethod
    def boosted(self, boost: np.ndarray) -> FactorSystem:
        """The same A, with the factor of A + diag(boost)."""

    def precondition(self, block: np.ndarray) -> np.ndarray:
        return self.factor.solve(block)

    def solve(self, program: Program, block: np.ndarray) -> np.ndarray:
        return self.corrected(program, block, self.precondition(block))

    def corrected(self, program: Program, block: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Run the rounds after the first on x = M·block, in place."""
        for stage in program[1:]:
            x += stage.steps[0].length * self.precondition(block - self.multiply(x))
        return x


class LocalFactorSystem(FactorSystem):
    factor: LocalFactor

    def __init__(self, matrix: Operator, recipe: Recipe, threads: int, boost: np.ndarray | None = None) -> None:
        super().__init__(matrix)
        self.recipe, self.threads = recipe, threads
        try:
            self.factor = recipe.factor(np.zeros(self.n) if boost is None else boost, threads)
        except NotPositive as failure:
            self.failure = failure.with_traceback(None)

    def boosted(self, boost: np.ndarray) -> Self:
        return type(self)(self.matrix, self.recipe, self.threads, boost)


class DenseFactorSystem(LocalFactorSystem):
    factor: DenseFactor

    def invert_columns(self, program: Program, columns: slice, keep: bool) -> tuple[np.ndarray | None, ColumnSums]:
        x = self.factor.columns(columns)
        if len(program) > 1:
            x = self.corrected(program, identity_columns(self.n, columns), x.copy(order="F"))
        return x if keep else None, self.measure(x, columns)
