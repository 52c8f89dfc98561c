"""Threads, or whichever of dask's schedulers for one machine is configured."""

from __future__ import annotations

import math
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import lru_cache, partial
from typing import Any

import dask
from dask.callbacks import Callback
from dask.system import CPU_COUNT
from dask.task_spec import DataNode, Task

from dmincos.caching import shallow_copy
from dmincos.graphs import FAN_IN, Graph, identity, unique_name
from dmincos.interrupts import Crew
from dmincos.kernels.blas_threads import serial_blas
from dmincos.memory_limits import available_memory, room_in_resource_limits
from dmincos.runners.base import Finish, Held, Homes, Rebuild, Runner, Shared, T, Tick

# What a thread maps for its stack, its heap and BLAS's buffers, and so takes of `ulimit -v`. BLAS ends the process if
# it cannot have its share.
_THREAD_ADDRESSES = 1.5e8


def _leave_parents_threads() -> None:
    """A forked process inherits dask's pools and clients without their threads, and would wait for them for ever."""
    threaded = dask.threaded
    threaded.default_pool, threaded.pools_lock = None, threading.Lock()
    threaded.pools.clear()
    if clients := getattr(sys.modules.get("distributed.client"), "_global_clients", None):
        clients.clear()
        dask.config.set(scheduler=None)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_leave_parents_threads)


def _on_a_crew(threads: int, graph: Any, keys: Any, **settings: Any) -> Any:
    """Run a graph with dask's threaded scheduler, on threads that Ctrl-C need not wait for."""
    with Crew(threads) as crew:
        return dask.threaded.get(graph, keys, pool=crew, **settings)


@lru_cache(maxsize=1)
def _recent_memory(moment: int) -> tuple[float, float]:
    """The free memory and the free address space, as they were when first asked for in this `moment`."""
    # Asking the system takes longer than a small solve.
    return available_memory(), room_in_resource_limits()


class LocalRunner(Runner):
    """Runs each graph at once. `memory` is in bytes, and the default is what is free now."""

    holder, shares_memory = "this machine has", True
    _spare_threads = 0
    _most_running = math.inf

    def __init__(self, get: Callable[..., Any], memory: float | None = None, threads: int | None = None) -> None:
        free, addresses = _recent_memory(int(20 * time.monotonic()))
        self._get, self._memory_at_start = get, memory or free
        threads = threads or (1 if get is dask.local.get_sync else dask.config.get("num_workers", None))
        self.threads = self.worker_threads = int(min(threads or CPU_COUNT, max(addresses / 2 / _THREAD_ADDRESSES, 1)))

    def with_scratch(self, each: float, allowed: float = math.inf) -> Runner:
        most = max(min(CPU_COUNT, allowed // each, self._memory_at_start / 2 // each), 1)
        if most >= self.threads:
            return self
        (other := shallow_copy(self))._most_running = most
        return other

    def for_quick_tasks(self) -> Runner:
        return _InlineRunner(self._get, self._memory_at_start, self.threads) if self._get is dask.threaded.get else self

    def memory(self) -> float:
        return available_memory()

    def require_memory(self, what: str, size: float, advice: str) -> None:
        if size > self._memory_at_start / 1000:  # else it is not worth asking afresh
            super().require_memory(what, size, advice)

    def worker_memory(self) -> float:
        return self._memory_at_start

    def thread_memory(self) -> float:
        return self.worker_memory() / self.threads

    def share(self, value: T) -> Shared[T]:
        key = unique_name("shared")
        return Shared({key: DataNode(key, value)})

    def submit(self, graph: Graph, keys: list[Any], homes: Homes | None = None, on_done: Tick = None) -> Held:
        wanted = set(keys)

        def after_task(key: Any, *_: Any) -> None:
            if on_done and key in wanted:
                on_done()

        # Callbacks that are passed replace the active ones, which are the caller's progress bars and profilers.
        hooks = {"callbacks": [*Callback.active, (None, None, None, after_task, None)]} if on_done else {}
        values = self._scheduler_for(graph, keys)(graph, keys, **hooks)
        return {key: DataNode(key, value) for key, value in zip(keys, values)}

    def _scheduler_for(self, graph: Graph, keys: list[Any]) -> Callable[..., Any]:
        return self._scheduled()

    def submit_in_order(self, inputs: Graph, graph: Graph, keys: list[Any], homes: Homes, on_done: Tick) -> Held:
        """Run the graph in its own order."""
        # dask's local schedulers take the last of the tasks that are ready, and show that list to callbacks.
        ranks, wanted = {key: -rank for rank, key in enumerate(graph)}, set(keys)

        def reorder(_: Any, state: dict[str, Any]) -> None:
            state["ready"].sort(key=lambda key: ranks.get(key, 0))

        def after_task(key: Any, value: Any, tasks: Any, state: dict[str, Any], thread: Any) -> None:
            reorder(tasks, state)
            if on_done and key in wanted:
                on_done()

        callbacks = [*Callback.active, (None, reorder, None, after_task, None)]
        values = self._scheduled()(inputs | graph, keys, callbacks=callbacks)
        return {key: DataNode(key, value) for key, value in zip(keys, values)}

    @property
    def running(self) -> int:
        return int(min(self.threads, self._most_running))

    def _scheduled(self) -> Callable[..., Any]:
        is_ours = self._get is dask.threaded.get and not dask.config.get("pool", None)
        return partial(_on_a_crew, self.running + self._spare_threads) if is_ours else self._get

    def gather(self, held: Held) -> list[Any]:
        return [node.value for node in held.values()]

    def collect(self, graph: Graph, keys: list[Any], on_done: Tick = None) -> list[Any]:
        return self.gather(self.submit(graph, keys, on_done=on_done))

    def reduce(self, held: Held, combine: Callable[..., Any], pick: Callable[[Any], Any] | None = None) -> Any:
        """The values are already here. They are combined in the order of a cluster's tree."""
        values = self.picked(held, pick or identity)
        while len(values) > 1:
            values = [combine(*values[first : first + FAN_IN]) for first in range(0, len(values), FAN_IN)]
        return values[0]

    def persist(self, *collections: Any) -> tuple[Any, ...]:
        return dask.persist(*collections, optimize_graph=False, scheduler=self._scheduled())

    def compute(self, *collections: Any) -> tuple[Any, ...]:
        return dask.compute(*collections, optimize_graph=False, scheduler=self._scheduled())

    def settle(self, blocks: list[Any], rebuild: Rebuild, finish: Finish | None = None) -> list[str | None]:
        name, graph, keys = unique_name("settled"), Graph(), {}
        for j, block in enumerate(blocks):
            if block is None:
                inputs, task = rebuild(j, None)
                graph |= inputs | {(name, j): Task((name, j), *task)}
                keys[j] = name, j
            elif finish:
                graph |= rebuild(j, None)[0] | {
                    block.key: block,
                    (name, j): Task((name, j), *finish(j, None), block.ref()),
                }
                keys[j] = name, j
        for j, node in zip(keys, self.submit(graph, list(keys.values())).values() if keys else ()):
            blocks[j] = node
        return [None] * len(blocks)

    @contextmanager
    def waiting_for_disk(self) -> Iterator[None]:
        self._spare_threads = self.running // 2
        try:
            yield
        finally:
            self._spare_threads = 0

    def one_level_of_threads(self, *, parallel_blas: bool = True) -> AbstractContextManager[None]:
        return serial_blas() if parallel_blas and self.threads > 1 else nullcontext()


class _InlineRunner(LocalRunner):
    """Threads, but a single task runs in the caller's: handing a quick one to another only adds delay."""

    def _scheduler_for(self, graph: Graph, keys: list[Any]) -> Callable[..., Any]:
        tasks = [key for key, node in graph.items() if not isinstance(node, DataNode)]
        is_single = tasks == keys and len(tasks) == 1 and isinstance(graph[keys[0]], Task)
        return dask.local.get_sync if is_single else self._scheduled()

    def skips_graphs(self) -> bool:
        return not Callback.active
