"""The scheduler that a command runs on."""

from __future__ import annotations

import logging
import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import typer

from dmincos.cli.flags import Computing
from dmincos.errors import ClusterError, InputError

# These feed a dashboard, which a local cluster does not have, and take a twentieth of two cores.
_NO_MONITORING = {"distributed.worker.profile.enabled": False, "distributed.admin.tick.interval": "500ms"}
# dask reads a spilled tile into new memory from malloc, which takes twice as long on small pages.
_HUGE_PAGES = "glibc.malloc.hugetlb=1"


def check_flags(flags: Computing) -> None:
    """Refuse contradictions, and end a dry run, before any matrix is read."""
    if sum(map(bool, (flags.scheduler, flags.scheduler_file, flags.cluster))) > 1 or (flags.cluster and flags.workers):
        raise InputError("give only one of --scheduler, --scheduler-file and --cluster; the last sets its own workers")
    if flags.dry_run:
        from dmincos.cli import batch

        if not flags.cluster:
            raise InputError("--dry-run prints the job script of --cluster FILE, which is missing")
        print(batch.job_script(batch.read_config(flags.cluster)))
        raise typer.Exit


def local_cluster(workers: int, **settings: Any) -> Any:
    """Worker processes that share this machine's cores, and listen on loopback only."""
    import dask
    from dask.system import CPU_COUNT
    from distributed import LocalCluster

    from dmincos.memory_limits import available_memory

    defaults = {
        "memory_limit": int(available_memory() / workers),  # dask itself sees no limit on a nested control group
        "threads_per_worker": max(1, CPU_COUNT // workers),
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
        "silence_logs": logging.ERROR,
        # A terminal sends Ctrl-C to the workers too, which would each print a traceback. The driver stops them.
        "preload": "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)",
    }
    tunables = {"distributed.nanny.pre-spawn-environ.GLIBC_TUNABLES": os.environ.get("GLIBC_TUNABLES", _HUGE_PAGES)}
    with dask.config.set(_NO_MONITORING | tunables):
        return LocalCluster(n_workers=workers, processes=True, **defaults | settings)


def _scheduler_address(flags: Computing, patience: float) -> str:
    from dmincos.files import read_json

    if flags.scheduler and not os.path.isfile(flags.scheduler):
        return flags.scheduler
    path, deadline = Path(flags.scheduler_file or str(flags.scheduler)), time.monotonic() + patience
    while not (path.is_file() and path.stat().st_size):
        if time.monotonic() > deadline:
            raise ClusterError(
                f"no scheduler wrote {path} within {patience:g} s. Start `dask scheduler --scheduler-file {path}`"
            )
        time.sleep(0.1)
    content = read_json(path)
    if not isinstance(content, dict) or "address" not in content:
        raise InputError(f"{path} is not a dask scheduler file: it has no address")
    return content["address"]


def _connect(flags: Computing, patience: float) -> Any:
    from distributed import Client

    address = _scheduler_address(flags, patience)
    try:
        # As the default, a client that failed to connect would stay dask's scheduler.
        return Client(address, timeout=patience, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise ClusterError(
            f"cannot reach a scheduler at {address} ({error}). Check that it is running, that the address is like "
            "tcp://HOST:8786 and not firewalled, and for tls:// that dask's distributed.comm.tls settings are given"
        ) from error


@contextmanager
def scheduler(flags: Computing) -> Iterator[None]:
    """Make the requested cluster dask's current scheduler. With no flags, that stays threads."""
    if not (flags.scheduler or flags.scheduler_file or flags.cluster or flags.workers):
        yield
        return
    import dask
    from distributed import Client

    patience = flags.timeout or 30
    with ExitStack() as stack:
        if flags.cluster:
            from dmincos.cli import batch

            config = batch.read_config(flags.cluster)
            patience = flags.timeout or config.queue_seconds
            stack.enter_context(batch.submitted(config, patience))
        elif flags.scheduler or flags.scheduler_file:
            client = stack.enter_context(_connect(flags, flags.timeout or 10))
            stack.enter_context(client.as_current())
            try:
                if flags.workers:
                    client.wait_for_workers(flags.workers, patience)
            except TimeoutError as error:
                raise ClusterError(f"{error} Start more with `dask worker`, or raise --timeout") from None
        else:
            stack.enter_context(Client(stack.enter_context(local_cluster(flags.workers or 1))))
        stack.enter_context(dask.config.set({"dmincos.timeout": patience}))
        yield
