"""A result on its way to a Zarr array. It is built in ``PATH.partial`` and renamed to ``PATH`` when complete."""

from __future__ import annotations

import shutil
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np

from dmincos.errors import InputError
from dmincos.io.files import read_json, require_space, write_json, writing
from dmincos.io.workspace import FORMAT_VERSION, BlockArray, Workspace, require_known_format


def partial_folder(path: Path) -> Path:
    return path.with_name(path.name + ".partial")


def is_zarr_array(path: Path) -> bool:
    metadata = read_json(path / "zarr.json")
    return (path / ".zarray").is_file() or (isinstance(metadata, dict) and metadata.get("node_type") == "array")


def read_certificate(path: Path) -> dict[str, Any] | None:
    metadata = read_json(path / "zarr.json")
    certificate = metadata.get("attributes", {}).get("dmincos") if isinstance(metadata, dict) else None
    if certificate is not None:
        require_known_format(certificate, path)
    return certificate


def require_replaceable(path: Path, overwrite: bool) -> None:
    if not path.exists() or (path.is_dir() and not any(path.iterdir())):
        return
    if not is_zarr_array(path):
        raise InputError(f"{path} exists and is not a Zarr array, so it will not be replaced; choose another path")
    if not overwrite:
        raise InputError(f"{path} already holds a result; pass --overwrite (overwrite=True) to replace it")


def read_receipts(folder: Path, record: dict[str, Any]) -> dict[int, np.ndarray]:
    """The totals of each block written so far, by its first column."""
    receipts = (folder / record["sweep"] / "done").glob("[0-9]*") if "sweep" in record else ()
    return dict(sorted((int(receipt.name), np.array(read_json(receipt))) for receipt in receipts))


@dataclass(frozen=True)
class BlockWriter:
    """Writes a block and then its receipt, unless a worker that has since gone did so. Twice is harmless."""

    folder: Path

    def __call__(self, columns: slice, compute: Callable[[], tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        array, receipt = BlockArray(self.folder / "X"), self.folder / "done" / str(columns.start)
        if (recorded := read_json(receipt)) and array.has_columns(columns.start):
            return np.array(recorded)
        block, totals = compute()
        array[:, columns] = block
        write_json(receipt, totals.tolist())
        return totals


class ResultStore(Workspace):
    manifest = "progress.json"

    def __init__(self, path: Path, n: int, fingerprint: str) -> None:
        super().__init__(partial_folder(path), fingerprint)
        self.path, self.n = path, n

    def open(self, overwrite: bool) -> None:
        super().open(overwrite)
        finished = self.finished_blocks()
        is_other = self.record.get("fingerprint") != self.fingerprint
        if is_other and finished and not (overwrite or self.record.get("failed")):
            raise InputError(
                f"{self.folder} holds an unfinished run on another matrix or with other options. Repeat that "
                "command to resume it, or pass --overwrite (overwrite=True) to discard it"
            )
        if is_other or not finished or not self._array.path.exists():
            self._discard()
        for first in self.finished_blocks():
            if not self._array.has_columns(first):  # a machine that lost power may have kept only the receipt
                (self.writer().folder / "done" / str(first)).unlink()
        written = len(self.finished_blocks()) * self.record.get("width", 0)
        require_space(self.folder, 8 * self.n * (self.n - written))

    def close(self) -> None:
        """Leave the folder only if it holds work."""
        is_empty = self._lock and not self.finished_blocks() and not self.record.get("failed")
        super().close()
        if is_empty and not (self.folder / "replaced").exists():
            shutil.rmtree(self.folder, ignore_errors=True)

    @property
    def _array(self) -> BlockArray:
        return BlockArray(self.folder / self.record["sweep"] / "X")

    def _discard(self) -> None:
        self._commit(n=self.n)
        self._remove("sweep-*")

    def finished_blocks(self) -> dict[int, np.ndarray]:
        return read_receipts(self.folder, self.record)

    def begin_sweep(self, plan: Any, width: int) -> None:
        """Start again, in a new subfolder that tasks left over from an earlier sweep cannot write to."""
        self._discard()
        name = f"sweep-{uuid.uuid4().hex}"
        with writing(self.folder):
            (self.folder / name / "done").mkdir(parents=True)
        BlockArray.create(self.folder / name / "X", self.n, (self.n, width))
        self._commit(n=self.n, sweep=name, width=width, plan=plan)

    def writer(self) -> BlockWriter:
        return BlockWriter(self.folder / self.record["sweep"])

    def swept(self, square: bool = False) -> da.Array:
        return self._array.lazy(square)

    def storing(self, x: da.Array) -> Any:
        """A dask collection that writes a whole X, to be published in place of any sweep."""
        self._remove("whole")
        require_space(self.folder, x.nbytes)
        return BlockArray.storing(self.folder / "whole", x)

    def stored(self) -> da.Array:
        return BlockArray(self.folder / "whole").lazy()

    def mark_failed(self) -> None:
        """Keep the blocks, which the caller's result reads, but let any later run discard them."""
        if "sweep" in self.record:
            self._commit(**self.record | {"failed": True})

    def publish(self, certificate: dict[str, Any], whole: bool) -> da.Array:
        complete = BlockArray(self.folder / "whole") if whole else self._array
        with writing(self.path):
            stamp = {"format_version": FORMAT_VERSION, "fingerprint": self.fingerprint}
            complete.open("r+").attrs["dmincos"] = stamp | certificate
            if self.path.exists():
                self._remove("replaced")
                self.path.rename(self.folder / "replaced")
            complete.path.rename(self.path)
        self.record = {}
        shutil.rmtree(self.folder, ignore_errors=True)
        return BlockArray(self.path).lazy()
