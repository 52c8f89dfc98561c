"""Why a matrix has no inverse to give: singular, singular to the precision of the data, or indefinite; and where."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dmincos.context import Context
from dmincos.errors import INDEFINITE, SINGULAR
from dmincos.operators.base import Operator
from dmincos.problem.posed import Problem
from dmincos.solvers.plans import Obstacle

NULL_QUOTIENT = 1e-14  # a Rayleigh quotient, with the diagonal scaled to 1, that is zero to working precision
SINGULAR_FROM = 0.5  # the relative change of A⁻¹ that A's last digits could make, from which A counts as singular

_MOST_NAMED = 8  # unknowns in a message
_INVOLVED = 1e-4  # of a vector's largest entry, from which an unknown counts as one that it lives on
_VISIBLE_SKEW = 1e-13  # from which asymmetry may be what limits the accuracy
_ON_PURPOSE = "If that is meant, pass constraints='nullspace' or constraints of your own. Otherwise"


class Subject(NamedTuple):
    """What a message must know of the problem. Unknowns without names are numbered from 0."""

    gram: bool
    names: Sequence[str]
    rtol: float

    @classmethod
    def of(cls, problem: Problem, context: Context) -> Subject:
        return cls(problem.gram, problem.labels.names(), context.rtol)

    def listing(self, sizes: np.ndarray) -> str:
        """The unknowns on which a vector with entries of these sizes lives."""
        involved = np.flatnonzero(sizes >= _INVOLVED * sizes.max())
        shown = np.sort(involved[np.argsort(-sizes[involved], kind="stable")[:_MOST_NAMED]]).tolist()
        text = ", ".join(repr(self.names[k]) if self.names else str(k) for k in shown)
        more = f" and {len(involved) - len(shown)} more" if len(involved) > len(shown) else ""
        return f"{'column' if self.gram else 'unknown'}{'s' * (len(involved) > 1)} {text}{more}"

    def dependence(self, sizes: np.ndarray) -> Obstacle:
        cause = (
            f"B is rank-deficient, so BᵀB is singular: a combination of {self.listing(sizes)} is zero to working "
            "precision. Pass constraints='nullspace' or constraints of your own, remove one of them, or use damp= in "
            "least squares"
        )
        return Obstacle(SINGULAR, cause)


NEGATIVE_CURVATURE = Obstacle(INDEFINITE)


def indefinite_diagonal(matrix: Operator, subject: Subject) -> Obstacle | None:
    """What the diagonal shows to be indefinite, or None if it is positive but for empty rows."""
    is_negative, is_zero = matrix.diagonal < 0, matrix.diagonal == 0
    if is_negative.any():
        where = subject.listing(1.0 * is_negative)
        return Obstacle(INDEFINITE, f"the matrix is indefinite: its diagonal is negative at {where}. Check its signs")
    if subject.gram or not is_zero.any():
        return None
    probe = np.random.default_rng(0).standard_normal((matrix.n, 1))
    if (is_linked := is_zero & (matrix.multiply(probe)[:, 0] != 0)).any():
        cause = (
            f"the matrix is indefinite: at {subject.listing(1.0 * is_linked)} its diagonal is zero and its row is not, "
            "as in a saddle point. Eliminate those unknowns, or use a solver for indefinite matrices"
        )
        return Obstacle(INDEFINITE, cause)
    return None


def from_diagonal(matrix: Operator, subject: Subject) -> Obstacle:
    """The fault of a matrix whose diagonal is not positive."""
    if fault := indefinite_diagonal(matrix, subject):
        return fault
    if subject.gram:
        return subject.dependence(1.0 * (matrix.diagonal == 0))
    where = subject.listing(1.0 * (matrix.diagonal == 0))
    cause = f"the matrix is singular: its diagonal is zero at {where}. {_ON_PURPOSE} remove them, or add a ridge"
    return Obstacle(SINGULAR, cause)


def _loosen_or_add(attainable: float) -> str:
    digit = 10.0 ** math.floor(math.log10(1.5 * attainable)) if 0 < attainable < 0.5 else math.nan
    return f"Pass rtol={math.ceil(1.5 * attainable / digit) * digit:.0e} or more, or add" if digit > 0 else "Add"


def limit_of_whitening(attainable: float) -> str:
    return (
        "the covariance and B together are too ill-conditioned for float64 to certify this rtol. "
        f"{_loosen_or_add(attainable)} a nugget to the covariance's diagonal, or centre B's columns"
    )


def limit_of_float64(attainable: float, skew: float) -> str:
    """The cause of a stall with a factor, which no more steps can mend."""
    advice = _loosen_or_add(attainable)
    uneven = ", or too far from symmetric (pass (A + A.T) / 2)" if skew > _VISIBLE_SKEW else ""
    return (
        f"the matrix is too ill-conditioned for float64 to certify this rtol{uneven}. "
        f"{advice} a small multiple of the identity"
    )


def data_precision(matrix: Operator) -> tuple[float, str]:
    """How far the rounding of the entries may have moved the scaled eigenvalues, judged from a few columns."""
    n = matrix.n
    picked = np.zeros((n, 3))
    picked[[0, n // 2, n - 1], range(3)] = 1
    columns = matrix.multiply(picked)
    values = np.unique(abs(np.concatenate([matrix.diagonal, columns.ravel()])))
    values = values[values > 0][:: max(1, len(values) // 500)]
    norm = matrix.rounding.last_digits * 2.0**52
    found = [(matrix.skew, "the precision of the data, which is symmetric only roughly")]

    def is_rounded(form: str, digits: int) -> bool:
        """Every value fits in that many digits, and enough need them all to show that they were cut."""
        fits, fewer = (
            [float(f"{value:.{count}{form}}") == value for value in values] for count in (digits, digits - 1)
        )
        return all(fits) and fewer.count(False) >= 4

    with np.errstate(over="ignore"):
        if (values.astype(np.float32) == values).all() and np.count_nonzero(np.frexp(values)[0] * 2**20 % 1) >= 4:
            found.append((2.0**-23 * norm, "the precision of the data, which is float32"))
    terms = math.sqrt(np.count_nonzero(columns, axis=0).max())
    for digits in range(4, 13):
        if is_rounded("f", digits):
            moved = 2 * 10.0**-digits * terms / matrix.diagonal.min()
            found.append((moved, f"the precision of the data, which has {digits} decimals"))
        if is_rounded("e", digits - 1):
            found.append((10.0 ** (1 - digits) * norm, f"the precision of the data, which has {digits} digits"))
    return max((each for each in found if each[0] < 0.05), default=(0.0, ""))


def named_singular(
    matrix: Operator, subject: Subject, sizes: np.ndarray, shift: float, nullity: float, precision: str
) -> Obstacle:
    """The fault of a matrix that a relative `shift` of its diagonal makes definite. Null vectors have these `sizes`."""
    if subject.gram:
        found = subject.dependence(sizes)
        return found._replace(cause=f"{found.cause}. This was seen in BᵀB, which has half of B's digits")
    needed = max(2 * shift, 20 * matrix.rounding.last_digits * math.sqrt(nullity) / min(subject.rtol, 1e-2))
    ridge = 10.0 ** math.ceil(math.log10(needed * matrix.diagonal.max()))
    cause = (
        f"the matrix is singular to {precision}: its null space involves {subject.listing(sizes)}. "
        f"{_ON_PURPOSE} remove a dependent unknown, or add a ridge of {ridge:.0e} times the identity"
    )
    return Obstacle(SINGULAR, cause)


def from_witness(matrix: Operator, subject: Subject, v: np.ndarray, quotient: float) -> Obstacle:
    """The fault that a vector shows whose Rayleigh quotient, with a unit diagonal, is negative or zero to rounding."""
    sizes = abs(np.sqrt(matrix.diagonal) * v)
    if abs(quotient) < NULL_QUOTIENT:
        return named_singular(matrix, subject, sizes, NULL_QUOTIENT, matrix.n, "working precision")
    cause = (
        f"the matrix is indefinite: vᵀAv = {quotient:.2g}·vᵀdiag(A)v for a vector v on {subject.listing(sizes)}. "
        "Check its signs, or add a multiple of the identity"
    )
    return Obstacle(INDEFINITE, cause)
