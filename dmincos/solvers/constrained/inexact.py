"""Small matrices in twice the precision, which carry a bound on each entry's error through sums and products."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dmincos.kernels.arrays import squares
from dmincos.kernels.precise.splitting import Double, two_sum
from dmincos.solvers.constrained.packing import precise_error, precise_times
from dmincos.steps import ROUNDOFF


class Inexact(NamedTuple):
    values: Double
    errors: np.ndarray

    def part(self, rows: slice, columns: slice) -> Inexact:
        return Inexact(Double(*(half[rows, columns] for half in self.values)), self.errors[rows, columns])

    def plus(self, other: Inexact) -> Inexact:
        lost = sum(4 * ROUNDOFF * (abs(low) + ROUNDOFF * abs(high)) for high, low in (self.values, other.values))
        return Inexact(self.values + other.values, self.errors + other.errors + lost)

    def transposed(self) -> Inexact:
        return Inexact(Double(self.values.high.T, self.values.low.T), self.errors.T)

    def left_multiplied(self, exact: np.ndarray) -> Inexact:
        """exactᵀ times these numbers."""
        high, low = two_sum(*self.values)
        rounding = 2 * precise_error(len(exact), len(exact)) * np.sqrt(np.outer(squares(exact), squares(high)))
        values = precise_times(sp.csr_array(exact.T), high) + Double(0.0, exact.T @ low)
        return Inexact(values, abs(exact).T @ self.errors + rounding)
