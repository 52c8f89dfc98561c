"""What a factorisation's `root` is."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from dmincos.context import Context
from dmincos.errors import ConvergenceError
from dmincos.memory_limits import within_memory
from dmincos.operators import validation
from dmincos.options import Options
from dmincos.problem.posed import DataSensitivity, Problem
from dmincos.queries.factors import RootProducts
from dmincos.results.finish import value_of
from dmincos.solvers.diagnosis import limit_of_updates
from dmincos.solvers.states import State


class RootOperator(LinearOperator):
    """K, with KᵀK = A⁻¹. Each product is a call of its own, on whichever scheduler is then current."""

    def __init__(self, problem: Problem, state: State | None) -> None:
        try:
            root = value_of(RootProducts(problem, Context.current(Options.parse())), state)
        except ConvergenceError as error:  # whose advice may be another rtol, and there is none to pass here
            cause = (
                "the matrix is too ill-conditioned for a root that is right to 1e-6. For draws, sample takes an rtol"
            )
            raise ConvergenceError(error.status, None, limit_of_updates(problem) or cause) from None
        super().__init__(np.float64, (problem.n + root.extra, problem.n))
        # That has given any warning about the data, which each product need not repeat.
        self._problem = problem._replace(sensitivity=DataSensitivity())
        self._state = state

    @within_memory
    def _times(self, columns: Any, *, is_transposed: bool) -> np.ndarray:
        columns = columns if sp.issparse(columns) else np.asarray(columns)
        validation.require_real("the vector", columns.dtype)
        if not columns.shape[1]:
            return np.empty((self.shape[is_transposed], 0))
        context, columns = Context.current(Options.parse()), validation.as_float(columns, "the vector")
        return value_of(RootProducts(self._problem, context, columns, is_transposed=is_transposed), self._state)

    def _matmat(self, columns: Any) -> np.ndarray:
        return self._times(columns, is_transposed=False)

    def _rmatmat(self, columns: Any) -> np.ndarray:
        return self._times(columns, is_transposed=True)

    def _rmatvec(self, vector: np.ndarray) -> np.ndarray:
        return self._rmatmat(vector.reshape(-1, 1))
