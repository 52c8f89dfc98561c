"""What a cluster's workers really have: cores that they may share with each other, and disks to spill to."""

from __future__ import annotations

import math
import os
import shutil
import socket
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

import psutil
from dask.system import CPU_COUNT

from dmincos.memory_limits import available_memory
from dmincos.runners.base import Capacity

_KEPT_IN_MEMORY = 0.6  # of a worker's limit: from there, dask spills by default


class Report(NamedTuple):
    host: str
    threads: int
    cpus: frozenset[int]
    cores: int  # which a quota may make fewer
    memory: float
    host_memory: float
    device: int
    free_disk: float
    may_spill: float


def _is_in_memory(folder: Path) -> bool:
    mounts = [mount for mount in psutil.disk_partitions(all=True) if folder.is_relative_to(mount.mountpoint)]
    return bool(mounts) and max(reversed(mounts), key=lambda mount: len(mount.mountpoint)).fstype in ("tmpfs", "ramfs")


def report(dask_worker: Any) -> Report:
    """Runs on a worker."""
    manager, folder = dask_worker.memory_manager, Path(dask_worker.local_directory).resolve()
    cpus = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(CPU_COUNT)
    limit, free = manager.memory_limit or math.inf, available_memory()
    spills = hasattr(manager.data, "spilled_total")
    spillable = 0 if not spills else math.inf if manager.max_spill is False else manager.max_spill
    disk = min(shutil.disk_usage(folder).free, free / 2 if _is_in_memory(folder) else math.inf)
    memory = _KEPT_IN_MEMORY * limit
    threads = dask_worker.state.nthreads
    shared = psutil.virtual_memory().available
    return Report(
        socket.gethostname(),
        threads,
        frozenset(cpus),
        CPU_COUNT,
        min(memory, 0.8 * free),
        0.8 * shared,
        folder.stat().st_dev,
        disk,
        spillable,
    )


def capacity_of(reports: Collection[Report], growth: float, *, stays_on_its_hosts: bool = False) -> Capacity:
    """The cluster's capacity. It may yet grow by the factor `growth`: on the hosts that it has, or else on new ones."""
    on_each, in_hosts = (growth, 1.0) if stays_on_its_hosts else (1.0, growth)
    cores = memory = disk = 0.0
    for host in {each.host for each in reports}:
        own = [each for each in reports if each.host == host]
        cpus = frozenset().union(*(each.cpus for each in own))
        cores += min(on_each * sum(min(each.threads, each.cores) for each in own), len(cpus))
        memory += min(on_each * sum(each.memory for each in own), own[0].host_memory)
        for device in {each.device for each in own}:
            sharing = [each for each in own if each.device == device]
            disk += min(sharing[0].free_disk, on_each * sum(each.may_spill for each in sharing))
    return Capacity(len(reports) * growth, int(cores * in_hosts), memory * in_hosts, disk * in_hosts)
