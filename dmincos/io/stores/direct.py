"""Chunks written past the system's cache, where filling it would take longer than the disk does."""

from __future__ import annotations

import itertools
import os
import uuid
from contextlib import suppress
from pathlib import Path

import numpy as np

from dmincos.steps import column_spans

_PAGE = 4096


def _wrote_chunk(path: Path, content: np.ndarray) -> bool:
    """Whether the chunk could be written.

    It is written whole or not at all, under the temporary name that Zarr would use.
    """
    temporary = path.with_name(f"{path.name}.{uuid.uuid4().hex}.partial")
    try:
        for folder in path.parent.parent, path.parent:
            folder.mkdir(exist_ok=True)
        with open(os.open(temporary, os.O_WRONLY | os.O_CREAT | os.O_DIRECT, 0o666), "wb", 0) as file:
            is_whole = file.write(content.data) == content.nbytes
        if is_whole:
            return bool(temporary.replace(path))
    except OSError:  # which the ordinary way will meet again, if it is the disk's
        pass
    with suppress(OSError):
        temporary.unlink()
    return False


def wrote_directly(folder: Path, n: int, chunk: tuple[int, int], where: tuple[slice, slice], block: np.ndarray) -> bool:
    """A block of whole chunks, as `BlockArray` lays them out, with one copy of each. Not every file system can."""
    spans, size = [range(n)[each] for each in where], 8 * chunk[0] * chunk[1]
    is_on_grid = all(not (span.start % side or span.stop % side * (span.stop < n)) for span, side in zip(spans, chunk))
    if not (is_on_grid and size % _PAGE == 0 and hasattr(os, "O_DIRECT")):
        return False
    room = np.empty(size + _PAGE, np.uint8)
    content = room[-room.ctypes.data % _PAGE :][:size].view("<f8").reshape(chunk[::-1])
    for rows, columns in itertools.product(*map(column_spans, block.shape, chunk)):
        if (part := block[rows, columns].T).shape != content.shape:
            content.fill(np.nan)
        content[: len(part), : part.shape[1]] = part
        i, j = ((span.start + each.start) // side for span, each, side in zip(spans, (rows, columns), chunk))
        if not _wrote_chunk(folder / "c" / str(i) / str(j), content):
            return False
    return True
