"""The numbers of a table. pandas is recognised, but never imported."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dmincos.errors import InputError


class Labelled(NamedTuple):
    """Numbers from a file, with the labels that it had."""

    values: Any
    rows: Sequence[Any] | np.ndarray | None = None
    columns: Sequence[str] = ()


class Pair(tuple[Any, list[str] | None]):
    """A file's matrix and labels. Left whole, it also knows which axis has which."""

    table: Labelled

    @classmethod
    def of(cls, table: Labelled, labels: list[str]) -> Pair:
        pair = cls((table.values, labels or None))
        pair.table = table
        return pair


def is_pair(value: Any) -> bool:
    """Whether this is a matrix with its labels, rather than two rows of numbers."""
    if not isinstance(value, tuple) or len(value) != 2:
        return False
    return isinstance(value, Pair) or len(getattr(value[0], "shape", ())) == 2 or value[1] is None


def is_pandas(value: Any, *kinds: str) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, tuple(getattr(pandas, kind) for kind in kinds))


def require_numeric_columns(frame: Any, name: str) -> None:
    for column, dtype in zip(frame.columns, frame.dtypes):
        if getattr(dtype, "kind", "O") not in "biuf" and str(dtype) != "object":
            raise InputError(f"{name} must hold real numbers, but its column {column!r} holds {dtype}")


def _is_sparse(dtype: Any) -> bool:
    """Whether it is pandas's sparse type, with zeros left out."""
    pandas = sys.modules["pandas"]
    return isinstance(dtype, pandas.SparseDtype) and not pandas.isna(dtype.fill_value) and dtype.fill_value == 0


def _nonzeros(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return (rows := np.flatnonzero(values)), values[rows]


def _column(entries: Any, name: str, where: str) -> Any:
    """A Series in float64: as an array; or, if it is sparse, as its stored rows and their values."""
    if (gaps := entries.isna()).any():
        fill = "; if a sparse column's missing entries are zeros, use fillna(0)" * hasattr(entries, "sparse")
        raise InputError(f"{name} must be finite, but it has a gap (NaN){where} at the row {gaps.idxmax()!r}{fill}")
    if entries.dtype == object and not all(isinstance(each, (int, float, np.number, np.bool_)) for each in entries):
        raise InputError(f"{name} must hold real numbers, but it has text or other objects{where}")
    if _is_sparse(entries.dtype):
        return entries.array.sp_index.to_int_index().indices, entries.array.sp_values.astype(np.float64)
    return entries.to_numpy(dtype=np.float64)


def values_of(table: Any, name: str) -> Any:
    """The numbers of a table, with booleans as 0 and 1; and anything else as it is."""
    if isinstance(table, Labelled):
        return table.values
    if is_pair(table):
        return values_of(table[0], name)
    if not is_pandas(table, "DataFrame", "Series"):
        return table
    frame = table if table.ndim == 2 else table.to_frame()
    require_numeric_columns(frame, name)
    columns = (
        _column(entries, name, f" in the column {column!r}" * (table.ndim == 2)) for column, entries in frame.items()
    )
    if table.ndim == 2 and any(map(_is_sparse, frame.dtypes)):
        rows, numbers = zip(*(each if isinstance(each, tuple) else _nonzeros(each) for each in columns))
        pointers = np.cumsum([0, *map(len, rows)])
        values = sp.csc_array((stored := np.concatenate(numbers), np.concatenate(rows), pointers), frame.shape)
    else:
        stored = values = np.empty(frame.shape, order="F")
        for k, each in enumerate(columns):
            values[:, k] = frame.iloc[:, k].to_numpy(dtype=np.float64) if isinstance(each, tuple) else each
    is_single = any("float32" in str(dtype).lower() for dtype in frame.dtypes)
    is_single = is_single and (stored.astype(np.float32) == stored).all()
    return (values.astype(np.float32) if is_single else values).reshape(table.shape)
