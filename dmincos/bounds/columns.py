"""The errors of solutions, quadratic forms and entries, from solved columns. `norm` bounds ‖(S·A·S)⁻¹‖₂."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dmincos.kernels.arrays import squares
from dmincos.operators.base import ROUNDOFF, Operator
from dmincos.steps import SolveSums


class Solved(NamedTuple):
    """One block, where v and x are 1 / `sizes` of the caller's, so that no square leaves the range."""

    v: np.ndarray
    x: np.ndarray
    e: np.ndarray
    sizes: np.ndarray
    s: np.ndarray  # as a column

    def sums(self) -> SolveSums:
        v, x, e, _, s = self
        weights = np.stack([np.ones(len(s)), s[:, 0] ** 2])
        sx, xx = (weights / [[1], [s.max() ** 2]]) @ np.square(x / s)
        return SolveSums._make([*weights @ np.square(v), *weights @ np.square(e), xx, sx])


class Sensitivity(NamedTuple):
    """What turns a column's residual into its error."""

    norm: float
    noise: float  # what rounding may hide of S·e, by ‖S⁻¹x‖, in errors that do not conspire
    entry_error: float  # and in those that may
    skew: float
    spread: float  # max S / min S

    @classmethod
    def of(cls, matrix: Operator, s: np.ndarray, norm: float) -> Sensitivity:
        return cls(norm, matrix.rounding.likely, matrix.entry_error, matrix.skew, float(s.max() / s.min()))


class SolveErrors(NamedTuple):
    """For each column, or the worst: the relative residual and error, each also without units."""

    residual: np.ndarray
    scaled_residual: np.ndarray
    error: np.ndarray
    scaled_error: np.ndarray


def solve_errors(sums: SolveSums, absolute: np.ndarray, spread: float) -> SolveErrors:
    """`absolute` bounds each ‖S⁻¹(x − A⁻¹v)‖. A zero column has no error."""
    vv, sv, ee, se, xx, sx = np.sqrt(sums)
    with np.errstate(all="ignore"):
        plain, scaled = (np.where(size > absolute, absolute / (size - absolute), math.inf) for size in (xx, sx))
        errors = np.array([ee / vv, se / sv, np.minimum(plain, scaled * spread), scaled])
    return SolveErrors(*np.where(vv == 0, 0.0, np.where(np.isnan(errors), math.inf, errors)))


def errors_from_residuals(sums: SolveSums, by: Sensitivity) -> SolveErrors:
    se, sx, sv = np.sqrt([sums.se, sums.sx, sums.sv])
    with np.errstate(invalid="ignore"):
        return solve_errors(sums, by.norm * (se + (by.noise + by.entry_error) * sx + ROUNDOFF * sv), by.spread)


def bounded_forms(block: Solved, by: Sensitivity) -> tuple[np.ndarray, np.ndarray]:
    """Each vᵀA⁻¹v, and its relative error. vᵀx + xᵀe falls short of it by eᵀA⁻¹e, which is of second order."""
    v, x, e, sizes, s = block
    forms, scaled = np.einsum("ij,ij->j", x, v + e), x / s
    se, sx = squares(s * e), squares(scaled)
    rounding = 3 * by.noise * np.sqrt(sx) * abs(scaled).max(axis=0) + by.entry_error * sx
    rounding += (4 + math.sqrt(len(s))) * ROUNDOFF * np.einsum("ij,ij->j", abs(x), abs(v))
    errors = by.norm * (se + 2 * by.skew * np.sqrt(se * sx)) + rounding
    relative = np.where(v.any(axis=0), np.where(forms > errors, errors / (forms - errors), math.inf), 0)
    return forms * sizes * sizes, relative


def entry_factors(block: Solved, own: np.ndarray, by: Sensitivity) -> tuple[float, float]:
    """For the identity's columns `own`. Entry (i, j) is off by zᵢᵀeⱼ.

    So each column gives two factors, as i and as j, relative to √Zᵢᵢ. These are the largest of each kind.
    """
    _, x, e, sizes, s = block
    lengths, residuals = np.sqrt(squares(x / s)), np.sqrt(squares(s * e))
    as_i = lengths + by.norm * residuals
    as_j = residuals + 3 * by.noise * abs(x / s).max(axis=0) + by.entry_error * lengths
    root = np.sqrt(np.maximum(x[own, range(len(own))] / sizes - as_i * as_j, 0))
    return (as_i / root).max() * (1 + by.norm * by.skew), (as_j / root).max()
