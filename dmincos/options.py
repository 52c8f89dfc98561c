"""The options that the public calls share, checked before any work is done."""

from __future__ import annotations

import dataclasses
import functools
import math
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from dask.utils import parse_bytes

from dmincos.accuracy import Accuracy
from dmincos.caching import cached_property
from dmincos.errors import InputError, require_choice, require_integer, require_number
from dmincos.files import local_path
from dmincos.solvers.mincos.methods import METHODS, Conjugate, Method


@dataclass(frozen=True)
class Options:
    method: Method = Conjugate()
    rtol: float | None = None
    atol: float | None = None  # of a log-determinant
    merit_tol: float | None = None
    traces: str = "auto"
    scaling: str = "auto"
    factor: bool | str = "auto"
    M: Any = None  # the caller's preconditioner, unchecked
    asks_for_diagonal: bool = False  # `scaling` was "jacobi" as it was given
    maxiter: int = 100_000
    seed: int = 0
    x0: Any = None
    chunks: int | str | None = None  # columns per block, or a block's size such as "64MB"
    callback: Callable[[Any], Any] | None = None
    progress: bool = False
    out: Path | None = None
    overwrite: bool = False
    checkpoint: Path | None = None
    checkpoint_every: int = 50
    symmetrize: bool = False
    symmetric: bool = False
    check: bool = True

    @cached_property
    def goal(self) -> Accuracy:
        default = 1e-6 if self.merit_tol is None else math.inf
        return Accuracy(self.rtol or default, self.merit_tol or math.inf)

    @staticmethod
    def parse(**given: Any) -> Options:
        """Check the caller's values. None stands for an option's default.

        `traces` stays "auto" only where it depends on A's size.
        """
        values = {name: value for name, value in given.items() if value is not None}
        if "out" in values or "checkpoint" in values or not _PLAIN.issuperset(map(type, values.values())):
            return _parsed(**values)
        return _remembered(**values)

    def width(self, n: int) -> int | None:
        """The columns per block that the caller asked for, if any, where a column has n entries."""
        if isinstance(self.chunks, str):
            return min(n, max(1, parse_bytes(self.chunks) // (8 * n)))
        return self.chunks and min(self.chunks, n)

    @property
    def allows_other_solvers(self) -> bool:
        """Whether another iterative solver may replace MinCos. The paper's methods and scalings run as asked for."""
        return self.method.takes_shortcuts and self.scaling == "jacobi" and self.maxiter > 0

    def needs_exact(self) -> str:
        """Why sampled traces cannot serve these options, or nothing if they can."""
        if self.x0 is not None:
            return "x0 is not a polynomial in A, so no program of steps can start from it"
        if self.symmetrize:
            return "symmetrize needs the whole iterate at every step (symmetric=True averages once, at the end)"
        if self.checkpoint:
            return "a sweep has no iterate to checkpoint (with out=, it resumes from the blocks already written)"
        return ""

    def needs_iteration(self) -> str:
        """The option that asks for the iterative solver rather than a factor, if any does."""
        asked = {
            f"method={self.method.name!r}": not self.method.defaults["factor"],
            f"scaling={self.scaling!r}": self.scaling != "auto",
            "M": self.M is not None,
            "traces='exact'": self.traces == "exact",
            "x0": self.x0 is not None,
            "symmetrize": self.symmetrize,
            "checkpoint": self.checkpoint,
            "maxiter=0": not self.maxiter,
        }
        return next((name for name, is_asked in asked.items() if is_asked), "")


NAMES = tuple(field.name for field in dataclasses.fields(Options))
_PLAIN = frozenset((bool, int, float, str))


def _parsed(**values: Any) -> Options:
    for name, convert in _CONVERTERS.items():
        if name in values:
            values[name] = convert(values[name], name)
    options = Options(**values)

    require_choice("traces", options.traces, ("auto", "exact", "sampled"))
    require_choice("scaling", options.scaling, ("auto", "none", "jacobi"))
    if options.callback is not None and not callable(options.callback):
        raise InputError(f"callback must be callable, not {options.callback!r}")
    if options.out and options.out.suffix.lower() in (".npy", ".npz", ".mtx", ".csv"):
        raise InputError(f"out is a Zarr path, not a {options.out.suffix} file; end it in .zarr")
    if options.out and options.checkpoint and _nested(options.out, options.checkpoint):
        raise InputError("out and checkpoint must be separate folders")
    if options.traces == "sampled" and options.needs_exact():
        raise InputError(f"traces='sampled' cannot work here: {options.needs_exact()}. Use traces='exact'")

    if options.M is not None and (options.scaling != "auto" or options.traces == "exact" or options.needs_exact()):
        raise InputError("M cannot be combined with scaling, traces='exact', x0, symmetrize or checkpoint")
    if options.factor is True and (other := options.needs_iteration()):
        raise InputError(f"factor=True cannot be combined with {other}, which asks for the iterative solver")

    defaults = options.method.defaults | ({"traces": "exact"} if options.needs_exact() else {})
    defaults |= {"factor": False} if options.needs_iteration() else {}
    defaults |= {} if options.M is None else {"traces": "sampled", "scaling": "jacobi"}
    settled: dict[str, Any] = {name: value for name, value in defaults.items() if getattr(options, name) == "auto"}
    return dataclasses.replace(options, **settled, asks_for_diagonal=options.scaling == "jacobi")


_remembered = functools.lru_cache(maxsize=32, typed=True)(_parsed)  # for a loop of quick calls


def _nested(out: Path, checkpoint: Path) -> bool:
    partial = out.with_name(out.name + ".partial")
    return out.is_relative_to(checkpoint) or checkpoint.is_relative_to(out) or checkpoint.is_relative_to(partial)


def _method(value: Any, name: str) -> Method:
    if isinstance(value, Method):
        return value
    require_choice(name, value, METHODS)
    return METHODS[value]()


def _tolerance(value: Any, name: str) -> float:
    require_number(name, value, 0)
    return float(value)


def _count(value: Any, name: str) -> int:
    require_integer(name, value, 1 if name == "checkpoint_every" else 0)
    return int(value)


def _seed(value: Any, name: str) -> int:
    return int(value.integers(2**63)) if isinstance(value, np.random.Generator) else _count(value, name)


def _flag(value: Any, name: str) -> bool:
    if not isinstance(value, (bool, np.bool_)):
        raise InputError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def _factor(value: Any, name: str) -> bool | str:
    if not (isinstance(value, (bool, np.bool_)) or (isinstance(value, str) and value == "auto")):
        raise InputError(f"{name} must be 'auto', True or False, not {value!r}")
    return value if isinstance(value, str) else bool(value)


def _chunks(chunks: Any, name: str) -> int | str | None:
    """Columns per block or a block's size, from any of dask's ways to give chunks."""
    if isinstance(chunks, (tuple, list)) and len(chunks) == 2:
        chunks = chunks[1]
    if isinstance(chunks, (tuple, list)) and len(chunks):
        chunks = chunks[0]
    if isinstance(chunks, str):
        try:
            return None if chunks == "auto" else f"{parse_bytes(chunks)}B"
        except ValueError:
            raise InputError(f"{name} must be a number of columns or a size such as '64MB', not {chunks!r}") from None
    if chunks is None or (isinstance(chunks, int) and chunks == -1):
        return sys.maxsize
    require_integer(name, chunks, 1)
    return int(chunks)


_CONVERTERS: dict[str, Callable[[Any, str], Any]] = {
    "method": _method,
    "seed": _seed,
    "factor": _factor,
    "chunks": _chunks,
    **dict.fromkeys(("rtol", "atol", "merit_tol"), _tolerance),
    **dict.fromkeys(("maxiter", "checkpoint_every"), _count),
    **dict.fromkeys(("out", "checkpoint"), local_path),
    **dict.fromkeys(("progress", "overwrite", "symmetrize", "symmetric", "check"), _flag),
}
