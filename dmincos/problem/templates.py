"""`like=`: what a factorisation passes on to the next one of its pattern, and what that must have in common with it."""

from __future__ import annotations

from typing import Any

from dmincos.errors import InputError
from dmincos.operators.local import ExplicitOperator
from dmincos.problem.labels import differing_label
from dmincos.problem.matrix import Problem, Template
from dmincos.problem.posing import Posed


def follow(problem: Problem, like: Any) -> None:
    """Refuse a matrix that `like` does not suit. It gets the analysis, and any labels or constraints it lacks."""
    if not isinstance(like, Posed):
        raise InputError(f"like must be what factorize returns, not a {type(like).__name__}")
    earlier = like._problem
    if problem.n != earlier.n:
        raise InputError(f"the sizes differ: this matrix has {problem.n} unknowns, and like has {earlier.n}")
    if difference := differing_label(problem.labels.unknowns, earlier.labels.unknowns):
        raise InputError(f"the labels differ from those of like: {difference}. Reorder the matrix, or leave out like")
    if not problem.labels.unknowns.has_own:
        problem.labels = earlier.labels._replace(observations=problem.labels.observations)
    if problem.asked_constraints is None:
        problem.asked_constraints = earlier.asked_constraints
    problem.template = like._template
    _require_within(problem, like._template)


def _require_within(problem: Problem, template: Template) -> None:
    if template.pattern is None:
        return
    is_explicit = not problem.gram and isinstance(problem.matrix, ExplicitOperator)
    stored = problem.matrix.pattern() if is_explicit else problem.pattern()  # type: ignore[attr-defined]
    if place := template.pattern.first_outside(stored):
        names = problem.labels.names()
        where = ", ".join(repr(names[k]) if names else str(k) for k in place)
        raise InputError(
            f"{'BᵀB has a term' if problem.gram else 'A stores an entry'} at [{where}], outside the pattern of like. "
            "Make like from a matrix that stores every entry that will be needed, as a zero if need be"
        )
