"""A folder that one run at a time keeps its state in: the common part of result stores and checkpoints."""

from __future__ import annotations

import math
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import dask.array as da
import locket
import numpy as np

from dmincos import zarr_arrays
from dmincos.errors import InputError
from dmincos.files import read_json, remove_matching, write_json, writing
from dmincos.io.stores.direct import wrote_directly

FORMAT_VERSION = 2  # the newest. Each kind of store is stamped with the oldest version that can read it
LOCK = "dmincos.lock"

_WORTH_CACHING = 2e9  # bytes

# The names of all that dmincos writes, and so of all that it may delete. Zarr's temporary files end in .partial.
HEX = "[0-9a-f]{32}"
ARRAY_FILES = rf"(zarr\.json|c/\d+/\d+|(zarr|c/\d+/\d+)\.{HEX}\.partial)"


def require_known_format(record: Any, path: Path) -> None:
    version = record.get("format_version") if isinstance(record, dict) else None
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(f"{path} has format version {version}, which this dmincos cannot read; upgrade dmincos")


class Workspace:
    """A locked folder of unfinished work.

    `record` is the folder's manifest. Nothing in the folder counts until the manifest names it.
    """

    manifest: str
    version: int

    def __init__(self, folder: Path, fingerprint: str) -> None:
        self.folder, self.fingerprint = folder, fingerprint
        self.record: dict[str, Any] = {}
        self._lock: Any = None

    @classmethod
    def read_record(cls, folder: Path) -> dict[str, Any] | None:
        record = read_json(folder / cls.manifest)
        if record is not None:
            require_known_format(record, folder)
        return record

    def open(self, overwrite: bool) -> None:
        """Lock the folder and read its manifest. `overwrite` lets subclasses discard another problem's state."""
        is_ours = (self.folder / LOCK).exists() or self._has_own_manifest()
        if self.folder.exists() and not is_ours and (self.folder.is_file() or any(self.folder.iterdir())):
            raise InputError(f"{self.folder} exists and was not written by dmincos; choose another path")
        with writing(self.folder):
            self.folder.mkdir(exist_ok=True)
            (self.folder / LOCK).touch()
        lock = locket.lock_file(self.folder / LOCK, timeout=0)
        try:
            with suppress(OSError):  # some cluster file systems have no locks
                lock.acquire()
                self._lock = lock
        except locket.LockError:
            raise InputError(f"another run is writing {self.folder}; wait for it or choose another path") from None
        self.record = self.read_record(self.folder) or {}

    def _has_own_manifest(self) -> bool:
        with suppress(InputError):
            record = read_json(self.folder / self.manifest)
            return isinstance(record, dict) and {"format_version", "fingerprint"} <= record.keys()
        return False

    def close(self) -> None:
        if self._lock:
            self._lock.release()
            self._lock = None

    def _commit(self, **record: Any) -> None:
        record = {"format_version": self.version, "fingerprint": self.fingerprint, **record}
        write_json(self.folder / self.manifest, record)
        self.record = record

    def _remove(self, folders: str, files: str, keep: str = "") -> None:
        """Delete, in the subfolders whose names match, the files whose paths match."""
        for path in list(self.folder.iterdir()):
            if re.fullmatch(folders, path.name) and path.name != keep:
                with suppress(OSError):
                    (path / "done").rmdir()  # a sweep that wrote no block leaves it empty
                remove_matching(path, files)


def _chunk_shape(n: int, block: tuple[int, int]) -> tuple[int, int]:
    rows, width = block
    return min(n, width * max(1, (2048 if n < 2**17 else 8192) // width)) if rows == n else rows, width


def stored_bytes(n: int, block: tuple[int, int]) -> int:
    """The disk space of a `BlockArray`, whose chunks at the edges are as large as the others."""
    return 8 * math.prod(side * math.ceil(n / side) for side in _chunk_shape(n, block))


def _writing_every_chunk(stored: Any) -> Any:
    """The array, set not to look through each chunk for the fill value."""
    import zarr

    return zarr.Array(zarr.AsyncArray(stored.metadata, stored.store_path, {"write_empty_chunks": True}))


class BlockArray:
    """An n × n Zarr array that workers fill, one writer per chunk. Only its path travels."""

    def __init__(self, path: Path) -> None:
        self.path = path

    @classmethod
    def create(cls, path: Path, n: int, block: tuple[int, int]) -> BlockArray:
        """A new array for writers of blocks of that shape: tiles, or whole columns, to be cut into shorter chunks."""
        import zarr

        with writing(path):
            remove_matching(path, ARRAY_FILES)
            # Unwritten entries read as NaN. Chunks are column-major like the blocks, and inverses do not compress.
            zarr.create_array(
                zarr_arrays.local_store(path, read_only=False), shape=(n, n), chunks=_chunk_shape(n, block),
                dtype="float64", fill_value=np.nan, zarr_format=3,
                filters=[zarr.codecs.TransposeCodec(order=(1, 0))], compressors=None,
            )  # fmt: skip
        return cls(path)

    def open(self, mode: str = "r") -> Any:
        import zarr

        return zarr.open_array(zarr_arrays.local_store(self.path, mode == "r"), mode=mode)

    def __setitem__(self, where: Any, block: np.ndarray) -> None:
        with writing(self.path):
            if not self.path.is_dir():  # Zarr would create it
                raise FileNotFoundError("the folder has gone")
            stored = self.open("r+")
            is_large = stored.nbytes > _WORTH_CACHING
            if not (is_large and wrote_directly(self.path, stored.shape[0], stored.chunks, where, block)):
                _writing_every_chunk(stored)[where] = block

    def has_columns(self, first: int) -> bool:
        """Whether every chunk of the block that starts at this column is on disk, whole."""
        stored = self.open()
        rows, width = stored.chunks
        files = (self.path / "c" / str(i) / str(first // width) for i in range(stored.cdata_shape[0]))
        return all(file.is_file() and file.stat().st_size == 8 * rows * width for file in files)

    def is_whole(self) -> bool:
        try:
            stored = self.open()
        except (OSError, ValueError):
            return False
        return all(map(self.has_columns, range(0, stored.shape[1], stored.chunks[1])))

    def lazy(self, square: bool = False) -> da.Array:
        stored = self.open()
        chunks = (stored.chunks[0],) * 2 if square else (stored.shape[0], stored.chunks[1])
        return zarr_arrays.lazy(stored, chunks)

    @classmethod
    def storing(cls, path: Path, array: da.Array) -> Any:
        """Create the array, and return the dask collection whose computing fills it."""
        target = cls.create(path, array.shape[0], array.chunksize)
        return da.core.store(array, target, lock=False, compute=False)
