"""The numbers of a table. pandas is recognised, but never imported."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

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
    is_single = any(str(dtype).lower() == "float32" for dtype in frame.dtypes)
    values = np.empty(frame.shape, order="F")
    for k, (column, entries) in enumerate(frame.items()):
        where = f" in the column {column!r}" * (table.ndim == 2)
        if (gaps := entries.isna()).any():
            raise InputError(f"{name} must be finite, but it has a gap (NaN){where} at the row {gaps.idxmax()!r}")
        if entries.dtype == object and not all(isinstance(each, (int, float, np.number, np.bool_)) for each in entries):
            raise InputError(f"{name} must hold real numbers, but it has text or other objects{where}")
        values[:, k] = entries.to_numpy(dtype=np.float64)
    is_single = is_single and (values.astype(np.float32) == values).all()
    return (values.astype(np.float32) if is_single else values).reshape(table.shape)
