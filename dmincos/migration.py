"""Loads pickles of earlier releases that name private modules, which have since moved or gone.

Asked to import such a module, `Finder` makes it up. One that has `_MOVED` passes its names on from their new homes.

The unstamped pickles of release af57870 start with a class from one of the `_RETIRED` modules. Those get stand-ins that
only record what the pickle gives them. The outermost then turns the records into the plain form of version 3, and
becomes what `pickles.restore` makes of that. Nothing else knows the old layouts.
"""

from __future__ import annotations

import importlib
import json
from collections.abc import Callable
from functools import partial
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from dmincos.pickles import Plain, plain_array, restore

# A lazy array's graph names its tasks, and whatever they hold. So their modules go here when they move.
_MOVED = {
    "factors.pieces.bundles": "factors.distributed.bundles",
    "factors.pieces.cut": "factors.distributed.cut",
    "factors.pieces.moves": "factors.distributed.moves",
    "factors.pieces.tiles": "factors.distributed.tiles",
    "methods.abbmin": "solvers.mincos.methods.abbmin",
    "methods.conjugate": "solvers.mincos.methods.conjugate",
    "methods.driver": "accuracy",
    "methods.mincos": "solvers.mincos.methods.mincos",
    "methods.relaxed": "solvers.mincos.methods.relaxed",
    "methods.stea": "solvers.mincos.methods.stea",
    "operators.banded": "solvers.mincos.banded",
    "operators.factored": "solvers.cholesky.systems",
    "operators.supernodal": "solvers.cholesky.supernodal",
    "operators.system": "solvers.mincos.systems",
    "parts.solutions": "queries.solutions",
    "schedules.columns": "solvers.mincos.column_engine",
    "schedules.coupled": "solvers.mincos.coupled_engine",
    "schedules.design": "operators.design",
    "schedules.lowering": "solvers.constrained.lowering",
    "schedules.pieces.agenda": "solvers.distributed_cholesky.agenda",
    "schedules.pieces.factor": "solvers.distributed_cholesky.factor",
    "schedules.pieces.sweep": "solvers.distributed_cholesky.sweep",
    "schedules.products": "operators.products",
    "schedules.spread": "operators.spread",
    "schedules.sweep": "solvers.sweep",
    "schedules.tiles": "operators.tiles",
}
_RENAMED = {"divided": "trsm"}
_GONE_PACKAGES = "factors.pieces", "methods", "parts", "routes", "schedules", "schedules.pieces"
_RETIRED = {
    "dmincos.routes.columns": ("_first_of_first",),
    "dmincos.routes.dropping": ("SparseInverseResult",),
    "dmincos.routes.factorization": ("Factorization",),
    "dmincos.routes.fit_results": ("LeastSquaresResult",),
    "dmincos.routes.options": ("Options",),
    "dmincos.routes.part_results": ("DiagonalResult", "EntriesResult", "SolveResult"),
    "dmincos.routes.plans": ("Plan",),
    "dmincos.routes.polynomial": ("Preconditioner",),
    "dmincos.routes.problem": ("Problem",),
    "dmincos.routes.results": ("History", "InverseResult", "Iteration"),
    "dmincos.routes.rotating": ("Rotation",),
}
_GONE = {  # from modules that stay
    "dmincos.factors.dense": "DenseRecipe",
    "dmincos.factors.ordering": "SparseRecipe",
    "dmincos.factors.supernodes": "Fronts",
}


class _Record:
    """Keeps an object's attributes, or a named tuple's `fields`."""

    fields: tuple[Any, ...]

    def __new__(cls, *fields: Any) -> _Record:
        record = super().__new__(cls)
        record.fields = fields
        return record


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


def _attributes(record: Any) -> Plain:
    return {name: value for name, value in vars(record).items() if name != "fields"}


def _factorization(old: Plain) -> Plain:
    return old | {"_problem": _problem(old["_problem"])}


def _fit(old: Plain) -> Plain:
    options = _attributes(old["_options"])
    options["method"] = options["method"].name, dict(vars(options["method"]))
    problem = _problem(old["_problem"], old.pop("_rotation"))
    return old | {"_problem": problem, "_options": options}


_UPGRADES: dict[str, Callable[[Plain], Plain]] = {
    "Factorization": _factorization,
    "LeastSquaresResult": _fit,
    "InverseResult": lambda old: old | {"history": _attributes(old["history"])},
    **dict.fromkeys(("DiagonalResult", "EntriesResult", "SolveResult", "SparseInverseResult"), dict),
}


class _Outermost:
    def __setstate__(self, old: Plain) -> None:
        name = type(self).__name__
        restored = restore(name, 3, _UPGRADES[name](old))
        vars(self).update(vars(restored))
        self.__class__ = type(restored)


def _first_of_first(value: Any) -> Any:
    """A task in the graph of a solution that is a dask array."""
    return value[0][0]


def _stand_in(name: str) -> Any:
    if name == "_first_of_first":
        return _first_of_first
    if name in ("Iteration", "Preconditioner"):  # these only moved
        return getattr(importlib.import_module("dmincos"), name)
    return type(name, (_Outermost if name in _UPGRADES else _Record,), {})


def _passed_on(home: str, name: str) -> Any:
    if name.startswith("__"):  # the import system's own questions
        raise AttributeError(name)
    return getattr(importlib.import_module(f"dmincos.{home}"), _RENAMED.get(name, name))


class Finder:
    """The importer of modules that earlier releases had.

    It goes at the end of `sys.meta_path`, where it is asked only for those that do not exist.
    """

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        package, _, own = name.partition(".")  # type: ignore[assignment]
        if package != "dmincos" or not (name in _RETIRED or own in _MOVED or own in _GONE_PACKAGES):
            return None
        return ModuleSpec(name, self, is_package=own in _GONE_PACKAGES)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        if home := _MOVED.get(module.__name__.removeprefix("dmincos.")):
            vars(module)["__getattr__"] = partial(_passed_on, home)
        vars(module).update({name: _stand_in(name) for name in _RETIRED.get(module.__name__, ())})
        if module.__name__ == "dmincos.routes.problem":
            for home, name in _GONE.items():
                setattr(importlib.import_module(home), name, _stand_in(name))
            importlib.import_module("dmincos.operators.design").Design.product = None  # a method that some cached
