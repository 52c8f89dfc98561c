"""The solver for a problem with constraints. It has no rival, and chooses among the others for the definite matrix."""

from __future__ import annotations

from dmincos.errors import InputError
from dmincos.pickles import Plain
from dmincos.problem.posed import Problem
from dmincos.solvers.base import Estimate, Request, Restore, Solver
from dmincos.solvers.ranking import prepared
from dmincos.solvers.states import Approximates, Estimates, HasFactor, Inverts, State

METHOD = "constraints"


def _estimate(request: Request) -> Estimate:
    asked, kept = request.problem.constraints, request.kept
    # It was factored without constraints, and is not singular to the precision of its data.
    is_known_definite = kept is not None and kept.constraints is None and not _was_warned_of(kept)
    _require_no_start(request)
    if is_known_definite if isinstance(asked, str) else not asked.nnz:
        return Estimate.ready(METHOD, _without_constraints(request))
    if Approximates in request.need.abilities:
        raise InputError("the preconditioners take no constraints, and this factorisation has some; pass the matrix")
    from dmincos.solvers.constrained.search import Search  # SciPy's graphs take a noticeable time to import

    return Estimate.ready(METHOD, Search(request).state() or _without_constraints(request))


def _was_warned_of(kept: State) -> bool:
    return kept.problem.sensitivity is None or bool(kept.problem.sensitivity.warning)


def _require_no_start(request: Request) -> None:
    if request.context.options.x0 is not None:
        raise InputError("x0 cannot be combined with constraints: MinCos runs on another matrix, which is definite")


def _without_constraints(request: Request) -> State:
    """Another solver's state, where there turn out to be no constraints."""
    problem = request.problem._replace(constraints=None)
    return prepared(Request(problem, request.need, request.context, request.solvers, request.kept))


def _restore(plain: Plain, problem: Problem, restore_inner: Restore) -> State:
    from dmincos.solvers.constrained.state import Grounded

    return Grounded.restored(plain, problem, restore_inner)


# It has whichever abilities the solver that it wraps has.
CONSTRAINED = Solver(
    "constrained", (Inverts, HasFactor, Estimates, Approximates), _estimate, _restore, takes_constraints=True
)
