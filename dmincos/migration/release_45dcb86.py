"""The layouts of release 45dcb86's pickles. Its operators held their M, and its fits held only BᵀB."""

from __future__ import annotations

import json
import math
from typing import Any

import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import dmincos
from dmincos.kernels.panels import padded_matrix
from dmincos.migration.records import Record, outermost, plain_inverse, plain_options, record
from dmincos.operators import build, design
from dmincos.operators.validation import without_zeros
from dmincos.pickles import Plain, plain_array
from dmincos.solvers.mincos.scaling import system_for


def _unwrapped(matrix: Any) -> Any:
    """An array as it is, and a `Product` or a `_Shifted` one as a LinearOperator."""
    if not isinstance(matrix, Record):
        return matrix
    if type(matrix).__name__ == "_Shifted":
        gram, shift = matrix.fields
        return _unwrapped(gram) + shift * aslinearoperator(sp.eye_array(_unwrapped(gram).shape[0]))
    first, *others = (aslinearoperator(_unwrapped(each)) for each in matrix.fields[0])
    return math.prod(others, start=first)


def _matrix_of(operator: Any) -> Any:
    if "system" not in (held := vars(operator)):
        return _unwrapped(held["matrix" if "matrix" in held else "product"])
    banded = without_zeros(padded_matrix(operator.system.fields[0], operator.n))
    return banded[operator.position][:, operator.position].sorted_indices()


def _preconditioner(old: Plain) -> Plain:
    operator, own = old["_matrix"], {"spectral_bound": old["spectral_bound"], "_axes": (None, None)}
    return own | {
        "factors": [plain_array(_matrix_of(operator))],
        "m": operator.m,
        "program": json.dumps(old["_program"]),
    }


def _inverse(old: Plain) -> Plain:
    """A failure's X is lazy, so the operator in its graph is made into the system that the tasks now take."""
    for node in dict(old["X"].dask).values():
        if hasattr(getattr(node, "value", None), "m"):
            node.value = system_for(build.from_factors([_matrix_of(node.value)]), node.value.m)
    return plain_inverse(old)


def _fit(old: Plain) -> Plain:
    problem = {
        "source": plain_array(_unwrapped(old.pop("_gram"))),
        "gram": False,
        "labels": [(owner, None, False) for owner in "AAB"],
        **dict.fromkeys(("weights", "formed", "factor", "rotation")),
        **dict.fromkeys(("ridge", "skew", "entry_error"), 0.0),
    }
    unknown = {"cause": "", "names": [], "factored": False, "error_bound": math.inf, "_known_sigma": None}
    return old | unknown | {"_problem": problem, "_options": plain_options(old["_options"])}


_UPGRADES = {
    "Preconditioner": _preconditioner,
    "InverseResult": _inverse,
    "LeastSquaresResult": _fit,
    "DiagonalResult": lambda old: old | {"factored": False, "cause": ""},
}


def stand_in(name: str) -> Any:
    """What takes the place of that name from one of that release's modules."""
    # Two classes have gone from modules that stay.
    vars(build).setdefault("Product", record("Product"))
    vars(design).setdefault("_Shifted", record("_Shifted"))
    if name == "Iteration":  # it only moved
        return dmincos.Iteration
    return outermost(name, _UPGRADES[name]) if name in _UPGRADES else record(name)
