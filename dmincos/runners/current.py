"""Which runner a call gets."""

from __future__ import annotations

import sys
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import dask

from dmincos.runners.base import Runner
from dmincos.runners.local import LocalRunner
from dmincos.zarr_arrays import is_zarr


def _is_inside_a_task() -> bool:
    worker = sys.modules.get("distributed.worker")
    return bool(
        worker and getattr(worker.thread_state, "key", None) and hasattr(worker.thread_state, "execution_state")
    )


def _may_have_a_client() -> bool:
    """Whether there may be a distributed client. It is False only if there is certainly none."""
    # Asking dask would import distributed, which is slow, and then take as long as a small solve.
    if not (module := sys.modules.get("distributed.client")):
        return False
    with suppress(AttributeError):  # these names are its own, and a later one may do without them
        return bool(module._global_clients or module._current_client.get())
    return True


def _is_lazy(value: Any) -> bool:
    """Whether a call's argument is a dask or Zarr array, alone or with its labels, or a factorisation of one."""
    value = value[0] if isinstance(value, tuple) and value else getattr(value, "_source", value)
    return dask.is_dask_collection(value) or is_zarr(value)


def current_runner(inputs: Iterable[Any] = ()) -> Runner:
    """The active client, or else the configured scheduler, or else threads.

    Inside a worker's task, waiting for other tasks could wait for ever: all threads may be doing the same. Data in
    memory is then worked on by the task itself. For dask input, the task gives up its place in the pool.
    """
    if is_inside := _is_inside_a_task():
        if not any(map(_is_lazy, inputs)):
            return LocalRunner(dask.local.get_sync)
        with suppress(KeyError):  # it has done so already
            sys.modules["distributed"].secede()
        # This takes a lock. Without it, another task's client could be found while it is still connecting.
        _ = sys.modules["distributed"].get_worker().client
    configured = is_inside or _may_have_a_client() or dask.config.get("scheduler", None)
    get = (dask.base.get_scheduler() if configured else None) or dask.threaded.get
    client = getattr(get, "__self__", None)
    if hasattr(client, "scheduler_info"):
        from dmincos.runners.cluster import ClusterRunner

        return ClusterRunner(client)
    if getattr(get, "__module__", "") == "dask.multiprocessing" and not is_inside:
        from dmincos.runners.processes import ProcessRunner

        return ProcessRunner()
    return LocalRunner(get)
