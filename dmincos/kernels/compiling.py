"""How every kernel is compiled: GIL released, no threads of its own, cached on disk."""

from __future__ import annotations

import functools
import hashlib
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
from numba import types

from dmincos.memory_limits import require_spare_addresses

_ROOT = Path(__file__).parents[1]
_FILES = sorted(path for folder in ("kernels", "factors") for path in (_ROOT / folder).rglob("*.py"))
_SOURCES = hashlib.sha256(b"".join(map(Path.read_bytes, _FILES))).digest()
_COMPILING = 1e8  # bytes
_linked: dict[str, Any] = {}  # which keeps their code alive


@functools.cache
def _announce() -> None:
    if sys.stderr and sys.stderr.isatty():
        print("dmincos: compiling kernels for this machine, which takes some seconds, once", file=sys.stderr)


class _LabelledFiles:
    """Numba's cache files, each labelled with what it was compiled for and from.

    Numba numbers them in order of arrival and trusts its index, so workers that compile at the same time can be
    handed code for other types or another CPU. Nor does it notice a change in a helper from another file.
    """

    def __init__(self, files: Any) -> None:
        self._files = files
        self.flush = files.flush

    def save(self, key: Any, code: Any) -> None:
        with suppress(Exception):  # a full disk or a damaged index only costs the next process a compilation
            self._files.save(key, (_SOURCES, key, code))

    def load(self, key: Any) -> Any:
        require_spare_addresses()
        try:
            found = self._files.load(key)
        except Exception:  # unpickling a damaged file can raise anything
            with suppress(OSError):
                self.flush()
            found = None
        if found and found[:2] == (_SOURCES, key):
            return found[2]
        require_spare_addresses(_COMPILING)
        _announce()
        return None


def compiled(function: Callable[..., Any], is_for_c: bool = False) -> Any:
    require_spare_addresses(_COMPILING)  # Numba takes as much to start, before it looks in the cache
    settings = {"nogil": True, "no_cfunc_wrapper": not is_for_c, "no_cpython_wrapper": is_for_c, "error_model": "numpy"}
    try:
        kernel = numba.njit(cache=True, **settings)(function)
    except RuntimeError:  # neither the install folder nor the user's cache folder is writable
        return numba.njit(**settings)(function)
    with suppress(AttributeError):  # these names are Numba's own, and a later one may do without them
        kernel._cache._cache_file = _LabelledFiles(kernel._cache._cache_file)
    return kernel


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a helper into its callers.

    This is for one that is called once per row, where a call and its reference counting would dominate.
    """
    return numba.njit(
        forceinline=True, _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True, error_model="numpy"
    )(function)


def called(function: Callable[..., Any]) -> Any:
    """Compile a helper that is too long to be copied into each caller."""
    return numba.njit(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True, error_model="numpy")(function)


def linked(function: Callable[..., Any]) -> Any:
    """Compile or load, now, a large helper that takes only numbers and addresses. It is called by its name.

    Numba would otherwise optimise it again inside each caller, and once more for each constant that it is given.
    """
    kinds = {"int": types.int64, "float": types.float64, "None": types.void, "Address": types.CPointer(types.float64)}
    kinds |= {"Places": types.CPointer(types.int32), "Bytes": types.CPointer(types.uint8)}
    *arguments, result = (kinds[name] for name in function.__annotations__.values())
    signature, kernel, name = (
        result(*arguments),
        compiled(function, is_for_c=True),
        f"{function.__module__}.{function.__name__}",
    )
    kernel.compile(signature)
    _linked[name] = types.CompileResultWAP(kernel.overloads[signature.args])
    llvmlite.binding.add_symbol(name, _linked[name].__wrapper_address__())
    return types.ExternalFunction(name, signature)
