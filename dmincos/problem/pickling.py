"""A kept problem, to and from the plain values of a pickle. `docs/formats.md` lists them."""

from __future__ import annotations

from dmincos.errors import InputError
from dmincos.factors.pattern import Pattern
from dmincos.operators import validation
from dmincos.operators.local import explicit_operator
from dmincos.operators.low_rank import Update
from dmincos.operators.updated import UpdatedOperator
from dmincos.pickles import Plain, plain_array, restored_array
from dmincos.problem.labels import Axis, Labels
from dmincos.problem.matrix import Matrix
from dmincos.problem.posed import DataSensitivity, Problem
from dmincos.problem.template import Template


def plain_problem(problem: Problem) -> Plain:
    matrix, template = problem.matrix, problem.matrix.template
    if not (operator := matrix.on_driver):
        raise InputError(
            "this cannot be pickled: its matrix is too large for one process, and lies on the workers with its factor. "
            "Save the matrix, as with `to_zarr`, and call factorize on it again"
        )
    update, operator = matrix.update, operator.base if isinstance(operator, UpdatedOperator) else operator
    explicit = operator.formed(0) if problem.gram else None
    return {
        "source": plain_array(matrix.source),
        "gram": problem.gram,
        "labels": [tuple(axis) for axis in problem.labels],
        "weights": matrix.weights,
        "ridge": matrix.ridge,
        "formed": explicit and plain_array(explicit.as_stored()),
        "skew": operator.skew,
        "entry_error": operator.entry_error,
        "doubts": getattr(operator, "doubts", None),
        "update": update and (plain_array(update.rows), update.weights),
        "constraints": plain_array(problem.constraints),
        "sensitivity": problem.sensitivity and tuple(problem.sensitivity),
        "allowed": tuple(template.pattern) if template and template.pattern else None,
    }


def restored_problem(plain: Plain) -> Problem:
    source, allowed = restored_array(plain["source"]), plain["allowed"]
    matrix = Matrix(
        source,
        plain["gram"],
        Labels(*(Axis(*axis) for axis in plain["labels"])),
        None if allowed is None else Template(None, Pattern(*allowed)),
        plain["weights"],
        plain["ridge"],
        is_checked=not validation.is_dask(source),
        is_kept=True,
    )
    entries = restored_array(plain["formed"]) if matrix.gram else source
    if entries is not None and not validation.is_linear_operator(entries):
        operator = explicit_operator(entries, plain["skew"])
        operator.entry_error, operator.doubts = plain["entry_error"], plain.get("doubts")
        update = Update(restored_array(plain["update"][0]), plain["update"][1]) if plain.get("update") else None
        matrix = matrix.with_operator(UpdatedOperator(operator, update) if update else operator, is_kept=True)
    sensitivity = DataSensitivity(*plain["sensitivity"]) if plain.get("sensitivity") else None
    return Problem(matrix, restored_array(plain["constraints"]), sensitivity=sensitivity)
