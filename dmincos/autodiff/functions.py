"""The functions of a fixed pattern's values that both frameworks differentiate.

For Z = A⁻¹ and a symmetric direction D: d logdet = ⟨Z, D⟩, d(Z·b) = −Z·D·Z·b, and dZ = −Z·D·Z. On A's pattern the last
map is its own adjoint. So four functions give each other's derivatives, forwards and in reverse:

logdet(values)
solve(values, columns)
entries(values)
    Z at the place of each value.
entries_derivative(values, direction)
    −Z·D·Z at those places, where `direction` has D's values.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from dmincos.autodiff.coordinates import Coordinates
from dmincos.autodiff.differences import derivative, step_along
from dmincos.autodiff.points import Point, RecentPoints
from dmincos.calls.factorize import factorize
from dmincos.calls.posing import pose
from dmincos.context import Context
from dmincos.errors import ConvergenceError, InputError
from dmincos.memory_limits import available_memory
from dmincos.operators.base import is_safely_positive
from dmincos.options import Options
from dmincos.problem.matrix import Matrix
from dmincos.problem.posed import DataSensitivity, Problem
from dmincos.problem.template import Template

_SHARE_OF_MEMORY = 0.25  # for the factors that are remembered
_BYTES_PER_ENTRY = 50  # of the matrix, beside its factor

TOO_MANY_DERIVATIVES = (
    "dmincos has no second derivative of the inverse's entries or diagonal, and so no third of the log-determinant"
)


def result_shape(name: str, *shapes: tuple[int, ...]) -> tuple[int, ...]:
    """That of a function's result, from those of its arguments."""
    return shapes[0][:-1] if name == "logdet" else shapes[-1]


class PatternFunctions:
    """With `gives_nan`, values that have no answer give NaN, and do not raise."""

    def __init__(self, A: Any, constraints: Any, rtol: float, *, gives_nan: bool) -> None:
        self.options, self._gives_nan = Options.parse(rtol=rtol), gives_nan
        posed, _ = pose(A, Context.current(self.options), gram=False, constraints=constraints)
        self.coordinates, self.n, self.constraints = Coordinates(A), posed.n, posed.constraints
        if isinstance(self.constraints, str):  # a subspace that moved with the values would have other derivatives
            self.constraints = factorize(A, constraints=self.constraints).constraints
        self._labels, self._template = posed.labels, Template.of(self.coordinates.pattern)
        assert self._template.analysis
        size = self._template.analysis.nbytes + _BYTES_PER_ENTRY * self.coordinates.pattern.size
        self._recent = RecentPoints(most=max(int(_SHARE_OF_MEMORY * available_memory() / size), 1))

    def __call__(self, name: str, values: np.ndarray, *more: np.ndarray) -> np.ndarray:
        """The function of that name. Its float64 arguments may have the same leading axes, for a batch of matrices."""
        function, batch = getattr(self, "_" + name), values.shape[:-1]
        found = np.empty(result_shape(name, values.shape, *(each.shape for each in more)))
        if not found.size:
            return found
        self._recent.expect(math.prod(batch))
        for index in np.ndindex(batch) if batch else [()]:
            try:
                point = self._recent.at(values[index], self._point_with)
                found[index] = function(point, *(each[index] for each in more))
            except (ConvergenceError, InputError) as error:
                if not self._gives_nan or (isinstance(error, InputError) and self._is_in_range(values[index])):
                    raise
                found[index] = np.nan
        return found

    def _is_in_range(self, values: np.ndarray) -> bool:
        matrix = self.coordinates.matrix(values)
        sizes = abs(diagonal := matrix.diagonal())[diagonal != 0]
        return bool(np.isfinite(matrix.data).all()) and is_safely_positive(sizes.min(initial=1), sizes.max(initial=1))

    def _point_with(self, values: np.ndarray) -> Point:
        return self._point(self.coordinates.matrix(values))

    def _point(self, entries: sp.csr_array) -> Point:
        matrix = Matrix(entries, gram=False, labels=self._labels, template=self._template)
        # The values were computed, and not rounded for a file, so their precision needs no warning.
        return Point(Problem(matrix, self.constraints, sensitivity=DataSensitivity()), self.options)

    _logdet, _solve = staticmethod(Point.logdet), staticmethod(Point.solve)

    def _entries(self, point: Point) -> np.ndarray:
        return point.entries(self.coordinates.lower).take(self.coordinates.of_value)

    @np.errstate(over="ignore", invalid="ignore")
    def _entries_derivative(self, point: Point, direction: np.ndarray) -> np.ndarray | float:
        pattern, matrix, change = self.coordinates.pattern, point.problem.matrix, self.coordinates.matrix(direction)
        s = matrix.operator.s
        size = float(abs(change.data * s[pattern.rows] * s[pattern.columns]).max())
        if not 0 < size < math.inf:
            return math.nan if size else 0.0
        change.data /= size  # so that no square leaves the range
        if (step := step_along(point, change)) == math.inf:
            return 0.0

        def entries_at(t: float) -> np.ndarray:
            return self._entries(self._point(self.coordinates.filled(matrix.source.data + t * change.data)))

        return size * derivative(entries_at, step)
