"""The functions of a fixed pattern's values that both frameworks differentiate.

For Z = A⁻¹ and a symmetric direction D: d logdet = ⟨Z, D⟩, d(Z·b) = −Z·D·Z·b, and dZ = −Z·D·Z. On A's pattern the last
map is its own adjoint. So these four functions give each other's derivatives, forwards and in reverse.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from dmincos.autodiff.coordinates import Coordinates
from dmincos.autodiff.differences import derivative, step_along
from dmincos.autodiff.points import Point, RecentPoints
from dmincos.calls.factorize import factorize
from dmincos.calls.posing import pose
from dmincos.context import Context
from dmincos.errors import ConvergenceError, InputError
from dmincos.kernels.arrays import power_of_two
from dmincos.memory_limits import available_memory
from dmincos.operators.base import is_safely_positive
from dmincos.options import Options
from dmincos.problem.matrix import Matrix
from dmincos.problem.posed import DataSensitivity, Problem
from dmincos.problem.template import Template

_MATRICES = 4  # that one density may use, such as a prior's precision and a posterior's
_SHARE_OF_MEMORY = 0.25  # for the factors that are remembered

TOO_MANY_DERIVATIVES = (
    "dmincos has no second derivative of the inverse's entries or diagonal, and so no third of the log-determinant"
)


def _is_in_range(values: np.ndarray) -> bool:
    sizes = abs(values[values != 0])
    return is_safely_positive(sizes.min(initial=1), sizes.max(initial=1))


class Core:
    """Each function takes float64 arrays with the same leading axes, and works on one matrix at a time.

    If it `gives_nan`, that stands for the answer wherever the values, and not the call, are at fault.
    """

    def __init__(self, A: Any, constraints: Any, rtol: float, *, gives_nan: bool) -> None:
        self._options, self._gives_nan = Options.parse(rtol=rtol), gives_nan
        posed, _ = pose(A, Context.current(self._options), gram=False, constraints=constraints)
        self.coordinates, self.n = Coordinates(A), posed.n
        self.constraints = posed.constraints
        if isinstance(self.constraints, str):  # a subspace that moved with the values would have other derivatives
            self.constraints = factorize(A, constraints=self.constraints).constraints
        self._labels, self._template = posed.labels, Template.of(self.coordinates.pattern)
        assert self._template.analysis
        each = self._template.analysis.nbytes + 50 * self.coordinates.pattern.size
        self._most_points = max(int(_SHARE_OF_MEMORY * available_memory() / each), 1)
        self._recent, self._largest_batch = RecentPoints(self._point), 1

    def require_values(self, shape: tuple[int, ...]) -> None:
        if shape != (count := len(self.coordinates.rows),):
            hint = "; for several sets of values, use vmap" if shape[-1:] == (count,) else ""
            raise InputError(
                f"values must be a vector with one number for each of the {count} entries that A stores, in the "
                f"order of model.rows and model.columns, but its shape is {shape}{hint}"
            )

    def require_columns(self, shape: tuple[int, ...]) -> None:
        if len(shape) not in (1, 2) or shape[0] != self.n or 0 in shape:
            raise InputError(
                f"b must be a vector or a matrix with one row for each of the {self.n} unknowns, but its shape is "
                f"{shape}"
            )

    def _point(self, values: np.ndarray) -> Point:
        matrix = Matrix(self.coordinates.matrix(values), gram=False, labels=self._labels, template=self._template)
        # The values were computed, and not rounded for a file, so their precision needs no warning.
        return Point(Problem(matrix, self.constraints, sensitivity=DataSensitivity()), self._options)

    def _each(self, function: Callable[..., Any], shape: tuple[int, ...], values: np.ndarray, *more: Any) -> np.ndarray:
        """``function(point, values, *more)``, of that shape, for each matrix of a batch."""
        found = np.empty(values.shape[:-1] + shape)
        self._largest_batch = max(self._largest_batch, math.prod(values.shape[:-1]))
        capacity = min(_MATRICES * self._largest_batch, self._most_points)
        for index in np.ndindex(values.shape[:-1]) if values.ndim > 1 else [()]:
            try:
                found[index] = function(self._recent.at(values[index], capacity), *(each[index] for each in more))
            except (ConvergenceError, InputError) as error:
                if not self._gives_nan or (isinstance(error, InputError) and _is_in_range(values[index])):
                    raise
                found[index] = np.nan
        return found

    def logdet(self, values: np.ndarray) -> np.ndarray:
        return self._each(Point.logdet, (), values)

    def solve(self, values: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self._each(Point.solve, columns.shape[-2:], values, columns)

    def entries(self, values: np.ndarray) -> np.ndarray:
        """Z at the place of each value."""
        return self._each(self._entries, values.shape[-1:], values)

    def entries_derivative(self, values: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """−Z·D·Z at the place of each value, where `direction` has D's values."""
        return self._each(self._entries_derivative, values.shape[-1:], values, values, direction)

    def _entries(self, point: Point) -> np.ndarray:
        return point.entries(self.coordinates.lower).take(self.coordinates.of_value)

    def _entries_derivative(self, point: Point, values: np.ndarray, direction: np.ndarray) -> np.ndarray | float:
        if not math.isfinite(size := abs(direction).max()):
            return math.nan
        scale = power_of_two(size) / power_of_two(abs(values).max())  # so that no square leaves the range
        direction = direction / scale
        if (step := step_along(point, self.coordinates.matrix(direction))) == math.inf:
            return 0.0
        return scale * derivative(lambda t: self._entries(self._point(values + t * direction)), step)
