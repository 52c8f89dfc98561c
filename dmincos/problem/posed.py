"""What a call works on, once it has been posed."""

from __future__ import annotations

from typing import Any, NamedTuple

from dmincos.operators.design import Design
from dmincos.problem.labels import Labels
from dmincos.problem.matrix import Matrix

NULL_SPACE = "nullspace"


class DataSensitivity(NamedTuple):
    """What the rounding of a problem's data could do to its answers."""

    precision: str = ""  # in words, if the data looks rounded to less than float64's
    magnification: float = 1.0  # of the change that float64's last digits could make
    change: float = 0.0  # relative, if the matrix is near enough to singular for that to have been measured
    warning: str = ""  # if it is singular to that precision


class Problem(NamedTuple):
    """The numbers, their labels and the constraints. It never changes, and a kept one belongs to no scheduler."""

    matrix: Matrix
    constraints: Any = None  # as the caller asked for them: rows in CSR form, or `NULL_SPACE`
    fit: Design | None = None  # B with its y, in least squares
    sensitivity: DataSensitivity | None = None  # if an earlier call found it

    @property
    def n(self) -> int:
        return self.matrix.n

    @property
    def gram(self) -> bool:
        return self.matrix.gram

    @property
    def labels(self) -> Labels:
        return self.matrix.labels

    @property
    def design(self) -> Design:
        """B's rows, with the y of a fit."""
        return self.fit or self.matrix.design

    def kept(self, sensitivity: DataSensitivity | None = None, *, copies_design: bool = False) -> Problem:
        """The problem for a result to hold. See `Matrix.kept`."""
        return Problem(self.matrix.kept(copies_design=copies_design), self.constraints, sensitivity=sensitivity)
