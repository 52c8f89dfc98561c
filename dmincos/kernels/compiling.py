"""How every kernel is compiled: GIL released, no threads of its own, cached on disk."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba


def compiled(function: Callable[..., Any]) -> Any:
    try:
        return numba.njit(nogil=True, cache=True, error_model="numpy")(function)
    except RuntimeError:  # neither the install folder nor the user's cache folder is writable
        return numba.njit(nogil=True, error_model="numpy")(function)


def inlined(function: Callable[..., Any]) -> Any:
    """For helpers called once per row, where a call and its reference counting would dominate."""
    return numba.njit(forceinline=True, _nrt=False, error_model="numpy")(function)
