"""Loads pickles of earlier releases that name private modules, which have since moved or gone.

Asked to import such a module, `Finder` makes it up. One that has `_MOVED` passes its names on from their new homes. One
that is `_RETIRED` gets stand-ins from the file for its release, and nothing else knows the old layouts.
"""

from __future__ import annotations

import importlib
from functools import partial
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# A lazy array's graph names its tasks, and whatever they hold. So their modules go here when they move.
_MOVED = {
    "factors.pieces.bundles": "factors.distributed.bundles",
    "factors.pieces.cut": "factors.distributed.cut",
    "factors.pieces.moves": "factors.distributed.moves",
    "factors.pieces.tiles": "factors.distributed.tiles",
    "kernels.steps": "steps",
    "kernels.sweeper": "kernels.stepping.sweeper",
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
    "release_45dcb86": (
        "calls.diagonal calls.least_squares calls.options calls.polynomial calls.results operators.sparse"
    ),
    "release_af57870": (
        "routes.columns routes.dropping routes.factorization routes.fit_results routes.options routes.part_results "
        "routes.plans routes.polynomial routes.problem routes.results routes.rotating"
    ),
}
_RELEASE_OF = {module: release for release, modules in _RETIRED.items() for module in modules.split()}


def _resolved(module: str, name: str) -> Any:
    """What now stands for that name of an old module."""
    if name.startswith("__"):  # the import system's own questions
        raise AttributeError(name)
    if (
        release := "release_45dcb86"
        if (module, name) == ("kernels.sweeper", "BandedSystem")
        else _RELEASE_OF.get(module)
    ):
        return importlib.import_module(f"dmincos.migration.{release}").stand_in(name)
    return getattr(importlib.import_module(f"dmincos.{_MOVED[module]}"), _RENAMED.get(name, name))


class Finder:
    """The importer of modules that earlier releases had.

    It goes at the end of `sys.meta_path`, where it is asked only for those that do not exist.
    """

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        package, _, own = name.partition(".")  # type: ignore[assignment]
        if package != "dmincos" or not (own in _RELEASE_OF or own in _MOVED or own in _GONE_PACKAGES):
            return None
        return ModuleSpec(name, self, is_package=own in _GONE_PACKAGES)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        if (own := module.__name__.removeprefix("dmincos.")) not in _GONE_PACKAGES:
            vars(module)["__getattr__"] = partial(_resolved, own)
