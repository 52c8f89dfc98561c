"""Tables whose rows and columns have names. pandas is recognised, but never imported."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dmincos.errors import InputError


class Labelled(NamedTuple):
    """Numbers from a file, with the labels that it had."""

    values: Any
    rows: Sequence[Any] | None = None
    columns: Sequence[str] = ()


def _is_pandas(value: Any, *kinds: str) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, tuple(getattr(pandas, kind) for kind in kinds))


def column_names(table: Any) -> list[str]:
    """Nothing for columns that are only numbered."""
    names = list(table.columns) if hasattr(table, "columns") else []
    return [] if names == list(range(len(names))) else list(map(str, names))


def require_numeric_columns(frame: Any, name: str) -> None:
    for column, dtype in zip(frame.columns, frame.dtypes):
        if getattr(dtype, "kind", "O") not in "biuf" and str(dtype) != "object":
            raise InputError(f"{name} must hold real numbers, but its column {column!r} holds {dtype}")


def values_of(table: Any, name: str) -> Any:
    """The numbers of a table, with booleans as 0 and 1; and anything else as it is."""
    if isinstance(table, Labelled):
        return table.values
    if not _is_pandas(table, "DataFrame", "Series"):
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


def _row_labels(table: Any) -> np.ndarray | None:
    if isinstance(table, Labelled):
        return None if table.rows is None else np.asarray(table.rows)
    return table.index.to_numpy() if _is_pandas(table, "DataFrame", "Series") else None


def _counts_rows(labels: np.ndarray | None, first: int, in_order: bool) -> bool:
    if labels is None or labels.dtype.kind not in "iu":
        return False
    return np.array_equal(labels if in_order else np.sort(labels), np.arange(first, first + len(labels)))


def _first_numbers(table: Any) -> tuple[int, ...]:
    return (0, 1) if isinstance(table, Labelled) else (0,)  # R numbers the rows of its files from 1


def has_own_labels(table: Any) -> bool:
    labels = _row_labels(table)
    return labels is not None and not any(_counts_rows(labels, first, True) for first in _first_numbers(table))


def matched(reference: Any, reference_name: str, table: Any, name: str) -> Any:
    """The table's numbers, with its rows in the reference's order if both have labels of their own."""
    values, ours, theirs = values_of(table, name), _row_labels(reference), _row_labels(table)
    firsts, numbered = _first_numbers(reference), [not has_own_labels(each) for each in (reference, table)]
    if ours is None or theirs is None or any(numbered):
        has_numbers = isinstance(reference, Labelled) or (ours is not None and theirs is not None)
        other, which = (theirs, name) if numbered[0] else (ours, reference_name)
        if has_numbers and not all(numbered) and any(_counts_rows(other, k, False) for k in firsts):
            warnings.warn(
                f"the rows of {reference_name} and {name} are paired by position, but the labels of {which} are a "
                "reordering of the other's default numbering. Sort it by label if its rows should be matched",
                stacklevel=5,
            )
        return values
    wanted, given = ours.tolist(), theirs.tolist()
    if wanted == given:
        return values
    place, known = {label: k for k, label in enumerate(given)}, set(wanted)
    for labels, others, has, lacks in ((wanted, place, reference_name, name), (given, known, name, reference_name)):
        if missing := [label for label in labels if label not in others]:
            raise InputError(
                f"the row labels differ: {has} has {missing[0]!r}, which {lacks} lacks ({len(missing)} such)"
            )
    if len(place) < len(given) or len(known) < len(wanted):
        raise InputError(
            f"the row labels of {reference_name} and {name} repeat and differ in order, so cannot be matched"
        )
    return values[[place[label] for label in wanted]]
