"""Long work that Ctrl-C can leave at once.

Python sees a signal only in the main thread, and only between calls into compiled code; and it waits at exit for the
threads of an ordinary pool. So long work runs on daemon threads while the caller waits. Work that is left behind
stops at its next `check`.
"""

from __future__ import annotations

import atexit
import contextvars
import os
import queue
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, Executor, Future, wait
from contextlib import suppress
from typing import Any, TypeVar

T = TypeVar("T")

_GRACE = 0.4  # seconds that an exit waits for work left behind, since libraries free its buffers as they unload

_crews: contextvars.ContextVar[tuple[Crew, ...]] = contextvars.ContextVar("crews", default=())
_idle: list[queue.SimpleQueue[Any]] = []  # the inbox of each thread that has nothing to do
_running: set[Future[Any]] = set()


def check() -> None:
    """End work whose caller has gone."""
    if any(crew.is_abandoned for crew in _crews.get()):
        raise CancelledError


def _serve(inbox: queue.SimpleQueue[Any]) -> None:
    while True:
        _run(inbox, *inbox.get())


def _run(inbox: queue.SimpleQueue[Any], future: Future[Any], work: Callable[[], Any]) -> None:
    settle: Callable[[Any], None] = future.set_result
    try:
        outcome = work()
    except BaseException as error:
        settle, outcome = future.set_exception, error
    _idle.append(inbox)
    _running.discard(future)
    settle(outcome)


def _new_thread() -> queue.SimpleQueue[Any]:
    """The inbox of a new thread."""
    try:
        threading.Thread(target=_serve, args=(inbox := queue.SimpleQueue[Any](),), name="dmincos", daemon=True).start()
    except RuntimeError as error:
        raise MemoryError("there is no room for another thread") from error
    return inbox


class Crew(Executor):
    """Every task gets a thread at once, so a task may wait for others. Leaving by an exception abandons them."""

    def __init__(self, threads: int) -> None:
        self._max_workers, self.is_abandoned = threads, False  # dask reads the first, and submits no more at a time

    def submit(self, function: Callable[..., T], /, *arguments: Any, **keywords: Any) -> Future[T]:
        context, future = contextvars.copy_context(), Future[T]()
        context.run(_crews.set, (*_crews.get(), self))
        try:
            inbox = _idle.pop()
        except IndexError:
            inbox = _new_thread()
        _running.add(future)
        future.set_running_or_notify_cancel()
        inbox.put((future, lambda: context.run(function, *arguments, **keywords)))
        return future

    def shared(self, function: Callable[[Any], None], items: Any) -> list[None]:
        """Run the function on every item, in order, on as many threads as this crew has."""
        waiting = iter(list(items))

        def work() -> None:
            for item in waiting:
                check()
                function(item)

        return [future.result() for future in [self.submit(work) for _ in range(self._max_workers)]]

    def __exit__(self, kind: Any, *_: Any) -> None:
        self.is_abandoned = kind is not None


def aside(function: Callable[..., T], *arguments: Any, is_long: bool = True) -> T:
    """The function's result, from another thread if it `is_long`. It must change nothing that outlives Ctrl-C."""
    if not is_long or threading.current_thread() is not threading.main_thread():
        return function(*arguments)
    with Crew(1) as crew:
        return crew.submit(function, *arguments).result()


def in_passing(function: Callable[..., Any], *arguments: Any) -> None:
    """Start short work that nobody waits for, and that is not missed if no thread can be had."""
    with suppress(MemoryError):
        Crew(1).submit(function, *arguments)


def _forget_threads() -> None:
    _idle.clear()
    _running.clear()


atexit.register(lambda: wait(list(_running), _GRACE))
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_threads)
