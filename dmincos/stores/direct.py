"""A Zarr store that writes chunks past the system's cache, where filling it would take longer than the disk does."""

from __future__ import annotations

import asyncio
import os
import uuid
from pathlib import Path
from typing import Any

import numpy as np
from zarr.storage import LocalStore

from dmincos.kernels.memory import uncleared

_PAGE = 4096


def _wrote_directly(path: Path, content: np.ndarray) -> bool:
    """Whole or not at all, under the temporary name that Zarr would use. Not every file system can."""
    room = uncleared(len(content) + _PAGE, np.uint8)
    aligned = room[-room.ctypes.data % _PAGE :][: len(content)]
    aligned[:], temporary = content, path.with_name(f"{path.name}.{uuid.uuid4().hex}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with open(os.open(temporary, os.O_WRONLY | os.O_CREAT | os.O_DIRECT, 0o666), "wb", 0) as file:
            if file.write(aligned.data) < len(content):
                return False
        temporary.replace(path)
    except OSError:  # which the ordinary way will meet again, if it is the disk's
        return False
    finally:
        temporary.unlink(missing_ok=True)
    return True


class DirectStore(LocalStore):
    async def set(self, key: str, value: Any) -> None:
        is_suited = hasattr(os, "O_DIRECT") and len(value) % _PAGE == 0
        if not (is_suited and await asyncio.to_thread(_wrote_directly, self.root / key, value.as_numpy_array())):
            await super().set(key, value)
