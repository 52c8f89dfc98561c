"""How every kernel is compiled: GIL released, no threads of its own, cached on disk."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba

_SOURCES = hashlib.sha256(b"".join(map(Path.read_bytes, sorted(Path(__file__).parent.glob("*.py"))))).digest()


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
        try:
            found = self._files.load(key)
        except Exception:  # unpickling a damaged file can raise anything
            with suppress(OSError):
                self.flush()
            return None
        return found[2] if found and found[:2] == (_SOURCES, key) else None


def compiled(function: Callable[..., Any]) -> Any:
    try:
        kernel = numba.njit(nogil=True, cache=True, error_model="numpy")(function)
    except RuntimeError:  # neither the install folder nor the user's cache folder is writable
        return numba.njit(nogil=True, error_model="numpy")(function)
    with suppress(AttributeError):  # these names are Numba's own, and a later one may do without them
        kernel._cache._cache_file = _LabelledFiles(kernel._cache._cache_file)
    return kernel


def inlined(function: Callable[..., Any]) -> Any:
    """For helpers called once per row, where a call and its reference counting would dominate."""
    return numba.njit(forceinline=True, _nrt=False, error_model="numpy")(function)
