"""`like=`: what a factorisation passes on to the next one of its pattern, and what that must have in common with it."""

from __future__ import annotations

from typing import Any

from dmincos.context import Context
from dmincos.errors import InputError
from dmincos.problem.labels import Labels, differing_label
from dmincos.problem.matrix import Matrix
from dmincos.results.factorization import Factorization


def inherited_from(like: Factorization, labels: Labels, n: int, context: Context) -> dict[str, Any]:
    """The `template` and `labels` of a `Matrix` of order n, which has these labels of its own and must suit `like`."""
    earlier = like._problem
    if n != earlier.n:
        raise InputError(f"the sizes differ: this matrix has {n} unknowns, and like has {earlier.n}")
    if difference := differing_label(labels.unknowns, earlier.labels.unknowns):
        raise InputError(f"the labels differ from those of like: {difference}. Reorder the matrix, or leave out like")
    if not labels.unknowns.has_own:
        labels = earlier.labels._replace(observations=labels.observations)
    return {"labels": labels, "template": like._template(context.runner)}


def require_within_pattern(matrix: Matrix, context: Context) -> None:
    """Refuse a matrix that stores an entry outside the pattern of its template."""
    if not (matrix.template and matrix.template.pattern):
        return
    if place := matrix.template.pattern.first_outside(matrix.pattern(context.runner)):
        names = matrix.labels.names()
        where = ", ".join(repr(names[k]) if names else str(k) for k in place)
        raise InputError(
            f"{'BᵀB has a term' if matrix.gram else 'A stores an entry'} at [{where}], outside the pattern of like. "
            "Make like from a matrix that stores every entry that will be needed, as a zero if need be"
        )
