"""One level of parallelism: BLAS stays serial while threads of ours run side by side."""

from __future__ import annotations

import functools
import os
import sys
import threading
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from dmincos.memory_limits import require_spare_addresses

_lock = threading.Lock()
_users = 0
_limited: dict[str, tuple[Any, int]] = {}  # each library, with the threads that it had
_THIN = 16  # columns


def _new_lock() -> None:
    """Replace the lock in a child process."""
    # Another thread may have held the old one when this process was forked.
    global _lock
    _lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_new_lock)


@functools.cache
def _libraries(has_scipys: bool) -> list[Any]:
    """The BLAS libraries that are loaded."""
    # Finding them takes milliseconds. SciPy brings one of its own.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().lib_controllers


def _set_threads(library: Any, threads: int) -> None:
    """Set a library's number of threads, from any thread."""
    # threadpoolctl 3.8 lets only the thread that set OpenBLAS's limit change it, and silently ignores the others.
    library.set_num_threads(threads)
    if hasattr(library, "clear_controlling_thread"):
        library.clear_controlling_thread()


class serial_blas:
    """The limit is the whole process's, so it is lifted only when the last thread that wants it has left."""

    def __enter__(self) -> None:
        global _users
        require_spare_addresses()
        with _lock:
            _users += 1
            for library in _libraries("scipy.linalg" in sys.modules):
                if library.filepath not in _limited:
                    _limited[library.filepath] = library, library.get_num_threads()
                    _set_threads(library, 1)

    def __exit__(self, *_: object) -> None:
        global _users
        with _lock:
            _users -= 1
            while not _users and _limited:
                _set_threads(*_limited.popitem()[1])


def blas_for(columns: int) -> AbstractContextManager[None]:
    """`serial_blas` for work on few columns, and no limit for many."""
    # BLAS's threads gain nothing on a thin block, and would go on spinning while ours make the next pass.
    return serial_blas() if columns <= _THIN else nullcontext()
