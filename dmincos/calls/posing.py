"""The start of every call: from the caller's matrix to a problem."""

from __future__ import annotations

from typing import Any

from dmincos.calls.like import inherited_from, require_within_pattern
from dmincos.context import Context
from dmincos.errors import InputError
from dmincos.operators.validation import is_linear_operator
from dmincos.problem.chunked import matrix_of
from dmincos.problem.constraints import are_same_constraints, checked_constraints
from dmincos.problem.inputs import as_matrix, taken
from dmincos.problem.labels import Labels
from dmincos.problem.matrix import OperatorDiagonal
from dmincos.problem.posed import Problem
from dmincos.results.factorization import Factorization
from dmincos.solvers.states import State


def pose(
    given: Any,
    context: Context,
    *,
    gram: bool,
    constraints: Any = None,
    like: Any = None,
    may_be_wide: bool = False,
    copies: bool = False,
    diagonal: OperatorDiagonal = "estimated",
) -> tuple[Problem, State | None]:
    """The problem; and, if a factorisation was given, the state that it has kept. No entry is read, unless for `like`.

    With `copies`, the problem will not be affected by later changes to the caller's array. `diagonal` says how
    that of a LinearOperator is found, unless the options ask for the exact one.
    """
    if like is not None and not isinstance(like, Factorization):
        raise InputError(f"like must be what factorize returns, not a {type(like).__name__}")
    if isinstance(given, Factorization):
        problem, kept = _of_factorization(given, context, like, gram=gram), given._state
    else:
        source = as_matrix(given, gram=gram, may_be_wide=may_be_wide or constraints is not None)
        if is_linear_operator(source):
            context.runner.require_sendable(source)
        labels, order = Labels.of(given, gram=gram)
        fields = {"labels": labels} if like is None else inherited_from(like, labels, source.shape[1], context)
        diagonal = "exact" if context.options.asks_for_diagonal else diagonal
        source = taken(source, order, axis=1)
        matrix = matrix_of(source, context, gram=gram, copies_source=copies, diagonal=diagonal, **fields)
        problem, kept = Problem(matrix), None
    if constraints is not None:
        problem = _constrained(problem, checked_constraints(problem.labels, problem.n, constraints), given)
    if like is not None:
        require_within_pattern(problem.matrix, context)
        if problem.constraints is None and like._problem.constraints is not None:
            problem = _constrained(problem, like._problem.constraints, given)
    return problem, kept


def _of_factorization(given: Factorization, context: Context, like: Factorization | None, *, gram: bool) -> Problem:
    problem = given._problem
    if gram and not problem.gram:
        raise InputError(
            "this call is for BᵀB, but the factorisation is of A itself, or has lost its B to an update with a "
            "negative weight; use factorize(B, gram=True)"
        )
    if like is None:
        return problem
    fields = inherited_from(like, problem.labels, problem.n, context)
    return problem._replace(matrix=problem.matrix.with_operator(problem.matrix.operator, is_kept=True, **fields))


def _constrained(problem: Problem, wanted: Any, given: Any) -> Problem:
    """The problem with these constraints. A factorisation keeps those that it has, and the same may be given again."""
    if problem.constraints is None:
        return problem._replace(constraints=wanted, sensitivity=None)
    if not (are_same_constraints(wanted, problem.constraints) or are_same_constraints(wanted, given.constraints)):
        raise InputError("this factorisation has other constraints of its own; factorize the matrix with these")
    return problem
