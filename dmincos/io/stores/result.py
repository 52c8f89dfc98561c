"""A result on its way to a Zarr array. It is built in ``PATH.partial`` and renamed to ``PATH`` when complete."""

from __future__ import annotations

import math
import re
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np

from dmincos.errors import InputError
from dmincos.files import files_in, read_json, remove_matching, require_space, write_json, writing
from dmincos.io.stores.workspace import (
    ARRAY_FILES,
    HEX,
    LOCK,
    BlockArray,
    Workspace,
    require_known_format,
    stored_bytes,
)

_FINISHED_VERSION = 1
_SWEEP_FILES = rf"X/{ARRAY_FILES}|done/(\d+|\.\w+\.{HEX})"


def partial_folder(path: Path) -> Path:
    return path.with_name(path.name + ".partial")


def certificate_of(result: Any) -> dict[str, Any]:
    """What a store records of an `InverseResult`."""
    names = "converged status iterations residual merit error_bound method traces scaling seconds factored"
    counts = {"n": result.X.shape[0]} | (
        {} if result.constraints is None else {"constraints": result.constraints.shape[0]}
    )
    return {name: getattr(result, name) for name in names.split()} | counts


def read_certificate(path: Path) -> dict[str, Any] | None:
    metadata = read_json(path / "zarr.json")
    attributes = metadata.get("attributes") if isinstance(metadata, dict) else None
    certificate = attributes.get("dmincos") if isinstance(attributes, dict) else None
    if certificate is not None:
        require_known_format(certificate, path)
    return certificate


def require_replaceable(path: Path, overwrite: bool) -> None:
    if not path.exists() or (path.is_dir() and not any(path.iterdir())):
        return
    if read_certificate(path) is None:
        raise InputError(
            f"{path} exists and is not a result of dmincos, so it will not be replaced; choose another path"
        )
    if not overwrite:
        raise InputError(f"{path} already holds a result; pass --overwrite (overwrite=True) to replace it")
    for name in files_in(path):
        if not re.fullmatch(ARRAY_FILES, name):
            raise InputError(f"{path} holds {name}, which dmincos did not write; move that, or choose another path")


def _finite(value: Any) -> Any:
    """The value, with None for NaN and infinity, which JSON lacks."""
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _read_receipt(path: Path) -> np.ndarray | None:
    """A block's receipt; or None if it is missing or damaged, so that the block is done again."""
    with suppress(ValueError, TypeError):
        totals = np.array(read_json(path), dtype=float)
        return totals if totals.ndim == 1 and len(totals) >= 2 else None
    return None


def read_receipts(folder: Path, record: dict[str, Any]) -> dict[int, np.ndarray]:
    """The totals of each block written so far, by its first column."""
    paths = (folder / record["sweep"] / "done").glob("[0-9]*") if "sweep" in record else ()
    found = {int(path.name): _read_receipt(path) for path in paths if path.name.isdecimal()}
    return {first: totals for first, totals in sorted(found.items()) if totals is not None}


@dataclass(frozen=True)
class BlockWriter:
    """Writes a block and then its receipt, unless a worker that has since gone did so. Twice is harmless."""

    folder: Path

    def __call__(self, columns: slice, compute: Callable[[], tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        array, receipt = BlockArray(self.folder / "X"), self.folder / "done" / str(columns.start)
        if (recorded := _read_receipt(receipt)) is not None and array.has_columns(columns.start):
            return recorded
        block, totals = compute()
        array[:, columns] = block
        write_json(receipt, totals.tolist())
        return totals


class ResultStore(Workspace):
    manifest = "progress.json"
    version = 2

    def __init__(self, path: Path, n: int, fingerprint: str, factor: bool | str) -> None:
        super().__init__(partial_folder(path), fingerprint)
        self.path, self.n, self._factor = path, n, factor
        self._overwrite = self._is_open = False

    def open(self, overwrite: bool) -> None:
        super().open(overwrite)
        self._overwrite, self._is_open = overwrite, True
        finished = self.finished_blocks()
        is_other = self.record.get("fingerprint") != self.fingerprint
        is_other |= self._factor not in ("auto", self.record.get("factored", False))
        if is_other and finished and not (overwrite or self.record.get("failed")):
            raise InputError(
                f"{self.folder} holds an unfinished run on another matrix or with other options. Repeat that "
                "command to resume it, or pass --overwrite (overwrite=True) to discard it"
            )
        if is_other or not finished or self.record.get("failed") or not (self._array.path / "zarr.json").exists():
            self.discard()
        for first in self.finished_blocks():
            if not self._array.has_columns(first):  # a machine that lost power may have kept only the receipt
                (self.writer().folder / "done" / str(first)).unlink()
        width = self.record.get("width", self.n)
        left = 1 - len(self.finished_blocks()) / -(-self.n // width)
        require_space(self.folder, left * stored_bytes(self.n, (self.n, width)))

    def close(self) -> None:
        """Leave the folder only if it holds work."""
        is_empty = self._is_open and not self.finished_blocks() and not self.record.get("failed")
        super().close()
        if is_empty and not (self.folder / "replaced").exists():
            self._clear()

    def _clear(self) -> None:
        if self.folder.is_dir():
            self._remove(f"sweep-{HEX}", _SWEEP_FILES)
            self._remove("whole|replaced", ARRAY_FILES)
            remove_matching(self.folder, rf"{re.escape(self.manifest)}|\.[\w.]+\.{HEX}")
            if [path.name for path in self.folder.iterdir()] == [LOCK]:  # else it marks the folder as ours
                remove_matching(self.folder, LOCK)

    @property
    def _array(self) -> BlockArray:
        return BlockArray(self.folder / self.record["sweep"] / "X")

    def discard(self) -> None:
        self._commit(n=self.n)
        self._remove(f"sweep-{HEX}", _SWEEP_FILES)

    def finished_blocks(self) -> dict[int, np.ndarray]:
        return read_receipts(self.folder, self.record)

    def begin_sweep(self, plan: Any, width: int, *, factored: bool, on_bound: bool) -> None:
        """Start again, in a new subfolder that tasks left over from an earlier sweep cannot write to."""
        self.discard()
        require_space(self.folder, stored_bytes(self.n, (self.n, width)))
        name = f"sweep-{uuid.uuid4().hex}"
        with writing(self.folder):
            (self.folder / name / "done").mkdir(parents=True)
        BlockArray.create(self.folder / name / "X", self.n, (self.n, width))
        self._commit(n=self.n, sweep=name, width=width, plan=plan, factored=factored, on_bound=on_bound)

    def writer(self) -> BlockWriter:
        return BlockWriter(self.folder / self.record["sweep"])

    def swept(self, square: bool = False) -> da.Array:
        return self._array.lazy(square)

    def storing(self, x: da.Array) -> Any:
        """A dask collection that writes a whole X, to be published in place of any sweep."""
        self._remove("whole", ARRAY_FILES)
        require_space(self.folder, stored_bytes(self.n, x.chunksize))
        return BlockArray.storing(self.folder / "whole", x)

    def stored(self) -> da.Array:
        return BlockArray(self.folder / "whole").lazy()

    def mark_failed(self) -> None:
        """Keep the blocks, which the caller's result reads, but let any later run discard them."""
        if "sweep" in self.record:
            self._commit(**self.record | {"failed": True})

    def publish(self, certificate: dict[str, Any], labels: list[str], *, whole: bool) -> da.Array:
        complete = BlockArray(self.folder / "whole") if whole else self._array
        with writing(self.path):
            stamp = {"format_version": _FINISHED_VERSION, "fingerprint": self.fingerprint}
            attributes = {"dmincos": stamp | {name: _finite(each) for name, each in certificate.items()}}
            complete.open("r+").attrs.put(attributes | ({"labels": labels} if labels else {}))
            require_replaceable(self.path, self._overwrite)  # something may have appeared there since the start
            if self.path.exists():
                self._remove("replaced", ARRAY_FILES)
                self.path.rename(self.folder / "replaced")
            complete.path.rename(self.path)
        self.record = {}
        self._clear()
        return BlockArray(self.path).lazy()
