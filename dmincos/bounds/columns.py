"""The errors of solutions, quadratic forms and entries, from solved columns. `norm` bounds ‖(S·A·S)⁻¹‖₂."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from dmincos.kernels.arrays import power_of_two, squares
from dmincos.kernels.precise.splitting import dots, product_error
from dmincos.operators.base import Operator
from dmincos.steps import ROUNDOFF, SolveSums, or_infinite

LARGEST_ERROR = 0.5  # a small residual is not enough until it also bounds the error


class Solved(NamedTuple):
    """One block, where v and x are 1 / `sizes` of the caller's, so that no square leaves the range.

    x is the rounding of a sum of corrections, whose residual is r: each ‖S·r‖ is off by at most its entry of `hidden`.
    """

    v: np.ndarray
    x: np.ndarray
    e: np.ndarray  # the residual of x itself
    r: np.ndarray
    hidden: np.ndarray
    sizes: np.ndarray
    s: np.ndarray  # as a column
    is_refined: bool = False  # r is in extended precision. Otherwise it is e

    def remainders(self) -> np.ndarray:
        """An upper bound on each ‖S·r‖."""
        return np.sqrt(squares(self.s * self.r)) + self.hidden


def solve_sums(v: np.ndarray, x: np.ndarray, e: np.ndarray, s: np.ndarray) -> SolveSums:
    weights = np.stack([np.ones(len(s)), s[:, 0] ** 2])
    sx, xx = (weights / [[1], [s.max() ** 2]]) @ np.square(x / s)
    return SolveSums._make([*weights @ np.square(v), *weights @ np.square(e), xx, sx])


class Sensitivity(NamedTuple):
    """What turns a column's residual into its error."""

    norm: float  # an upper bound on ‖(S·A·S)⁻¹‖₂
    noise: float  # what a plain residual may hide, as in `Operator.noise`
    last_digits: float  # as in `Rounding`, with the rounding of the entries
    skew: float
    spread: float  # max S / min S
    slack: float = 0.0  # under constraints, what a residual's allowance for C·x says of any one entry of x

    @classmethod
    def of(cls, matrix: Operator, s: np.ndarray, norm: float) -> Sensitivity:
        last_digits = matrix.rounding.last_digits + matrix.entry_error
        least, most = matrix.s_range if s is matrix.s else (s.min(), s.max())
        return cls(norm, matrix.noise(), last_digits, matrix.skew, float(most / least))


class SolveErrors(NamedTuple):
    """The relative residual and error, each also without units: of every column, or of the worst."""

    residual: np.ndarray
    scaled_residual: np.ndarray
    error: np.ndarray
    scaled_error: np.ndarray


def _ratio(top: Any, bottom: Any) -> Any:
    """top / bottom; or infinity, unless the top is finite and the bottom positive."""
    if isinstance(top, float):
        return top / bottom if bottom > 0 and top < math.inf else math.inf
    with np.errstate(all="ignore"):
        return np.where((bottom > 0) & (top < math.inf), top / bottom, math.inf)


def lesser(one: Any, other: Any) -> Any:
    return min(one, other) if isinstance(one, float) else np.minimum(one, other)


def greater(one: Any, other: Any) -> Any:
    return max(one, other) if isinstance(one, float) else np.maximum(one, other)


def underflow(sizes: np.ndarray, is_nonzero: Any, n: int) -> np.ndarray:
    """The relative error from gradual underflow, in columns of n entries whose largest have these sizes.

    It is infinite where a column that should not be zero has no normal number left.
    """
    tiny = np.finfo(float).tiny
    lost = np.where(sizes >= tiny, math.sqrt(n) * ROUNDOFF * (tiny / np.maximum(sizes, tiny)), math.inf)
    return np.where(is_nonzero, lost, 0.0)


def solve_errors(sums: SolveSums, absolute: Any, spread: float) -> SolveErrors:
    """The relative errors, where `absolute` bounds each ‖S⁻¹(x − A⁻¹v)‖. A zero column has none.

    For a single column all may be plain numbers, which are thirty times as quick. None of the errors is NaN.
    """
    vv, sv, ee, se, xx, sx = [square**0.5 for square in sums]
    plain, scaled = _ratio(absolute, xx - lesser(xx, absolute)), _ratio(absolute, sx - lesser(sx, absolute))
    errors = _ratio(ee, vv), _ratio(se, sv), lesser(plain, scaled * spread), scaled
    return SolveErrors(*(errors if isinstance(vv, float) and vv else np.where(vv == 0, 0.0, errors)))


def errors_from_residuals(sums: SolveSums, by: Sensitivity, remainders: np.ndarray | None = None) -> SolveErrors:
    """The errors of solved columns. Without `remainders`, the sums are of a residual in float64."""
    if remainders is None:
        remainders = sums.se**0.5 + by.noise * sums.sx**0.5 + ROUNDOFF * sums.sv**0.5
    absolute = by.norm * remainders if math.isfinite(by.norm) else remainders + math.inf
    residual, scaled_residual, error, scaled_error = solve_errors(sums, absolute, by.spread)
    return SolveErrors(residual, scaled_residual, error + 2 * ROUNDOFF, scaled_error)


def bound_by_distance(x: np.ndarray, better: np.ndarray, bound: float) -> float:
    """A bound on the relative error of x's columns, from other solutions that have that `bound`."""
    sizes = power_of_two(abs(better).max(axis=0))
    distances, lengths = (np.sqrt(squares(each / sizes)) for each in (x - better, better))
    shares = np.where(distances == 0, 0, _ratio(distances, lengths)) * (1 + 2 * len(x) * ROUNDOFF)
    return or_infinite(shares.max() * (1 + bound) + bound)


def bounded_forms(block: Solved, by: Sensitivity) -> tuple[np.ndarray, np.ndarray]:
    """Each vᵀA⁻¹v, and its relative error. vᵀx + xᵀr falls short of it by rᵀA⁻¹r, which is of second order."""
    (v, x, _, r, hidden, sizes, s, _), n, remainders = block, len(block.s), block.remainders()
    lengths, terms = np.sqrt(squares(x / s)), np.einsum("ij,ij->j", abs(x), abs(v))
    if block.is_refined:
        forms, summing = (
            dots(x / s, v * s),
            4 * ROUNDOFF * terms + product_error(n, n, 1) * lengths * np.sqrt(squares(v * s)),
        )
    else:
        forms, summing = np.einsum("ij,ij->j", x, v), (np.count_nonzero(v, axis=0) + 4) * ROUNDOFF * terms
    forms += np.einsum("ij,ij->j", x, r)
    errors = by.norm * remainders * (remainders + 2 * by.skew * lengths) + summing
    errors += lengths * (hidden + (n + 2) * ROUNDOFF * remainders)
    relative = np.where(v.any(axis=0), np.where(forms > errors, errors / (forms - errors), math.inf), 0)
    return forms * sizes * sizes, relative


def entry_factors(block: Solved, own: np.ndarray, by: Sensitivity) -> tuple[float, float]:
    """Two factors whose product bounds the entries' errors, for the identity's columns `own`.

    Entry (i, j) is off by zᵢᵀrⱼ, and by its own rounding. So each column gives a factor as i and one as j, relative
    to √Zᵢᵢ. These are the largest of each kind.
    """
    as_j = block.remainders()
    as_i = np.sqrt(squares(block.x / block.s)) + by.norm * as_j
    root = np.sqrt(np.maximum(block.x[own, range(len(own))] / block.sizes - as_i * as_j, 0))
    as_i += by.slack * block.s[own, 0] / block.sizes
    root[~block.v.any(axis=0)] = math.inf  # the constraints fix that unknown, and its entries are exact
    return (as_i / root).max() * (1 + by.norm * by.skew), (as_j / root).max()
