"""A Cholesky factorisation for the caller to keep."""

from __future__ import annotations

import dataclasses
import math
import time
from typing import Any

import numpy as np
import scipy.sparse as sp

from dmincos.errors import ConvergenceError, format_bytes
from dmincos.graphs import identity
from dmincos.operators.base import ROUNDOFF
from dmincos.routes.choosing import sweep_route
from dmincos.routes.costs import Work
from dmincos.routes.options import Options
from dmincos.routes.problem import Posed, Problem
from dmincos.routes.results import Judged
from dmincos.routes.selecting import deviation
from dmincos.routes.solving import Solver

_EXPECTED_COLUMNS = 1000  # how much use a factorisation is taken to get, when its ordering is chosen


class Factorization(Judged, Posed):
    """Stands in for its matrix in any call, which then skips the factoring. It holds its own copy of the matrix.

    Attributes
    ----------
    logdet : float
        The natural logarithm of the determinant.
    error_bound : float
        A probable bound on the absolute error of `logdet`.
    """

    status, cause, factored = "converged", "", True

    def __init__(self, problem: Problem, error_bound: float, seconds: float) -> None:
        assert problem.factored
        super().__init__(problem)
        self.shape, self.gram = (problem.n, problem.n), problem.gram
        self.logdet, self.error_bound, self.seconds = problem.factored.factor.logdet, error_bound, seconds
        self._nonzeros, self._ordering = problem.factored.factor.nonzeros, problem.factored.recipe.ordering

    def _summary(self) -> dict[str, str]:
        return {
            "matrix": f"{'BᵀB' if self.gram else 'A'}, of order {self.shape[0]}, factored in {self.seconds:.3g} s",
            "factor": f"{self._nonzeros} numbers, {format_bytes(8 * self._nonzeros)}; ordering: {self._ordering}",
            "logdet": f"{self.logdet:.16g}",
            "error bound": f"{self.error_bound:.2e}, absolute",
        }


def _own_copy(source: Any) -> Any:
    return (
        source.copy(order="K") if isinstance(source, np.ndarray) else source.copy() if sp.issparse(source) else source
    )


def factorized(problem: Problem, options: Options) -> Factorization:
    started, runner = time.perf_counter(), problem.runner
    if not problem.factored:
        problem.source = _own_copy(problem.source)
    work = Work(min(problem.n, _EXPECTED_COLUMNS), 1, runner.threads)
    solver = Solver.on(problem, sweep_route(problem, dataclasses.replace(options, factor=True), work))
    if not math.isfinite(solver.norm):
        status, cause = solver.verdict(math.inf)
        raise ConvergenceError(status, None, cause)
    system = problem.factored = runner.call_on(solver.route.system, identity)
    problem.solving = solver.plan, solver.norm
    # log det A − log det M⁻¹ = log det(I − D), whose eigenvalues sum to at most √n·δ in size.
    delta = deviation(system, problem.exact_product, options.seed, 8)
    summing = 64 * ROUNDOFF * float(abs(np.log(system.matrix.diagonal)).sum() + abs(system.factor.logdet) + problem.n)
    bound = math.sqrt(problem.n) * delta / (1 - delta) + summing if delta < 1 else math.inf
    return Factorization(problem, bound, time.perf_counter() - started)
