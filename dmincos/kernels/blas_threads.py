"""One level of parallelism: BLAS stays serial while threads of ours run side by side."""

from __future__ import annotations

import functools
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_lock = threading.Lock()
_users = 0
_limiters: dict[bool, Any] = {}


def _new_lock() -> None:
    """Another thread may have held the old one when this process was forked."""
    global _lock
    _lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_new_lock)


@functools.cache
def _controller(has_scipys: bool) -> Any:
    """Finding the libraries takes milliseconds. SciPy brings one of its own."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def serial_blas() -> Iterator[None]:
    """The limit is the whole process's, so it is lifted only when the last thread that wants it has left."""
    global _users
    with _lock:
        _users += 1
        if (has_scipys := "scipy.linalg" in sys.modules) not in _limiters:
            _limiters[has_scipys] = _controller(has_scipys).limit(limits=1)
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            while not _users and _limiters:
                _limiters.popitem()[1].restore_original_limits()
