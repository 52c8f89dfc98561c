"""The first half of generalised least squares, which is a call of its own on the covariance."""

from __future__ import annotations

from typing import Any

from dmincos.calls.posing import pose
from dmincos.context import Context
from dmincos.errors import ConvergenceError, InputError
from dmincos.operators.design import Distortion
from dmincos.operators.validation import is_linear_operator
from dmincos.options import Options
from dmincos.problem.inputs import as_array, taken
from dmincos.problem.labels import Axis
from dmincos.queries.whitening import Whitening
from dmincos.results.factorization import Factorization
from dmincos.results.finish import value_of


def _require_usable(covariance: Any, tall: Any) -> None:
    is_factored = isinstance(covariance, Factorization)
    if is_factored and (covariance.gram or covariance._problem.constraints is not None):
        raise InputError("covariance must be a factorisation of the covariance itself, without gram or constraints")
    shape, rows = (covariance if is_factored else as_array(covariance, "covariance")).shape, tall.shape[0]
    if tuple(shape) != (rows, rows):
        hint = "; for variances alone, pass their reciprocals as weights" * (tuple(shape) == (rows,))
        raise InputError(f"covariance must be {rows} × {rows}, as B has {rows} rows, but its shape is {shape}{hint}")
    if is_linear_operator(covariance) or is_linear_operator(tall):
        raise InputError("covariance needs the entries of both B and the covariance, which a LinearOperator lacks")


def whiten(covariance: Any, fit: Context, arrays: list[Any], rows: Axis) -> tuple[list[Any], Distortion]:
    """B and y, as `arrays` with those `rows`, with errors that are independent."""
    _require_usable(covariance, arrays[0])
    try:
        context = fit.with_own_options(
            Options.parse(rtol=fit.options.rtol, seed=fit.options.seed, progress=fit.options.progress)
        )
        problem, kept = pose(covariance, context, gram=False)
        order = problem.labels.owned_by("covariance").order_of(rows)
        return value_of(Whitening(problem, context, [taken(each, order) for each in arrays]), kept)
    except InputError as error:
        raise InputError(f"covariance: {error}".replace(": A must", " must", 1)) from None
    except ConvergenceError as error:
        seen = error.cause.partition(". ")[0].replace("unknown", "row")
        cause = f"the covariance must be definite, but {seen}. Check it, or add a nugget to its diagonal"
        raise ConvergenceError(error.status, None, cause) from None
