"""Serial BLAS on a cluster's workers, while blocks run side by side."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from dmincos.kernels.blas_threads import serial_blas


def competing(workers: dict[str, Any]) -> list[str]:
    """Those of the scheduler's workers whose BLAS threads would compete. A nanny starts its worker with one."""
    threads = Counter[str]()
    for each in workers.values():
        threads[each["host"]] += each["nthreads"]
    return [name for name, each in workers.items() if not each.get("nanny") and threads[each["host"]] > 1]


def _limit() -> None:
    import scipy.linalg  # noqa: F401  # its library must be loaded before its threads can be limited

    serial_blas().__enter__()


def _release() -> None:
    serial_blas().__exit__()


def _run_on(client: Any, workers: list[str], function: Callable[[], None]) -> list[str]:
    """Run the function on those of the workers that are still there, and return them."""
    present = list(client.nthreads().keys() & workers) if workers and client.status == "running" else []
    return list(client.run(function, workers=present, on_error="ignore")) if present else []


@contextmanager
def serial_on(client: Any, workers: list[str]) -> Iterator[None]:
    limited = _run_on(client, workers, _limit)
    try:
        yield
    finally:
        with suppress(OSError):  # the error that ended the work says more than a lost scheduler's
            _run_on(client, limited, _release)
