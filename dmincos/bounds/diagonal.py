"""The inverse's diagonal and its error, from a few sums for each column of an approximate inverse."""

from __future__ import annotations

import math

import numpy as np

from dmincos.operators.base import ROUNDOFF, Operator
from dmincos.steps import ColumnSums


def bounded_diagonal(sums: ColumnSums, matrix: Operator) -> tuple[np.ndarray, float]:
    """The diagonal, and a bound on its relative errors from eᵀA⁻¹e ≤ ‖e‖²·‖X‖ / (1 − ‖E‖), all without units."""
    estimate = sums.xv + sums.xe
    with np.errstate(all="ignore"):
        scaled, ee, xx = (values / matrix.s / matrix.s for values in (estimate, sums.se, sums.sx))
        if not (residual := math.sqrt(ee.sum()) + matrix.rounding.likely * math.sqrt(xx.sum())) < 1:
            return estimate, math.inf
        largest = np.sqrt(np.minimum(xx, abs(scaled) * scaled.max()))  # of the entries in each column
        errors = math.sqrt(xx.sum()) / (1 - residual) * (ee + 2 * matrix.skew * np.sqrt(ee * xx))
        errors += 3 * matrix.rounding.likely * np.sqrt(xx) * largest + matrix.entry_error * xx + 2 * ROUNDOFF * scaled
    return estimate, float((errors / (scaled - errors)).max()) if (scaled > errors).all() else math.inf
