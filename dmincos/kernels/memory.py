"""Large arrays on huge pages. Touching fresh memory is most of the cost of a quick inverse."""

from __future__ import annotations

import math
import mmap
import weakref
from collections import deque
from contextlib import suppress
from typing import Any

import numpy as np

CACHE_LINE = 64
_HUGE_PAGE = 2**21
_LEAST_KEPT, _MOST_KEPT = 2**17, 2**27  # bytes: of one array, and of all that are spare
_REMEMBERED = 16

_asked: deque[int] = deque(maxlen=_REMEMBERED)
_spare: dict[tuple[int, int], memoryview] = {}  # by length, with the newest last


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
    try:
        space = mmap.mmap(-1, size + 2 * _HUGE_PAGE, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
    except OSError:
        return aligned(shape)
    raw = np.frombuffer(space, np.uint8)
    start = -raw.ctypes.data % _HUGE_PAGE
    with suppress(OSError):  # a kernel without huge pages
        space.madvise(mmap.MADV_HUGEPAGE, start, round(size / _HUGE_PAGE + 0.25) * _HUGE_PAGE)
    return raw[start : start + size].view(np.float64).reshape(shape)


def _leased(count: int, dtype: Any) -> tuple[np.ndarray, bool]:
    """Also whether they are fresh, and so zero. A loop gets back what it freed, not malloc's new pages."""
    words = -(-count * np.dtype(dtype).itemsize // 8)
    if 8 * words > _MOST_KEPT * 3 / 4:
        return fresh_zeros((words,)).view(dtype)[:count], True
    is_repeated = words in _asked.copy()
    _asked.append(words)
    keys = (key for key in _spare.copy() if key[0] == words)
    spare = next((found for key in keys if (found := _spare.pop(key, None)) is not None), None)
    space = fresh_zeros((words,)).data if spare is None else spare
    numbers = np.frombuffer(space, dtype, count)  # which its views keep alive
    if is_repeated:
        weakref.finalize(numbers, _keep, space).atexit = False
    return numbers, spare is None


def uncleared(count: int, dtype: Any = np.float64) -> np.ndarray:
    """Numbers that will all be written."""
    return np.empty(count, dtype) if count * np.dtype(dtype).itemsize < _LEAST_KEPT else _leased(count, dtype)[0]


def reused_zeros(shape: tuple[int, ...]) -> np.ndarray:
    """As `fresh_zeros`. Clearing what a loop has freed is several times as quick as touching new pages."""
    if 8 * math.prod(shape) < _LEAST_KEPT:
        return aligned(shape)
    numbers, is_fresh = _leased(math.prod(shape), np.float64)
    if not is_fresh:
        numbers.fill(0)
    return numbers.reshape(shape)


def _keep(space: memoryview) -> None:
    """It may run in any thread, between any two lines, and so takes no lock."""
    _spare[len(space), id(space)] = space
    room = _MOST_KEPT
    for number, key in enumerate(reversed(_spare.copy())):
        if (room := room - 8 * key[0]) < 0 or number >= _REMEMBERED:
            _spare.pop(key, None)
