"""The layouts of release af57870's pickles."""

from __future__ import annotations

import importlib
import json
from typing import Any

from dmincos.migration.records import outermost, plain_inverse, plain_options, record
from dmincos.pickles import Plain, plain_array


def _source(old: Any) -> Any:
    """That release kept the caller's matrix unchecked, and a fit's own copy of it in the design."""
    from dmincos.operators.validation import is_dask
    from dmincos.problem.inputs import with_checked_entries

    if is_dask(old.source):
        return old.source if old.gram else old.operator.matrix
    return old.design.tall if old.design else with_checked_entries(old.source, "the matrix")


def _labels(old: Any) -> list[tuple[Any, ...]]:
    """That release kept only the names of the columns, as text."""
    import numpy as np

    names = np.array(old.names, object) if old.names else None
    return [("B", names if old.gram else None, False), ("A", None if old.gram else names, False), ("B", None, False)]


def _problem(old: Any, rotation: Any = None) -> Plain:
    system, design = old.factored, old.design
    operator = system.matrix if system else old.operator
    entries = getattr(operator, "matrix", None)
    is_sound = rotation is not None and not rotation.fields[6]
    return {
        "source": plain_array(_source(old)),
        "gram": old.gram,
        "labels": _labels(old),
        "weights": design.weights if design else None,
        "ridge": design.ridge if design else 0.0,
        "formed": plain_array(entries) if old.gram else None,
        "skew": operator.skew,
        "entry_error": operator.entry_error,
        "factor": _factor(system, *old.solving) if system and not is_sound else None,
        "rotation": dict(zip(("measured", "upper", "bound", "passes"), rotation.fields)) if is_sound else None,
    }


def _factor(system: Any, plan: Any, norm: float) -> Plain:
    factor, fields = system.factor, [plan.program, plan.history, plan.status, plan.attainable]
    state = {"plan": json.dumps(fields), "norm": norm, "threads": system.threads, "is_from_rows": False}
    if hasattr(factor, "strips"):
        return state | {"strips": factor.strips}
    analysed = system.recipe.matrix.sorted_indices()
    return state | {
        "pattern": (analysed.indptr, analysed.indices),
        "partition": (factor.order, factor.nodes.first, factor.nodes.parent),
        "ordering": system.recipe.ordering,
        "values": factor.values,
    }


def _factorization(old: Plain) -> Plain:
    return old | {"_problem": _problem(old["_problem"])}


def _fit(old: Plain) -> Plain:
    problem = _problem(old["_problem"], old.pop("_rotation"))
    return old | {"_problem": problem, "_options": plain_options(old["_options"])}


def _first_of_first(value: Any) -> Any:
    """A task in the graph of a solution that is a dask array."""
    return value[0][0]


_UPGRADES = {"Factorization": _factorization, "LeastSquaresResult": _fit, "InverseResult": plain_inverse}
_GONE = {"factors.dense": "DenseRecipe", "factors.ordering": "SparseRecipe", "factors.supernodes": "Fronts"}


def stand_in(name: str) -> Any:
    """What takes the place of that name from the package `routes`."""
    if name == "_first_of_first":
        return _first_of_first
    if name in ("Iteration", "Preconditioner"):  # these only moved
        return getattr(importlib.import_module("dmincos"), name)
    if name in _UPGRADES or name.endswith("Result"):
        return outermost(name, _UPGRADES.get(name, dict))
    if name == "Problem":  # it holds classes that have gone from modules that stay
        for home, gone in _GONE.items():
            setattr(importlib.import_module(f"dmincos.{home}"), gone, record(gone))
        importlib.import_module("dmincos.operators.design").Design.product = None  # a method that some cached
    return record(name)
