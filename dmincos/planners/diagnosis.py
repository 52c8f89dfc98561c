"""Why a matrix has no inverse to give: singular, singular to the precision of the data, or indefinite; and where."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dmincos.errors import REMEDIES
from dmincos.operators.base import Operator
from dmincos.operators.factored import FactorSystem
from dmincos.operators.system import DiagonalSystem
from dmincos.planners.pilots import rough_pilot
from dmincos.planners.plans import Obstacle
from dmincos.problem.matrix import Problem
from dmincos.problem.options import Options

if TYPE_CHECKING:
    from dmincos.bounds.low_rank import LowRank

_MOST_NAMED = 8
_MOST_STEPS = 5000
_INVOLVED = 1e-4  # of a vector's largest entry
_ON_PURPOSE = "If that is meant, pass constraints='nullspace' or constraints of your own. Otherwise"


class Subject(NamedTuple):
    """What a message must know of the problem. Unknowns without names are numbered from 0."""

    gram: bool
    names: Sequence[str]
    rtol: float

    @classmethod
    def of(cls, problem: Problem, options: Options) -> Subject:
        return cls(problem.gram, problem.labels.names(), options.goal.residual)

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
        return Obstacle("singular", cause)


NEGATIVE_CURVATURE = Obstacle("indefinite")


def indefinite_diagonal(matrix: Operator, subject: Subject) -> Obstacle | None:
    """Nothing if the diagonal is positive but for empty rows."""
    is_negative, is_zero = matrix.diagonal < 0, matrix.diagonal == 0
    if is_negative.any():
        where = subject.listing(1.0 * is_negative)
        return Obstacle("indefinite", f"the matrix is indefinite: its diagonal is negative at {where}. Check its signs")
    if subject.gram or not is_zero.any():
        return None
    probe = np.random.default_rng(0).standard_normal((matrix.n, 1))
    if (is_linked := is_zero & (matrix.multiply(probe)[:, 0] != 0)).any():
        cause = (
            f"the matrix is indefinite: at {subject.listing(1.0 * is_linked)} its diagonal is zero and its row is not, "
            "as in a saddle point. Eliminate those unknowns, or use a solver for indefinite matrices"
        )
        return Obstacle("indefinite", cause)
    return None


def from_diagonal(matrix: Operator, subject: Subject) -> Obstacle:
    """For a matrix whose diagonal is not positive."""
    if fault := indefinite_diagonal(matrix, subject):
        return fault
    if subject.gram:
        return subject.dependence(1.0 * (matrix.diagonal == 0))
    where = subject.listing(1.0 * (matrix.diagonal == 0))
    cause = f"the matrix is singular: its diagonal is zero at {where}. {_ON_PURPOSE} remove them, or add a ridge"
    return Obstacle("singular", cause)


def fault_by_steps(system: DiagonalSystem) -> str:
    """What conjugate residuals find wrong with the matrix, if anything, on a few probes."""
    driver = rough_pilot(system, 0, 0.01, _MOST_STEPS)
    is_stuck = driver.has_stalled and driver.best.residual > 0.99
    return driver.stop if is_stuck or driver.stop in ("singular", "indefinite") else ""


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
    uneven = ", or too far from symmetric (pass (A + A.T) / 2)" if skew > 1e-13 else ""
    return (
        f"the matrix is too ill-conditioned for float64 to certify this rtol{uneven}. "
        f"{advice} a small multiple of the identity"
    )


def diagnosed(system: FactorSystem, subject: Subject) -> Obstacle:
    """A matrix is singular to some precision if lifting its diagonal by that much lets it be factored."""
    matrix = system.matrix
    working = max(1e-14, 100 * matrix.rounding.last_digits)
    lifts = [(working, "working precision")]
    if subject.gram:  # nothing but rounding can make it indefinite
        lifts += [(working * 100**k, "working precision") for k in (1, 2, 3)]
    elif (coarse := data_precision(matrix))[0] > working:
        lifts.append(coarse)
    for lift, precision in lifts:
        system = system.boosted(lift * matrix.diagonal)
        if not system.failure:
            return _singular(system, subject, lift, precision)
    return _indefinite(system, subject, lift)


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
            lift = 2 * 10.0**-digits * terms / matrix.diagonal.min()
            found.append((lift, f"the precision of the data, which has {digits} decimals"))
        if is_rounded("e", digits - 1):
            found.append((10.0 ** (1 - digits) * norm, f"the precision of the data, which has {digits} digits"))
    return max((each for each in found if each[0] < 0.05), default=(0.0, ""))


def _singular(lifted: FactorSystem, subject: Subject, lift: float, precision: str) -> Obstacle:
    """Inverse iteration finds the null space, and its dimension."""
    matrix = lifted.matrix
    root = np.sqrt(matrix.diagonal)[:, None]
    block = np.random.default_rng(0).standard_normal((matrix.n, 8))
    images = [block := lift * root * lifted.precondition(root * block) for _ in range(3)]
    sizes = abs(images[-1]).max(axis=1)
    nullity = min(max(1.0, float(np.square(images[0]).sum()) / 8), matrix.n)
    return _named_singular(matrix, subject, sizes, lift, nullity, precision)


def _named_singular(
    matrix: Operator, subject: Subject, sizes: np.ndarray, lift: float, nullity: float, precision: str
) -> Obstacle:
    if subject.gram:
        found = subject.dependence(sizes)
        return found._replace(cause=f"{found.cause}. This was seen in BᵀB, which has half of B's digits")
    needed = max(2 * lift, 20 * matrix.rounding.last_digits * math.sqrt(nullity) / min(subject.rtol, 1e-2))
    ridge = 10.0 ** math.ceil(math.log10(needed * matrix.diagonal.max()))
    cause = (
        f"the matrix is singular to {precision}: its null space involves {subject.listing(sizes)}. "
        f"{_ON_PURPOSE} remove a dependent unknown, or add a ridge of {ridge:.0e} times the identity"
    )
    return Obstacle("singular", cause)


def weakest_direction(system: FactorSystem, subject: Subject) -> Obstacle:
    """For a factor taken from a rank-deficient B, by inverse iteration."""
    root = np.sqrt(system.matrix.diagonal)[:, None]
    block = np.random.default_rng(0).standard_normal((system.n, 8))
    for _ in range(2):
        block = root * system.precondition(root * block / abs(block).max())
    return subject.dependence(np.nan_to_num(abs(block).max(axis=1), nan=1))


def from_witness(matrix: Operator, subject: Subject, v: np.ndarray, quotient: float) -> Obstacle:
    """For a vector whose Rayleigh quotient, with the diagonal scaled to 1, is negative or zero to rounding."""
    sizes = abs(np.sqrt(matrix.diagonal) * v)
    if abs(quotient) < 1e-14:
        return _named_singular(matrix, subject, sizes, 1e-14, matrix.n, "working precision")
    cause = (
        f"the matrix is indefinite: vᵀAv = {quotient:.2g}·vᵀdiag(A)v for a vector v on {subject.listing(sizes)}. "
        "Check its signs, or add a multiple of the identity"
    )
    return Obstacle("indefinite", cause)


def _indefinite(system: FactorSystem, subject: Subject, lift: float) -> Obstacle:
    """The factor of the unknowns before the failed pivot gives a vector on which the quadratic form is negative."""
    matrix, pivot, position = system.matrix, 0, system.n
    while system.failure and system.failure.position < position:  # subtrees side by side may fail out of order
        position = system.failure.position
        boost, later = lift * matrix.diagonal, system.failure.order[position:]
        boost[later], pivot = 1e25 * matrix.diagonal[later], later[0]  # which cuts them off
        system = system.boosted(boost)
    v = np.eye(matrix.n, 1, -pivot) * matrix.s[pivot]
    if not system.failure:
        v -= system.precondition(system.multiply(v))
    quotient = float(np.vdot(v, system.multiply(v)) / np.square(np.sqrt(matrix.diagonal) * v[:, 0]).sum())
    return from_witness(matrix, subject, v[:, 0], quotient)


def on_subspace(low_rank: LowRank, matrix: Operator, subject: Subject) -> Obstacle | None:
    """What is wrong on the constraints' subspace, if anything. `matrix` is the grounded one."""
    added = np.nan_to_num(low_rank.added, nan=math.inf).clip(max=1e300)
    doubt = (matrix.rounding.last_digits + matrix.entry_error) * low_rank.packing.summed(added).max()
    if low_rank.is_known and doubt < 0.5:
        return None
    if low_rank.root.is_turned and doubt < 1e-3 and not subject.gram:
        return Obstacle("indefinite", "the matrix is indefinite, even where the constraints hold. Check its signs")
    if not (doubt >= 1e-3 or low_rank.root.is_turned):
        return Obstacle(
            "stalled",
            "the matrix is too ill-conditioned, with these constraints, for float64 to show that it is definite",
        )
    cause = (
        f"the constraints leave {'BᵀB' if subject.gram else 'the matrix'} singular: they allow a null vector on "
        f"{subject.listing(np.sqrt(added))}. Add a constraint there, or pass constraints='nullspace'"
    )
    return Obstacle("singular", cause)


def despite_constraints(found: Obstacle, factored: bool, wants_null_space: bool) -> Obstacle:
    """For a fault of the grounded matrix, whose own advice would mislead."""
    if found.name == "indefinite":
        return found._replace(
            cause=f"{found.cause or REMEDIES[found.name]}. Even with constraints it must be semidefinite"
        )
    if found.name not in ("singular", "stalled", ""):
        return found
    seen = found.cause.partition(". ")[0] or "the matrix is singular"
    if not factored:
        cause = (
            "the matrix is singular in a way that the steps cannot find, or the constraints do not mend. Use a factor"
        )
    elif wants_null_space:
        cause = f"the null space cannot be told from rounding: {seen}. Pass the constraints themselves"
    else:
        cause = f"the constraints do not make the matrix definite: {seen}. Add some, or pass constraints='nullspace'"
    return Obstacle("singular", cause)


def unclear_null_space(subject: Subject, eigenvalue: float, precision: str, sizes: np.ndarray | None) -> Obstacle:
    where = "" if sizes is None else f", on {subject.listing(sizes)},"
    cause = (
        f"the null space cannot be told from rounding: an eigenvalue of about {eigenvalue:.0e} times the diagonal"
        f"{where} may or may not be zero to {precision}. Pass the constraints themselves"
    )
    return Obstacle("singular", cause)


def near_dependence(subject: Subject, sizes: np.ndarray) -> Obstacle:
    cause = (
        f"the null space cannot be told from rounding: a combination of {subject.listing(sizes)} is zero in BᵀB but "
        "not in B. Centre columns such as times, or pass the constraints themselves"
    )
    return Obstacle("singular", cause)
