"""Threads, or whichever of dask's schedulers for one machine is configured."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import dask
import psutil
from dask.callbacks import Callback
from dask.system import CPU_COUNT
from dask.task_spec import DataNode, Task

from dmincos.graphs import FAN_IN, Graph, identity, unique_name
from dmincos.kernels.blas_threads import serial_blas
from dmincos.runners.base import Finish, Held, Homes, Rebuild, Runner, Shared, T, Tick

# distributed reads these too, but importing it takes as long as a medium-sized inverse.
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@functools.cache
def _limit_in(path: str) -> float:
    try:
        return int(Path(path).read_text())
    except (OSError, ValueError):  # absent, or "max"
        return math.inf


def machine_memory() -> float:
    return min(psutil.virtual_memory().available, *map(_limit_in, _CONTAINER_LIMITS))


class LocalRunner(Runner):
    """Runs each graph at once."""

    holder, shares_memory = "this machine has", True

    def __init__(self, get: Callable[..., Any]) -> None:
        self._get = get
        self.threads = 1 if get is dask.local.get_sync else int(dask.config.get("num_workers", None) or CPU_COUNT)
        self.worker_threads, self._memory_at_start = self.threads, machine_memory()

    def memory(self) -> float:
        return machine_memory()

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
        is_single = (
            self._get is dask.threaded.get and sum(not isinstance(node, DataNode) for node in graph.values()) == 1
        )
        get = dask.local.get_sync if is_single else self._get  # handing one task to a thread only adds delay
        return {key: DataNode(key, value) for key, value in zip(keys, get(graph, keys, **hooks))}

    def gather(self, held: Held) -> list[Any]:
        return [node.value for node in held.values()]

    def collect(self, graph: Graph, keys: list[Any], on_done: Tick = None) -> list[Any]:
        return self.gather(self.submit(graph, keys, on_done=on_done))

    def picked(self, held: Held, pick: Callable[[Any], Any]) -> list[Any]:
        return [pick(value) for value in self.gather(held)]

    def reduce(self, held: Held, combine: Callable[..., Any], pick: Callable[[Any], Any] | None = None) -> Any:
        """The values are already here. They are combined in the order of a cluster's tree."""
        values = self.picked(held, pick or identity)
        while len(values) > 1:
            values = [combine(*values[first : first + FAN_IN]) for first in range(0, len(values), FAN_IN)]
        return values[0]

    def persist(self, *collections: Any) -> tuple[Any, ...]:
        return dask.persist(*collections, optimize_graph=False, scheduler=self._get)

    def compute(self, *collections: Any) -> tuple[Any, ...]:
        return dask.compute(*collections, optimize_graph=False, scheduler=self._get)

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

    def one_level_of_threads(self, parallel_blas: bool) -> AbstractContextManager[None]:
        return serial_blas() if parallel_blas and self.threads > 1 else nullcontext()
