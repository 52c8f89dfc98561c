"""Certified approximate inverses of large SPD matrices with the MinCos method, on dask."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from dmincos.errors import ClusterError, ConvergenceError, InputError

if TYPE_CHECKING:
    from dmincos import gallery
    from dmincos.calls.inverse import gram_inverse, inverse
    from dmincos.calls.least_squares import lstsq
    from dmincos.calls.parts import factorize, inverse_block, inverse_diagonal, inverse_entries, solve
    from dmincos.calls.preconditioners import preconditioner, sparse_inverse
    from dmincos.io.reading import read_matrix
    from dmincos.methods import ABBmin, Conjugate, MinCos, Random, Stea1, Stea2
    from dmincos.routes.results import InverseResult

__version__ = "0.1.0"
__all__ = [
    "ABBmin",
    "ClusterError",
    "Conjugate",
    "ConvergenceError",
    "InputError",
    "InverseResult",
    "MinCos",
    "Random",
    "Stea1",
    "Stea2",
    "factorize",
    "gallery",
    "gram_inverse",
    "inverse",
    "inverse_block",
    "inverse_diagonal",
    "inverse_entries",
    "lstsq",
    "preconditioner",
    "read_matrix",
    "solve",
    "sparse_inverse",
]

# Imported on first use, so that the command line starts quickly.
_HOMES = {
    "InverseResult": "routes.results",
    "gram_inverse": "calls.inverse",
    "inverse": "calls.inverse",
    **dict.fromkeys(("factorize", "inverse_block", "inverse_diagonal", "inverse_entries", "solve"), "calls.parts"),
    "lstsq": "calls.least_squares",
    "preconditioner": "calls.preconditioners",
    "read_matrix": "io.reading",
    "sparse_inverse": "calls.preconditioners",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module 'dmincos' has no attribute {name!r}")
        if name == "gallery":
            return importlib.import_module("dmincos.gallery")
        return getattr(importlib.import_module("dmincos." + _HOMES.get(name, "methods")), name)

    def __dir__() -> list[str]:
        return __all__
