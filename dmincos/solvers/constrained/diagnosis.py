"""Why there is no inverse on the constraints' subspace, or why the null space cannot be found."""

from __future__ import annotations

import math

import numpy as np

from dmincos.errors import INDEFINITE, MEANINGS, SINGULAR, STALLED
from dmincos.operators.base import Operator
from dmincos.operators.validation import is_linear_operator
from dmincos.problem.posed import Problem
from dmincos.solvers.constrained.low_rank import LowRank
from dmincos.solvers.diagnosis import Subject
from dmincos.solvers.plans import Obstacle

_UNSURE = 1e-3  # what rounding may do to a variance, relatively, from which a wrong sign proves nothing


def on_subspace(low_rank: LowRank, matrix: Operator, subject: Subject, *, is_clear: bool) -> Obstacle | None:
    """What is wrong on the constraints' subspace, if anything. `matrix` is the grounded one.

    A search would find A's null space if that `is_clear` of the other eigenvalues.
    """
    unit, doubt = matrix.rounding.last_digits + matrix.entry_error, 0.0
    for term in low_rank.terms[:2]:  # a fault of the local rows spoils the shared ones, so it comes first
        added = np.nan_to_num(term.added, nan=math.inf).clip(max=1e300)
        if (doubt := doubt + unit * term.largest_sum(added)) >= 0.5:
            break
    if low_rank.is_known and doubt < 0.5:
        return None
    if low_rank.has_wrong_inertia and doubt < _UNSURE and not subject.gram:
        if low_rank.subspace.arrow.shared:
            return only_if_semidefinite(Obstacle(INDEFINITE), "so many of them hang together by a few dense columns")
        return _EVEN_THERE
    if not (doubt >= _UNSURE or low_rank.has_wrong_inertia):
        cause = "the matrix is too ill-conditioned, with these constraints, for float64 to show that it is definite"
        return Obstacle(STALLED, f"{cause}. If their rows hold coordinates or times, centre those")
    # BᵀB cannot show whether B's columns are dependent or only nearly so, and a search refuses the second kind.
    or_search = ", or pass constraints='nullspace'" if subject.may_search and is_clear and not subject.gram else ""
    cause = (
        f"the constraints leave {'BᵀB' if subject.gram else 'the matrix'} singular: they allow a null vector on "
        f"{subject.listing(np.sqrt(added))}. Add a constraint there{or_search}"
    )
    return Obstacle(SINGULAR, cause)


_EVEN_THERE = Obstacle(INDEFINITE, "the matrix is indefinite, even where the constraints hold. Check its signs")


def only_if_semidefinite(found: Obstacle, why: str) -> Obstacle:
    """The fault of an indefinite matrix, which may yet be definite on the subspace."""
    seen = (found.cause or MEANINGS[INDEFINITE]).partition(". ")[0]
    return found._replace(cause=f"{seen}. Check its signs. Even with constraints it must be semidefinite, since {why}")


def despite_constraints(found: Obstacle, problem: Problem, *, factored: bool, is_projected: bool) -> Obstacle:
    """A fault of the grounded matrix, with advice for the caller's. Its own would mislead."""
    wants_null_space = isinstance(problem.constraints, str)
    if found.name == INDEFINITE and is_projected:
        return _EVEN_THERE
    if found.name == INDEFINITE and wants_null_space:
        why = "a null space is asked for. If it is definite where C·x = 0, pass those rows instead"
        return only_if_semidefinite(found, why)
    if found.name == INDEFINITE:
        return only_if_semidefinite(found, "only a factor of a dense matrix can show that it is definite on them")
    if found.name not in (SINGULAR, STALLED, ""):
        return found
    seen = found.cause.partition(". ")[0] or "the matrix is singular"
    if not factored:
        cause = (
            "the matrix is singular in a way that the iterative solver cannot find, or the constraints do not mend. "
            "Pass constraints that span its null space"
        ) + ", or factor=True" * (not is_linear_operator(problem.matrix.source))
    elif wants_null_space:
        cause = f"the null space cannot be told from rounding: {seen}. Pass the constraints themselves"
    else:
        cause = f"the constraints do not make the matrix definite: {seen}. Add some"
        cause += ", or pass constraints='nullspace'" * (not is_projected and "'nullspace'" in found.cause)
    return Obstacle(SINGULAR, cause)


def unclear_null_space(subject: Subject, eigenvalue: float, precision: str, sizes: np.ndarray | None) -> Obstacle:
    """The fault of a matrix whose small eigenvalues have no gap."""
    where = "" if sizes is None else f", on {subject.listing(sizes)},"
    cause = (
        f"the null space cannot be told from rounding: an eigenvalue of about {eigenvalue:.0e} times the diagonal"
        f"{where} may or may not be zero to {precision}. Pass the constraints themselves, or add a ridge"
    )
    return Obstacle(SINGULAR, cause)


def near_dependence(subject: Subject, sizes: np.ndarray) -> Obstacle:
    cause = (
        f"the null space cannot be told from rounding: a combination of {subject.listing(sizes)} is zero in BᵀB but "
        "not in B. Centre columns such as times, or pass the constraints themselves"
    )
    return Obstacle(SINGULAR, cause)
