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


def _give_up_control(has_scipys: bool) -> None:
    """threadpoolctl 3.8 lets only the thread that set OpenBLAS's limit change it, and silently ignores the others."""
    for library in _controller(has_scipys).lib_controllers:
        if hasattr(library, "clear_controlling_thread"):
            library.clear_controlling_thread()


@contextmanager
def serial_blas() -> Iterator[None]:
    """The limit is the whole process's, so it is lifted only when the last thread that wants it has left."""
    global _users
    with _lock:
        _users += 1
        if (has_scipys := "scipy.linalg" in sys.modules) not in _limiters:
            _limiters[has_scipys] = _controller(has_scipys).limit(limits=1)
            _give_up_control(has_scipys)
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            while not _users and _limiters:
                has_scipys, limiter = _limiters.popitem()
                limiter.restore_original_limits()
                _give_up_control(has_scipys)
