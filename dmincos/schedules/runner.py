"""dask's current scheduler behind one small interface. This is the local one; see `cluster` for the other."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import psutil
from dask.system import CPU_COUNT
from dask.task_spec import DataNode, Task, TaskRef

from dmincos.graphs import Graph, tree_reduce, unique_name

# Keys with their finished values or futures. Merged into a later graph, it supplies those keys.
Held = dict[Any, Any]

# distributed reads these too, but importing it takes as long as a medium-sized inverse.
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def _limit_in(path: str) -> float:
    try:
        return int(Path(path).read_text())
    except (OSError, ValueError):  # absent, or "max"
        return math.inf


class Runner:
    """Runs each graph at once, on threads or whichever local scheduler is configured."""

    is_cluster = False

    def __init__(self, get: Callable[..., Any]) -> None:
        self._get = get
        self.threads = 1 if get is dask.local.get_sync else int(dask.config.get("num_workers", None) or CPU_COUNT)

    def memory(self) -> float:
        """Bytes that all workers together can still use."""
        return min(psutil.virtual_memory().available, *map(_limit_in, _CONTAINER_LIMITS))

    def worker_memory(self) -> float:
        return self.memory()

    def on_workers(self, function: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
        """What a function returns in each worker process, other than this one."""
        return {}

    def share(self, value: Any) -> Held:
        """Make a value available to tasks without copying it into each."""
        key = unique_name("shared")
        return {key: DataNode(key, value)}

    def submit(
        self, graph: Graph, keys: list[Any], worker: str | None = None, on_done: Callable[[], None] | None = None
    ) -> Held:
        """Compute `keys` and keep them. `on_done` is called as each finishes, and makes a cluster's call wait."""
        wanted = set(keys)

        def after_task(key: Any, *_: Any) -> None:
            if on_done and key in wanted:
                on_done()

        hooks = {"callbacks": [(None, None, None, after_task, None)]} if on_done else {}
        return {key: DataNode(key, value) for key, value in zip(keys, self._get(graph, keys, **hooks))}

    def gather(self, held: Held) -> list[Any]:
        return [node.value for node in held.values()]

    def collect(self, graph: Graph, keys: list[Any], on_done: Callable[[], None] | None) -> list[Any]:
        """Bring small results to the driver as each finishes, so that they outlive their workers."""
        return self.gather(self.submit(graph, keys, on_done=on_done))

    def reduce(self, held: Held, combine: Callable[..., Any], pick: Callable[[Any], Any] | None = None) -> Any:
        """Combine held values in a tree; or, so that large ones stay where they lie, a part picked from each."""
        name = unique_name("pick")
        graph = {(name, j): Task((name, j), pick, TaskRef(key)) for j, key in enumerate(held)} if pick else {}
        root = tree_reduce(graph, list(graph or held), combine)
        return self.gather(self.submit(held | graph, [root]))[0]

    def persist(self, *collections: Any) -> tuple[Any, ...]:
        return dask.persist(*collections, optimize_graph=False, scheduler=self._get)

    def compute(self, *collections: Any) -> tuple[Any, ...]:
        return dask.compute(*collections, optimize_graph=False, scheduler=self._get)

    def hold(self, array: da.Array) -> Held:
        """The array's blocks, in C order."""
        keys = list(dask.core.flatten(array.__dask_keys__()))
        return self.submit(dict(array.dask), keys)

    def unpin(self) -> None:
        """Stop treating the loss of a worker as the loss of blocks."""

    @contextmanager
    def one_level_of_threads(self, parallel_blas: bool) -> Iterator[None]:
        """Keep BLAS serial while blocks run side by side. dask's worker processes see to that themselves."""
        from threadpoolctl import threadpool_limits

        with threadpool_limits(1) if parallel_blas and not self.is_cluster and self.threads > 1 else nullcontext():
            yield


def current_runner() -> Runner:
    """The active client, or else the configured scheduler, or else threads."""
    # Asking dask would import distributed, which is slow, and no client can exist without it.
    configured = "distributed" in sys.modules or dask.config.get("scheduler", None)
    get = (dask.base.get_scheduler() if configured else None) or dask.threaded.get
    client = getattr(get, "__self__", None)
    if hasattr(client, "scheduler_info"):
        from dmincos.schedules.cluster import ClusterRunner

        return ClusterRunner(client)
    return Runner(get)
