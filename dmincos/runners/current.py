"""Which runner a call gets."""

from __future__ import annotations

import sys

import dask

from dmincos.runners.base import Runner
from dmincos.runners.local import LocalRunner


def current_runner() -> Runner:
    """The active client, or else the configured scheduler, or else threads."""
    # Asking dask would import distributed, which is slow, and no client can exist without it.
    configured = "distributed" in sys.modules or dask.config.get("scheduler", None)
    get = (dask.base.get_scheduler() if configured else None) or dask.threaded.get
    client = getattr(get, "__self__", None)
    if hasattr(client, "scheduler_info"):
        from dmincos.runners.cluster import ClusterRunner

        return ClusterRunner(client)
    return LocalRunner(get)
