"""The inverse's diagonal and its error, from a few sums for each column of an approximate inverse."""

from __future__ import annotations

import math

import numpy as np

from dmincos.operators.base import Operator
from dmincos.steps import ROUNDOFF, ColumnSums

LARGEST_RESIDUAL = 0.5  # the bound needs ‖I − A·X‖ < 1


def bounded_diagonal(sums: ColumnSums, matrix: Operator) -> tuple[np.ndarray, float]:
    """The diagonal, and a bound on its relative errors from eᵀA⁻¹e ≤ ‖e‖²·‖X‖ / (1 − ‖E‖), all without units."""
    estimate = sums.xv + sums.xe
    with np.errstate(all="ignore"):
        scaled, ee, xx = (values / matrix.s / matrix.s for values in (estimate, sums.se, sums.sx))
        if not (residual := math.sqrt(ee.sum()) + matrix.noise() * math.sqrt(xx.sum())) < 1:
            return estimate, math.inf
        lengths, hidden = np.sqrt(xx), matrix.noise() * np.sqrt(xx)
        remainders = np.sqrt(ee) + hidden
        errors = math.sqrt(xx.sum()) / (1 - residual) * remainders * (remainders + 2 * matrix.skew * lengths)
        errors += lengths * (hidden + matrix.n * ROUNDOFF * np.sqrt(ee)) + 2 * ROUNDOFF * scaled
    return estimate, float((errors / (scaled - errors)).max()) if (scaled > errors).all() else math.inf
