"""The start of every call."""

from __future__ import annotations

import copy
import dataclasses
import time
from collections.abc import Mapping
from typing import Any

from dmincos.errors import InputError
from dmincos.operators import validation
from dmincos.problem.constraints import constrain
from dmincos.problem.inputs import as_matrix, taken
from dmincos.problem.labels import Labels
from dmincos.problem.matrix import Problem, Template
from dmincos.problem.options import Options, parse_options
from dmincos.problem.requests import square_for


class Posed:
    """Something that stands in for a matrix, with the work already done on it."""

    _problem: Problem
    _template: Template
    shape: tuple[int, int]


def pose(matrix: Any, gram: bool, arguments: Mapping[str, Any], may_be_wide: bool = False) -> tuple[Problem, Options]:
    """Refuse bad shapes and options, and read no entry. A call passes its `locals()`, which hold its options."""
    constraints = arguments.get("constraints")
    if isinstance(matrix, Posed):
        if gram and not matrix._problem.gram:
            raise InputError("this call is for BᵀB, but the factorisation is of A itself; use factorize(B, gram=True)")
        problem = copy.copy(matrix._problem)
        problem.started = time.perf_counter()
    else:
        source = as_matrix(matrix, gram, may_be_wide or constraints is not None)
        labels, order = Labels.of(matrix, gram)
        problem = Problem(taken(source, order, axis=1), gram)
        problem.labels = labels
    options = parse_options(arguments, problem.n)
    if constraints is not None:
        constrain(problem, constraints)
    if options.x0 is not None:
        options = dataclasses.replace(options, x0=square_for(problem, arguments["x0"], options.x0, "x0"))
    problem.tile = options.chunks
    problem.has_dask_input |= validation.is_dask(options.x0)
    return problem, options
