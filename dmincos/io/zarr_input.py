"""Zarr arrays, and groups of them, as lazy dask arrays."""

from __future__ import annotations

import math
from functools import partial
from pathlib import Path
from typing import Any

from dmincos import zarr_arrays
from dmincos.errors import InputError
from dmincos.io.contents import Contents, Request
from dmincos.io.stores.result import read_certificate
from dmincos.io.stores.workspace import LOCK
from dmincos.memory_limits import available_memory
from dmincos.operators.validation import require_real

_MOST_CHUNKS = 10**8
_DEEPEST = 8


def _lazy(array: Any, request: Request, is_limit_given: bool) -> Any:
    require_real("the array", array.dtype)
    request.allow_shape(array.shape or (0,))
    if math.prod(array.cdata_shape) > _MOST_CHUNKS:
        raise InputError(f"the array claims the shape {array.shape}, in more than {_MOST_CHUNKS} chunks")
    roomy = request if is_limit_given else Request(int(available_memory() / 2))
    roomy.allow(array.dtype.itemsize * math.prod(array.chunks), "one chunk of the array")
    if is_limit_given:  # otherwise each call judges whether its workers can hold what it needs
        request.allow(8 * math.prod(array.shape), "the array")
    return zarr_arrays.lazy(array)


def read(path: Path, max_bytes: int | None, least_limit: int) -> Contents:
    import zarr

    if (path / LOCK).exists():
        raise InputError("this is a checkpoint or an unfinished result; repeat its command to resume")
    if not any((path / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup")):
        raise InputError("this folder is not a Zarr store")
    read_certificate(path)
    node = zarr.open(zarr_arrays.local_store(path), mode="r")
    members = sorted(dict(node.members(_DEEPEST)).items()) if isinstance(node, zarr.Group) else [("A", node)]
    arrays = {name: array for name, array in members if isinstance(array, zarr.Array)}
    request = Request(max_bytes or least_limit)
    contents = Contents({name: partial(_lazy, array, request, bool(max_bytes)) for name, array in arrays.items()})
    # xarray stores coordinates beside the matrix.
    top = [name for name in arrays if "/" not in name]
    matrices = top if len(top) == 1 else [name for name, array in arrays.items() if array.ndim == 2]
    contents.main = matrices[0] if len(matrices) == 1 else None
    labels = node.attrs.get("labels") if "dmincos" in node.attrs else None
    if isinstance(labels, list) and isinstance(node, zarr.Array) and node.shape == (len(labels),) * 2:
        contents.row_labels = contents.column_names = list(map(str, labels))
    return contents
