"""Default block widths. They affect speed and memory, and the result only by rounding."""

from __future__ import annotations

import functools
import math

SCRATCH_PER_ROW = 1280  # bytes that a thread of a sweep needs for each unknown: five float64 panels
NARROW_SCRATCH_PER_ROW = 350  # the same with panels of 8 columns, which take up to twice as long

_IDLE_PROCESS = 2e8  # bytes, of the interpreter with its libraries
_PANEL = 32  # columns that a kernel takes at once
_BLOCK_BYTES = 96e6  # a little below dask's own default chunk


def allowed_scratch(on_two_threads: float, held: float) -> float:
    """The bytes that all running tasks may take, if the call is to take under twice what it does on two threads."""
    return 1.5 * on_two_threads + _IDLE_PROCESS + held


def block_width(n: int, threads: int, worker_memory: float, blocks_per_thread: int) -> int:
    """A width of whole panels, that gives a number of blocks which the threads share evenly."""
    if n <= 4 * _PANEL:
        return n
    largest = min(_BLOCK_BYTES, worker_memory / 16)
    blocks = threads * max(blocks_per_thread, math.ceil(8 * n * n / largest / threads))
    widest = _PANEL * math.ceil(n / blocks / _PANEL)
    widths = range(widest, widest // 2, -_PANEL)
    return min(widths, key=lambda width: width * math.ceil(n / width / threads))  # the busiest thread's columns


@functools.lru_cache(maxsize=8)  # for a loop of quick calls
def sweep_width(n: int, threads: int, worker_memory: float, *, uses_blas: bool = False) -> int:
    """The columns per block of a sweep."""
    # Many blocks, since some finish sooner than others and each is a unit of resuming. But BLAS wants wide ones.
    if uses_blas:
        width = block_width(n, threads, worker_memory, 2 if n > 1000 else 1)
        return math.ceil(n / math.ceil(n / width))
    return block_width(n, threads, worker_memory, max(2, min(8, n // 1500)))


def step_width(n: int, threads: int, worker_memory: float) -> int:
    """The columns per block under exact traces, where each block costs a task at every step."""
    return block_width(n, threads, worker_memory, 2 if n > 2000 else 1)
