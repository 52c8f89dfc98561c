"""Least squares with standard errors: an approximate inverse of BᵀB, used for iterative refinement."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import dask.array as da
import numpy as np

from dmincos import progress
from dmincos.errors import InputError
from dmincos.operators import validation
from dmincos.operators.validation import to_dense
from dmincos.routes.diagonal import diagonal_of
from dmincos.routes.inverting import invert
from dmincos.routes.options import Options, parse_options
from dmincos.routes.planning import StepPlanner
from dmincos.routes.problem import Problem
from dmincos.routes.results import Judged
from dmincos.runners.base import Runner
from dmincos.schedules import design

OPTIONS = ("method", "rtol", "scaling", "factor", "maxiter", "seed", "chunks", "progress", "check")

_CONTRACTION = 1e-3  # of the error, by each refinement
_MOST_REFINEMENTS = 40


@dataclass(frozen=True, eq=False, repr=False)
class LeastSquaresResult(Judged):
    """A least-squares fit. With k right-hand sides, `x` and `stderr` are n × k, and `residual_norm` has k entries.

    Attributes
    ----------
    residual_norm : float or ndarray
        ‖√W·(y − B·x)‖, without the ridge term.
    degrees_of_freedom : int
        The rows of positive weight, less n.
    """

    x: np.ndarray
    residual_norm: Any
    degrees_of_freedom: int
    status: str
    _gram: Any
    _options: Options
    cause: str = ""

    def _sigma(self) -> Any:
        if self.degrees_of_freedom < 1:
            raise InputError("the noise cannot be estimated: B needs more rows of positive weight than columns")
        return self.residual_norm / math.sqrt(self.degrees_of_freedom)

    @cached_property
    def stderr(self) -> np.ndarray:
        """The square roots of the covariance's diagonal, computed on first use."""
        sigma = self._sigma()
        return np.multiply.outer(np.sqrt(diagonal_of(Problem.of(self._gram, True), self._options).diagonal), sigma)

    def covariance(self) -> da.Array:
        """σ²·(BᵀWB + damp²·I)⁻¹ with σ² = residual_norm² / degrees_of_freedom: n × n, or k × n × n."""
        sigma = np.asarray(self._sigma())
        s = self._gram.s
        x = invert(Problem.of(self._gram.equilibrated(), True), self._options).X
        return x * (sigma[..., None, None] * s[:, None]) * (sigma[..., None, None] * s)

    def _summary(self) -> dict[str, str]:
        return {
            "status": self.status,
            "x": np.array2string(self.x.T, precision=6, threshold=6, max_line_width=200).replace("\n", ""),
            "residual norm": np.array2string(np.asarray(self.residual_norm), precision=6, threshold=6),
            "freedom": f"{self.degrees_of_freedom} degrees",
        }


def fit(B: Any, y: Any, weights: Any, damp: float, options: dict[str, Any]) -> LeastSquaresResult:
    tall = validation.as_matrix(B, gram=True, may_be_wide=damp > 0)
    m, n = tall.shape
    parsed = parse_options(options, n, OPTIONS)
    observed = _column_data(y, "y", m)
    root_weights = None if weights is None else _root_weights(weights, m)
    tall = design.weighted(tall, root_weights)
    problem = Problem(tall, True)
    gram, runner = problem.operator.shifted(damp**2) if damp else problem.operator, problem.runner

    columns = observed.reshape(m, -1) * (1 if root_weights is None else root_weights[:, None])
    sizes = abs(columns).max(axis=0)
    sizes[sizes == 0] = 1
    x, squares, status = _refined(tall, columns / sizes, gram, damp**2, parsed, runner)
    x, norms = x * sizes, np.sqrt(squares) * sizes
    freedom = (m if root_weights is None else int(np.count_nonzero(root_weights))) - n
    solution, norm = (x[:, 0], float(norms[0])) if observed.ndim == 1 else (x, norms)
    later = dataclasses.replace(parsed, check=True)  # a bare array could not say that it missed its tolerance
    result = LeastSquaresResult(solution, norm, freedom, problem.named(status), gram, later)
    return result._checked(parsed.check)


def _column_data(values: Any, name: str, rows: int) -> np.ndarray:
    values = validation.as_array(values, name)
    if len(values.shape) not in (1, 2) or values.shape[0] != rows or 0 in values.shape:
        raise InputError(f"{name} must have one row for each of B's {rows}, but its shape is {values.shape}")
    return to_dense(validation.as_float(values.compute() if validation.is_dask(values) else values, name))


def _root_weights(weights: Any, rows: int) -> np.ndarray:
    weights = _column_data(weights, "weights", rows)
    if weights.size != rows or weights.min() < 0:
        raise InputError("weights must be a single column of numbers that are not negative")
    return np.sqrt(weights.ravel())


def _refined(
    tall: Any, y: np.ndarray, gram: Any, ridge: float, options: Options, runner: Runner
) -> tuple[np.ndarray, np.ndarray, str]:
    """The solution, its squared residual norms, and the status."""
    operator, s = gram.equilibrated().system(options.scaling), gram.s[:, None]
    # Planning on random probes, not on Bᵀy, is what exposes a rank deficiency.
    with progress.stage(options.progress, "planning") as tick:
        plan = StepPlanner(operator, options.method, options.seed, options.maxiter, tick, False).plan(_CONTRACTION)
    x = np.zeros((operator.n, y.shape[1]))
    gradient, squares = design.misfit(tall, y, x, runner.compute)
    floor, change = np.sqrt(squares) + np.finfo(float).tiny, math.inf
    for _ in range(0 if plan.is_hopeless else _MOST_REFINEMENTS):
        correction = operator.solve(plan.program, s * (gradient - ridge * x))
        previous = change
        change = (np.linalg.norm(correction, axis=0) / np.maximum(np.linalg.norm(x / s, axis=0), floor)).max()
        if not change < previous:
            break
        x = x + s * correction
        gradient, squares = design.misfit(tall, y, x, runner.compute)
        if change < 1e-14 or (change > previous / 2 and previous < 1e-3):
            break
    # A small correction proves little unless the program is known to be close to an inverse.
    is_close = not plan.status or min(entry.residual for entry in plan.history) < 0.5
    converged = is_close and not plan.is_hopeless and change <= options.goal.residual
    return x, squares, "converged" if converged else plan.status or "stalled"
