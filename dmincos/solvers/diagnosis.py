"""Why a call failed, where, and what would help. The advice is only ever what that call can follow."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dmincos.context import Context
from dmincos.errors import DIVERGED, INDEFINITE, MAXITER, MEANINGS, SINGULAR, STALLED
from dmincos.operators.base import Operator
from dmincos.operators.precision import FLOAT64, Perturbation
from dmincos.operators.validation import is_linear_operator
from dmincos.problem.posed import Problem
from dmincos.solvers.plans import Obstacle
from dmincos.solvers.work import Need

NULL_QUOTIENT = 1e-14  # a Rayleigh quotient, with the diagonal scaled to 1, that is zero to working precision
SINGULAR_FROM = 0.5  # the relative change of A⁻¹ that A's last digits could make, from which A counts as singular

_MOST_NAMED = 8  # unknowns in a message
_INVOLVED = 1e-4  # of a vector's largest entry, from which an unknown counts as one that it lives on
_ROUGH_PRODUCTS = 1e-10  # the rounding of an operator from which it cannot be that of float64
_VISIBLE_SKEW = 1e-13  # from which asymmetry may be what limits the accuracy
_CANCELLED = 1e-9  # the `entry_error` of an updated matrix, likewise


class Subject(NamedTuple):
    """What a message must know of the call. Unknowns without names are numbered from 0."""

    gram: bool
    names: Sequence[str]
    rtol: float
    takes_constraints: bool
    has_entries: bool
    may_factor: bool  # as far as the options go
    has_searched: bool  # for a null space
    has_preconditioner: bool  # of the caller's
    has_slower_method: bool  # than conjugate residuals

    @classmethod
    def of(cls, problem: Problem, context: Context, need: Need | None = None) -> Subject:
        options, has_entries = context.options, not is_linear_operator(problem.matrix.source)
        takes_constraints = options.x0 is None and (need is None or need.takes_constraints)
        names, may_factor = problem.labels.names(), options.factor is not False
        has_searched = isinstance(problem.constraints, str)
        facts = takes_constraints, has_entries, may_factor, has_searched, options.M is not None
        return cls(problem.gram, names, context.rtol, *facts, not options.method.takes_shortcuts)

    @property
    def may_search(self) -> bool:
        """Whether asking for the null space would be new, and could find any that is clear."""
        return self.has_entries and self.may_factor and not self.has_searched

    def or_constrain(self, remedy: str, *, is_clear: bool = True, is_obvious: bool = False) -> str:
        """Advice for a singular matrix: constraints, where the call takes them, or else the `remedy`.

        A factor finds a null space that `is_clear` of the other eigenvalues, and any solver one that `is_obvious`.
        """
        if not self.takes_constraints:
            return remedy[0].upper() + remedy[1:]
        can_be_found = is_obvious or (is_clear and self.may_search)
        which = "constraints='nullspace' or constraints of your own" if can_be_found else "constraints that rule it out"
        return f"If that is meant, pass {which}. Otherwise {remedy}"

    def or_factor(self) -> str:
        """The end of a list of remedies for the iterative solver."""
        if not self.has_entries:
            return ""
        return ", or pass factor=True" + (" without the options that ask to iterate" if not self.may_factor else "")

    def listing(self, sizes: np.ndarray) -> str:
        """The unknowns on which a vector with entries of these sizes lives."""
        involved = np.flatnonzero(sizes >= _INVOLVED * sizes.max())
        shown = np.sort(involved[np.argsort(-sizes[involved], kind="stable")[:_MOST_NAMED]]).tolist()
        text = ", ".join(repr(self.names[k]) if self.names else str(k) for k in shown)
        more = f" and {len(involved) - len(shown)} more" if len(involved) > len(shown) else ""
        return f"{'column' if self.gram else 'unknown'}{'s' * (len(involved) > 1)} {text}{more}"

    def dependence(self, sizes: np.ndarray, precision: str = FLOAT64.words, **null_space: bool) -> Obstacle:
        """The fault of a B whose columns are dependent. The keywords are those of `or_constrain`."""
        cause = (
            f"B is rank-deficient, so BᵀB is singular: a combination of {self.listing(sizes)} is zero to {precision}. "
            + self.or_constrain("remove one of them, or use damp= in least squares", **null_space)
        )
        return Obstacle(SINGULAR, cause)

    def if_conditionally_definite(self) -> str:
        """The end of the advice for an indefinite matrix."""
        can_follow = self.takes_constraints and self.has_entries
        return ". If it is definite where C·x = 0, pass those rows as constraints" * can_follow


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
            "as in a saddle point or a variogram. Eliminate those unknowns, or use a solver for indefinite matrices"
            + subject.if_conditionally_definite()
        )
        return Obstacle(INDEFINITE, cause)
    return None


def from_diagonal(matrix: Operator, subject: Subject) -> Obstacle:
    """The fault of a matrix whose diagonal is not positive."""
    if fault := indefinite_diagonal(matrix, subject):
        return fault
    if subject.gram:
        return subject.dependence(1.0 * (matrix.diagonal == 0), is_obvious=True)
    where = subject.listing(1.0 * (matrix.diagonal == 0))
    advice = subject.or_constrain("remove them, or add a ridge", is_obvious=True)
    return Obstacle(SINGULAR, f"the matrix is singular: its diagonal is zero at {where}. {advice}")


def has_constant_null_vector(matrix: Operator) -> bool:
    sums = matrix.multiply(np.ones((matrix.n, 1)))[:, 0]
    return bool(np.linalg.norm(matrix.s * sums) <= 4 * matrix.rounding.last_digits * np.linalg.norm(1 / matrix.s))


def _is_laplacian(matrix: Operator) -> bool:
    """Whether its rows sum to zero, and its middle one has no positive link. Its null vectors are then constants."""
    row = matrix.multiply(np.eye(matrix.n, 1, -(matrix.n // 2)))
    return has_constant_null_vector(matrix) and bool(np.count_nonzero(row > 0) <= 1)


def unexplained(status: str, problem: Problem, subject: Subject, *, factored: bool) -> str:
    """The cause and the advice for a failure of which only the status is known."""
    if subject.has_preconditioner and status != INDEFINITE:
        return f"{MEANINGS[status]}. M may be singular too, or far from the inverse: try without it"
    if status == SINGULAR:
        remedy = "remove the dependent unknowns, or add a small multiple of the identity (damp= in least squares)"
        is_obvious = subject.takes_constraints and _is_laplacian(problem.matrix.at_hand)
        return f"{MEANINGS[status]}. {subject.or_constrain(remedy, is_obvious=is_obvious)}"
    or_factor = "" if factored else subject.or_factor()
    or_method = ", or use method='conjugate'" if subject.has_slower_method else ""
    advice = {
        MAXITER: f"Raise maxiter, or loosen the tolerance{or_factor}",
        STALLED: f"Loosen the tolerance{or_method}{or_factor}",
        DIVERGED: f"Rescale the matrix{or_method}",
        INDEFINITE: f"Check its signs, or add a multiple of the identity{subject.if_conditionally_definite()}",
    }
    return f"{MEANINGS[status]}. {advice[status]}"


def _loosen_or_add(attainable: float) -> str:
    digit = 10.0 ** math.floor(math.log10(1.5 * attainable)) if 0 < attainable < 0.5 else math.nan
    return f"Pass rtol={math.ceil(1.5 * attainable / digit) * digit:.0e} or more, or add" if digit > 0 else "Add"


def limit_of_whitening(attainable: float) -> str:
    return (
        "the covariance and B together are too ill-conditioned for float64 to certify this rtol. "
        f"{_loosen_or_add(attainable)} a nugget to the covariance's diagonal, or centre B's columns"
    )


def rough_products(matrix: Operator) -> str:
    """The cause of a stall, if the matrix is an operator that does not compute in float64."""
    if matrix.has_entries or matrix.rounding.last_digits < _ROUGH_PRODUCTS:
        return ""
    return (
        f"the operator's products are right only to about {matrix.rounding.last_digits:.0e}, as in float32, which is "
        "too rough for this bound. Compute them in float64"
    )


def limit_of_determinant(attainable: float) -> str:
    enough = 10.0 ** math.ceil(math.log10(3 * attainable))
    return f"the matrix is too large or too ill-conditioned to certify this atol. Pass atol={enough:g} or more"


def limit_of_float64(attainable: float, skew: float) -> str:
    """The cause of a stall with a factor, which no more steps can mend."""
    advice = _loosen_or_add(attainable)
    uneven = ", or too far from symmetric (pass (A + A.T) / 2)" if skew > _VISIBLE_SKEW else ""
    return (
        f"the matrix is too ill-conditioned for float64 to certify this rtol{uneven}. "
        f"{advice} a small multiple of the identity"
    )


def limit_of_updates(problem: Problem) -> str:
    """The cause of any failure, if updates have cancelled so far that their rounding matters; and else nothing."""
    if problem.gram or not problem.matrix.is_kept or (error := problem.matrix.at_hand.entry_error) < _CANCELLED:
        return ""
    return (
        f"updates and downdates have cancelled, and their rounding may have changed the matrix by {error:.0e} of its "
        "size. Factorize it anew from its data"
    )


def named_singular(
    matrix: Operator,
    subject: Subject,
    sizes: np.ndarray,
    perturbation: Perturbation,
    nullity: float,
    *,
    is_clear: bool = True,
) -> Obstacle:
    """The fault of a matrix that is singular to within that `perturbation`. Its null vectors have these `sizes`."""
    null_space = {"is_clear": is_clear, "is_obvious": not subject.may_factor and _is_laplacian(matrix)}
    if subject.gram:
        found = subject.dependence(sizes, **null_space)  # type: ignore[arg-type]
        return found._replace(cause=f"{found.cause}. This was seen in BᵀB, which has half of B's digits")
    needed = max(
        2 * perturbation.shift, 20 * matrix.rounding.last_digits * math.sqrt(nullity) / min(subject.rtol, 1e-2)
    )
    ridge = 10.0 ** math.ceil(math.log10(needed * matrix.diagonal.max()))
    remedy = f"remove a dependent unknown, or add a ridge of {ridge:.0e} times the identity"
    cause = f"the matrix is singular to {perturbation.words}: its null space involves {subject.listing(sizes)}. "
    cause += subject.or_constrain(remedy, **null_space)
    return Obstacle(SINGULAR, cause)


def from_witness(matrix: Operator, subject: Subject, v: np.ndarray, quotient: float) -> Obstacle:
    """The fault that a vector shows whose Rayleigh quotient, with a unit diagonal, is negative or zero to rounding."""
    sizes = abs(np.sqrt(matrix.diagonal) * v)
    if abs(quotient) < NULL_QUOTIENT:
        return named_singular(matrix, subject, sizes, Perturbation(NULL_QUOTIENT, FLOAT64.words), matrix.n)
    cause = (
        f"the matrix is indefinite: vᵀAv = {quotient:.2g}·vᵀdiag(A)v for a vector v on {subject.listing(sizes)}. "
        f"Check its signs, or add a multiple of the identity{subject.if_conditionally_definite()}"
    )
    return Obstacle(INDEFINITE, cause)
