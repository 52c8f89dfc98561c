"""A symmetric matrix as raw little-endian floats, by rows. A large one is read lazily, in tiles.

Workers import this module, so it must not import the text parsers: Arrow would take 40 MB of their memory.
"""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import dask.array as da
import numpy as np

from dmincos.errors import InputError
from dmincos.steps import column_spans

LAZY_ABOVE = 2048  # unknowns
_TILE = 1024


def count_of(layout: str, n: int) -> int:
    return n * (n + 1) // 2 if layout == "lower" else n * n


def mirror_lower(matrix: np.ndarray) -> np.ndarray:
    """In place, and a band at a time."""
    for band in column_spans(len(matrix), 256):
        corner = matrix[band, band]
        corner[:] = np.where(np.tri(len(corner), dtype=bool), corner, corner.T)
        matrix[: band.start, band] = matrix[band, : band.start].T
    return matrix


def from_lower(values: np.ndarray, n: int) -> np.ndarray:
    matrix = np.zeros((n, n), values.dtype.newbyteorder("="))
    for i in range(n):
        matrix[i, : i + 1] = values[count_of("lower", i) : count_of("lower", i + 1)]
    return mirror_lower(matrix)


def is_lower(matrix: np.ndarray) -> bool:
    return not any(row[i + 1 :].any() for i, row in enumerate(matrix))


def from_bytes(data: bytes, n: int, dtype: np.dtype, layout: str) -> np.ndarray:
    values = np.frombuffer(data, dtype)
    if layout == "lower":
        return from_lower(values, n)
    matrix = values.reshape(n, n).astype(dtype.newbyteorder("="))
    return mirror_lower(matrix) if is_lower(matrix) else matrix


@dataclass(frozen=True)
class _Tiles:
    """What tasks read from. It maps nothing, since mapped pages would count as the worker's memory."""

    path: Path
    stamp: tuple[int, int]
    shape: tuple[int, int]
    dtype: np.dtype
    layout: str
    is_mirrored: bool  # whether the lower triangle alone counts
    ndim = 2

    def _stored(self, file: IO[bytes], rows: range, columns: range) -> np.ndarray:
        tile = np.zeros((len(rows), len(columns)), self.dtype)
        for i, row in zip(rows, tile):
            if (count := min(i + 1 - columns.start, len(columns)) if self.is_mirrored else len(columns)) > 0:
                before = count_of("lower", i) if self.layout == "lower" else i * self.shape[0]
                file.seek((before + columns.start) * self.dtype.itemsize)
                file.readinto(row[:count])  # type: ignore[attr-defined]
        return tile

    def __getitem__(self, where: tuple[Any, Any]) -> np.ndarray:
        chosen = [np.arange(self.shape[0])[each] for each in where]
        rows, columns = (range(each.min(), each.max() + 1) if each.size else range(0) for each in chosen)
        try:
            with self.path.open("rb", buffering=0) as file:
                tile = self._stored(file, rows, columns)
                if self.is_mirrored:
                    is_above = np.less.outer(rows, columns)
                    np.copyto(tile, self._stored(file, columns, rows).T, where=is_above)
            is_same = _stamp(self.path) == self.stamp
        except OSError as error:
            raise InputError(
                f"cannot read {self.path}: {error.strerror}. Keep it on a file system that all hosts share"
            ) from None
        if not is_same:
            raise InputError(f"{self.path} has changed since it was opened; read it again")
        if all(isinstance(each, slice) and each.step in (None, 1) for each in where):
            return tile
        return tile.take(chosen[1] - columns.start, axis=1).take(chosen[0] - rows.start, axis=0)


def _stamp(path: Path) -> tuple[int, int]:
    return (status := path.stat()).st_size, int(status.st_mtime)


def lazy(path: Path, n: int, dtype: np.dtype, layout: str) -> da.Array:
    """A square whose first row ends in zeros may have no upper triangle, and the lower one serves in either case."""
    is_mirrored = layout == "lower" or not np.fromfile(path, dtype, n)[1:].any()
    tiles = _Tiles(path.absolute(), _stamp(path), (n, n), dtype, layout, is_mirrored)
    # A new name each time: the path may have held other numbers, which a scheduler could remember.
    return da.core.from_array(tiles, _TILE, name=False, fancy=False, meta=np.empty((0, 0), dtype))
