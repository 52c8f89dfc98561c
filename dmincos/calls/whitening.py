"""The first half of generalised least squares, which is a call of its own on the covariance."""

from __future__ import annotations

from typing import Any, Self

from dmincos.errors import REMEDIES, ConvergenceError, InputError
from dmincos.operators.validation import is_dask, is_linear_operator
from dmincos.parts.whitening import Whitening
from dmincos.problem.inputs import as_array, taken
from dmincos.problem.labels import Axis
from dmincos.problem.options import Options
from dmincos.problem.posing import Posed, pose
from dmincos.results.finish import Ending, Result, finish
from dmincos.routes.answers import Answer
from dmincos.routes.choosing import choose
from dmincos.schedules.design import Distortion


class _Whitened(Result):
    value: tuple[list[Any], Distortion]

    @classmethod
    def _of(cls, part: Any, answer: Answer[Any], ending: Ending) -> Self | None:
        made = cls()
        made.value = answer.value
        return made if ending.converged else None


def _require_usable(covariance: Any, tall: Any) -> None:
    if isinstance(covariance, Posed) and (
        covariance._problem.gram or covariance._problem.asked_constraints is not None
    ):
        raise InputError("covariance must be a factorisation of the covariance itself, without gram or constraints")
    shape, rows = (
        (covariance if isinstance(covariance, Posed) else as_array(covariance, "covariance")).shape,
        tall.shape[0],
    )
    if tuple(shape) != (rows, rows):
        hint = "; for variances alone, pass their reciprocals as weights" * (tuple(shape) == (rows,))
        raise InputError(f"covariance must be {rows} × {rows}, as B has {rows} rows, but its shape is {shape}{hint}")
    if is_linear_operator(covariance) or is_linear_operator(tall):
        raise InputError("covariance needs the entries of both B and the covariance, which a LinearOperator lacks")


def whiten(covariance: Any, arrays: list[Any], rows: Axis, fit: Options) -> tuple[list[Any], Distortion]:
    """B and y, as `arrays` with those `rows`, with errors that are independent."""
    _require_usable(covariance, arrays[0])
    try:
        problem, options = pose(covariance, False, {"rtol": fit.rtol, "seed": fit.seed, "progress": fit.progress})
        problem.labels = problem.labels.owned_by("covariance")
        order = problem.labels.order_of(rows)
        part = Whitening(problem, options, [taken(each, order) for each in arrays])
        problem.has_dask_input |= any(map(is_dask, arrays))
        return finish(choose(problem, options, part.need), part, _Whitened).value
    except InputError as error:
        raise InputError(f"covariance: {error}".replace(": A must", " must", 1)) from None
    except ConvergenceError as error:
        seen = (error.cause or REMEDIES[error.status]).partition(". ")[0].replace("unknown", "row")
        cause = f"the covariance must be definite, but {seen}. Check it, or add a nugget to its diagonal"
        raise ConvergenceError(error.status, None, cause) from None
