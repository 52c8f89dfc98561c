"""Zarr arrays read so that a missing store, a lost chunk or packed values never pass for the matrix."""

from __future__ import annotations

import base64
import copy
import itertools
import math
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph

from dmincos.errors import InputError
from dmincos.files import files_in

_MOST_LISTED = 100_000


def local_store(path: Path, read_only: bool = True) -> Any:
    """Zarr's store for a folder."""
    # Zarr would parse a string as a URL, in which # and ? end the path.
    from zarr.storage import LocalStore

    return LocalStore(path.absolute(), read_only=read_only)


def is_zarr(value: Any) -> bool:
    return type(value).__module__.startswith("zarr") and hasattr(value, "shape")


def _marks_of_missing(array: Any) -> list[float]:
    """The raw values that stand for no data, in the conventions that xarray writes."""
    attributes = array.attrs
    marks = [attributes[name] for name in ("_FillValue", "missing_value") if attributes.get(name) is not None]
    is_packed = "scale_factor" in attributes or "add_offset" in attributes
    # In Zarr 2 the mark doubles as the fill value. A plain 0 there only says that zero chunks are left out.
    if "_ARRAY_DIMENSIONS" in attributes and array.metadata.fill_value is not None and (is_packed or array.fill_value):
        marks.append(array.fill_value)
    decoded = (np.frombuffer(base64.b64decode(mark), "<f8") if isinstance(mark, str) else mark for mark in marks)
    return [value for mark in decoded for value in np.ravel(mark)]


class Reader:
    """What tasks read from. It holds an absolute path, and knows what the driver saw there."""

    def __init__(self, array: Any, unpack: bool = True) -> None:
        import zarr

        if any(getattr(codec, "codec_id", None) == "pickle" for codec in (*array.filters, *array.compressors)):
            raise InputError("the Zarr array uses the pickle codec, which is never loaded; save plain numbers")
        self.folder, self.listed = None, frozenset[str]()
        self.grid = array.shards or array.chunks
        self.is_complete = "dmincos" in array.attrs  # a result has no chunk left out
        if isinstance(array.store, zarr.storage.LocalStore):
            place = zarr.storage.StorePath(local_store(array.store.root), array.path)
            array = zarr.Array(zarr.AsyncArray(array.metadata, place))
            self.folder = array.store.root / array.path
            self.listed = frozenset(itertools.islice(files_in(self.folder), _MOST_LISTED))
        self.array, self.shape, self.ndim = array, array.shape, array.ndim
        attributes = array.attrs if unpack else {}
        try:
            self.missing = _marks_of_missing(array) if unpack else []
            self.scale, self.offset = float(attributes.get("scale_factor", 1)), float(attributes.get("add_offset", 0))
        except (TypeError, ValueError) as error:
            raise InputError(f"the Zarr array's scale_factor, add_offset or _FillValue is unusable: {error}") from None
        sign = {"true": "u", "false": "i"}.get(str(attributes.get("_Unsigned")).lower())
        is_resigned = sign and array.dtype.kind in "iu"
        self.raw_dtype = np.dtype(f"{sign}{array.dtype.itemsize}") if is_resigned else array.dtype
        self.dtype = self.raw_dtype if (self.scale, self.offset) == (1, 0) else np.dtype(np.float64)

    def __getitem__(self, where: Any) -> np.ndarray:
        try:
            raw = self.array[where]
        except Exception as error:  # each codec signals damage in its own way
            self._require_present(where)
            raise InputError(f"cannot read {self.array.store_path}: a chunk is damaged ({error})") from error
        self._require_present(where)
        if self.missing and np.isin(raw, self.missing).any():
            raise InputError(f"{self.array.store_path} has missing entries, marked by _FillValue; fill them first")
        values = raw.astype(self.raw_dtype, copy=False)
        return (
            values if self.dtype == self.raw_dtype and (self.scale, self.offset) == (1, 0) else self._unpacked(values)
        )

    def _unpacked(self, values: np.ndarray) -> np.ndarray:
        return values.astype(np.float64) * self.scale + self.offset

    def _require_present(self, where: Any) -> None:
        """Refuse to read where a chunk has gone."""
        # Zarr fills in any chunk that it cannot find, whether it was left out or is out of reach.
        from zarr.core.sync import sync

        document = self.array.store_path / ("zarr.json" if self.array.metadata.zarr_format == 3 else ".zarray")
        if not sync(document.exists()):
            raise InputError(
                f"cannot read {self.array.store_path}: the store has gone, or this worker cannot see it. "
                "Keep it on a file system that all hosts share"
            )
        parts = where if isinstance(where, tuple) else (where,)
        if self.folder is None or len(parts) != self.ndim or not all(isinstance(part, slice) for part in parts):
            return
        spans = (part.indices(size) for part, size in zip(parts, self.shape))
        ranges = (range(low // step, math.ceil(high / step)) for (low, high, _), step in zip(spans, self.grid))
        for key in map(self.array.metadata.encode_chunk_key, itertools.product(*ranges)):
            if (self.is_complete or key in self.listed) and not (self.folder / key).exists():
                raise InputError(f"cannot read {self.folder}: its chunk {key} has gone, or this worker cannot see it")


def lazy(array: Any, chunks: Any = None) -> da.Array:
    reader = Reader(array)
    chunks = chunks or da.core.normalize_chunks("auto", array.shape, 2**24, array.dtype, array.chunks)
    # A new name each time: the path may have held other numbers, which a scheduler could remember.
    return da.core.from_array(reader, chunks, name=False, meta=np.empty((0,) * array.ndim, reader.dtype))


def guarded(array: da.Array) -> da.Array:
    """A dask array in which each Zarr source, as `from_zarr` and `from_array` leave it, is read by a `Reader`."""
    layers = dict(array.dask.layers)
    sources = {name: layers[name].get(name) for name in layers if name.startswith("original-")}
    sources = {name: value for name, value in sources.items() if is_zarr(getattr(value, "value", value))}
    if not sources:
        return array
    layers |= {name: {name: Reader(getattr(value, "value", value), unpack=False)} for name, value in sources.items()}
    array = copy.copy(array)
    array.dask = HighLevelGraph(layers, array.dask.dependencies)
    return array
