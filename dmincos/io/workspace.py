"""A folder that one run at a time keeps its state in: the common part of result stores and checkpoints."""

from __future__ import annotations

import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any

import dask.array as da
import locket
import numpy as np

from dmincos.errors import InputError
from dmincos.io.files import read_json, write_json, writing

FORMAT_VERSION = 1


def require_known_format(record: Any, path: Path) -> None:
    version = record.get("format_version") if isinstance(record, dict) else None
    if version != FORMAT_VERSION:
        raise InputError(f"{path} has format version {version}, which this dmincos cannot read; upgrade dmincos")


class Workspace:
    """`record` is the folder's manifest. Nothing in the folder counts until the manifest names it."""

    manifest: str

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
        is_ours = (self.folder / self.manifest).exists() or (self.folder / "dmincos.lock").exists()
        if self.folder.exists() and not is_ours and (self.folder.is_file() or any(self.folder.iterdir())):
            raise InputError(f"{self.folder} exists and was not written by dmincos; choose another path")
        with writing(self.folder):
            self.folder.mkdir(exist_ok=True)
            (self.folder / "dmincos.lock").touch()
        lock = locket.lock_file(self.folder / "dmincos.lock", timeout=0)
        try:
            with suppress(OSError):  # some cluster file systems have no locks
                lock.acquire()
                self._lock = lock
        except locket.LockError:
            raise InputError(f"another run is writing {self.folder}; wait for it or choose another path") from None
        self.record = self.read_record(self.folder) or {}

    def close(self) -> None:
        if self._lock:
            self._lock.release()
            self._lock = None

    def _commit(self, **record: Any) -> None:
        record = {"format_version": FORMAT_VERSION, "fingerprint": self.fingerprint, **record}
        write_json(self.folder / self.manifest, record)
        self.record = record

    def _remove(self, pattern: str, keep: str = "") -> None:
        for path in self.folder.glob(pattern):
            if path.name != keep:
                shutil.rmtree(path, ignore_errors=True)


class BlockArray:
    """An n × n Zarr array that workers fill, one writer per chunk. Only its path travels."""

    def __init__(self, path: Path) -> None:
        self.path = path

    @classmethod
    def create(cls, path: Path, n: int, block: tuple[int, int]) -> BlockArray:
        """For writers of blocks of that shape: tiles, or whole columns, which are cut into shorter chunks."""
        import zarr

        rows, width = block
        if rows == n:
            rows = min(n, width * max(1, (2048 if n < 2**17 else 8192) // width))
        with writing(path):
            # Unwritten entries read as NaN. Chunks are column-major like the blocks, and inverses do not compress.
            zarr.create_array(
                str(path), shape=(n, n), chunks=(rows, width), dtype="float64", fill_value=np.nan, zarr_format=3,
                filters=[zarr.codecs.TransposeCodec(order=(1, 0))], compressors=None, overwrite=True,
            )  # fmt: skip
        return cls(path)

    def open(self, mode: str = "r") -> Any:
        import zarr

        return zarr.open_array(str(self.path), mode=mode)

    def __setitem__(self, where: Any, block: np.ndarray) -> None:
        with writing(self.path):
            self.open("r+")[where] = block

    def has_columns(self, first: int) -> bool:
        """Whether every chunk of the block that starts at this column is on disk, whole."""
        stored = self.open()
        rows, width = stored.chunks
        files = (self.path / "c" / str(i) / str(first // width) for i in range(stored.cdata_shape[0]))
        return all(file.is_file() and file.stat().st_size == 8 * rows * width for file in files)

    def lazy(self, square: bool = False) -> da.Array:
        stored = self.open()
        chunks = (stored.chunks[0],) * 2 if square else (stored.shape[0], stored.chunks[1])
        # A new name each time: the path may have held other numbers, which a scheduler could remember.
        return da.from_array(stored, chunks, name=False, meta=np.empty((0, 0)))

    @classmethod
    def storing(cls, path: Path, array: da.Array) -> Any:
        """Create the array, and return the dask collection whose computing fills it."""
        target = cls.create(path, array.shape[0], array.chunksize)
        return da.store(array, target, lock=False, compute=False)
