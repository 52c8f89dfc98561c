"""Zarr arrays, and groups of them, as lazy dask arrays."""

from __future__ import annotations

import math
from functools import partial
from pathlib import Path
from typing import Any

from dmincos.errors import InputError
from dmincos.io.contents import Contents, Request
from dmincos.io.store import read_certificate
from dmincos.operators.validation import from_zarr, require_real

_MOST_CHUNKS = 10**8


def _lazy(array: Any, request: Request) -> Any:
    require_real("the array", array.dtype)
    request.allow_shape(array.shape or (0,))
    if math.prod(array.cdata_shape) > _MOST_CHUNKS:
        raise InputError(f"the array claims the shape {array.shape}, in more than {_MOST_CHUNKS} chunks")
    return from_zarr(array)


def read(path: Path, request: Request) -> Contents:
    import zarr

    if (path / "dmincos.lock").exists():
        raise InputError("this is a checkpoint or an unfinished result; repeat its command to resume")
    if not any((path / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup")):
        raise InputError("this folder is not a Zarr store")
    read_certificate(path)
    node = zarr.open(str(path), mode="r")
    arrays = dict(node.arrays()) if isinstance(node, zarr.Group) else {"A": node}
    return Contents({name: partial(_lazy, array, request) for name, array in arrays.items()})
