"""What the calls' signatures share: the types of their arguments, and the refusal of any other."""

from __future__ import annotations

import difflib
import functools
import inspect
import os
from collections.abc import Callable, Sequence
from typing import Any, Literal, ParamSpec, Protocol, TypeAlias, TypeVar

import numpy as np

from dmincos.errors import InputError
from dmincos.memory_limits import within_memory
from dmincos.options import NAMES
from dmincos.progress import Iteration
from dmincos.solvers.mincos import methods


class Shaped(Protocol):
    """An array of NumPy, SciPy, dask, Zarr, pandas or xarray; a LinearOperator; or a factorisation."""

    @property
    def shape(self) -> Any: ...


Array: TypeAlias = Shaped | Sequence[Any]
Method: TypeAlias = Literal["conjugate", "mincos", "random", "abbmin", "stea1", "stea2"] | methods.Method
Traces: TypeAlias = Literal["auto", "exact", "sampled"]
Scaling: TypeAlias = Literal["auto", "none", "jacobi"]
Factor: TypeAlias = bool | Literal["auto"]
Seed: TypeAlias = int | np.random.Generator
Chunks: TypeAlias = int | str | Sequence[Any] | None
Callback: TypeAlias = Callable[[Iteration], object] | None
Constraints: TypeAlias = Array | Literal["nullspace"] | None
Folder: TypeAlias = str | os.PathLike[str] | None

P = ParamSpec("P")
R = TypeVar("R")


def public(call: Callable[P, R]) -> Callable[P, R]:
    """An unknown keyword raises `InputError`, with a suggestion, where Python would raise `TypeError`."""
    parameters = inspect.signature(call).parameters
    names = frozenset(parameters)
    options = [name for name, each in parameters.items() if each.default is not each.empty]

    @functools.wraps(call)
    def checking(*arguments: P.args, **keywords: P.kwargs) -> R:
        for name in keywords.keys() - names:
            close = [] if name in (*NAMES, "constraints") else difflib.get_close_matches(name, options, 1)
            hint = f"did you mean {close[0]!r}?" if close else f"it takes {', '.join(options)}"
            raise InputError(f"{name!r} is not an option of this call; {hint}")
        return call(*arguments, **keywords)

    return within_memory(checking)
