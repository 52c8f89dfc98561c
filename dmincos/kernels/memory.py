"""Large arrays on huge pages. Touching fresh memory is most of the cost of a quick inverse."""

from __future__ import annotations

import math
import mmap
from contextlib import suppress
from typing import Any

import numpy as np

from dmincos.memory_limits import require_spare_addresses

CACHE_LINE = 64
_HUGE_PAGE = 2**21


def aligned(shape: tuple[int, ...], dtype: Any = np.float64, allocate: Any = np.zeros) -> np.ndarray:
    """An array that starts on a cache line, so that no vector load straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = allocate(size + CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(shape)


def fresh_zeros(shape: tuple[int, ...]) -> np.ndarray:
    """Aligned zeros, straight from the system. Below 32 MB, malloc would clear them itself, on small pages."""
    size = 8 * math.prod(shape)
    if size < _HUGE_PAGE or not hasattr(mmap, "MADV_HUGEPAGE"):
        return aligned(shape)
    require_spare_addresses(size)
    try:
        space = mmap.mmap(-1, size + 2 * _HUGE_PAGE, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
    except OSError:
        return aligned(shape)
    raw = np.frombuffer(space, np.uint8)
    start = -raw.ctypes.data % _HUGE_PAGE
    with suppress(OSError):  # a kernel without huge pages
        space.madvise(mmap.MADV_HUGEPAGE, start, round(size / _HUGE_PAGE + 0.25) * _HUGE_PAGE)
    return raw[start : start + size].view(np.float64).reshape(shape)
