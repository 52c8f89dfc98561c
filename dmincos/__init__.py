"""Certified approximate inverses of large SPD matrices with the MinCos method, on dask."""

from __future__ import annotations

import importlib
import sys
from typing import TYPE_CHECKING, Any

from dmincos.errors import ClusterError, ConvergenceError, InputError
from dmincos.migration import Finder

if TYPE_CHECKING:
    from dmincos import gallery
    from dmincos import jax as jax
    from dmincos import torch as torch
    from dmincos.calls.factorize import factorize
    from dmincos.calls.gram_inverse import gram_inverse
    from dmincos.calls.inverse import inverse
    from dmincos.calls.inverse_block import inverse_block
    from dmincos.calls.inverse_diagonal import inverse_diagonal
    from dmincos.calls.inverse_entries import inverse_entries
    from dmincos.calls.logdet import logdet
    from dmincos.calls.lstsq import lstsq
    from dmincos.calls.preconditioner import preconditioner
    from dmincos.calls.sample import sample
    from dmincos.calls.solve import solve
    from dmincos.calls.sparse_inverse import sparse_inverse
    from dmincos.problem.reading import read_matrix
    from dmincos.progress import Iteration
    from dmincos.results.determinant import LogdetResult
    from dmincos.results.factorization import Factorization
    from dmincos.results.fit import LeastSquaresResult
    from dmincos.results.inverse import InverseResult
    from dmincos.results.parts import DiagonalResult, EntriesResult, SampleResult, SolveResult
    from dmincos.results.preconditioners import Preconditioner, SparseInverseResult
    from dmincos.solvers.mincos.methods import ABBmin, Conjugate, MinCos, Random, Stea1, Stea2

__version__ = "0.1.0"
__all__ = [
    "ABBmin",
    "ClusterError",
    "Conjugate",
    "ConvergenceError",
    "DiagonalResult",
    "EntriesResult",
    "Factorization",
    "InputError",
    "InverseResult",
    "Iteration",
    "LeastSquaresResult",
    "LogdetResult",
    "MinCos",
    "Preconditioner",
    "Random",
    "SampleResult",
    "SolveResult",
    "SparseInverseResult",
    "Stea1",
    "Stea2",
    "factorize",
    "gallery",
    "gram_inverse",
    "inverse",
    "inverse_block",
    "inverse_diagonal",
    "inverse_entries",
    "logdet",
    "lstsq",
    "preconditioner",
    "read_matrix",
    "sample",
    "solve",
    "sparse_inverse",
]

# Imported on first use, so that the command line starts quickly. Each call has the file of its name in `calls`.
_HOMES = {
    **dict.fromkeys(("ABBmin", "Conjugate", "MinCos", "Random", "Stea1", "Stea2"), "solvers.mincos.methods"),
    **dict.fromkeys(("DiagonalResult", "EntriesResult", "SampleResult", "SolveResult"), "results.parts"),
    **dict.fromkeys(("Preconditioner", "SparseInverseResult"), "results.preconditioners"),
    "Factorization": "results.factorization",
    "InverseResult": "results.inverse",
    "Iteration": "progress",
    "LeastSquaresResult": "results.fit",
    "LogdetResult": "results.determinant",
    "read_matrix": "problem.reading",
}

sys.meta_path.append(Finder())

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name in ("gallery", "jax", "torch"):  # the last two need extras, so `import *` leaves them out
            return importlib.import_module("dmincos." + name)
        if name not in __all__:
            raise AttributeError(f"module 'dmincos' has no attribute {name!r}")
        globals()[name] = getattr(importlib.import_module("dmincos." + _HOMES.get(name, "calls." + name)), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return __all__
