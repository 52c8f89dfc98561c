"""Parquet and Feather."""

from __future__ import annotations

import io
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dmincos.errors import InputError
from dmincos.io.contents import Contents, Request
from dmincos.io.text import Bytes, Ids, is_id_name
from dmincos.memory_limits import require_spare_addresses

MAGIC = b"PAR1", b"ARROW1", b"FEA1"
_COPIES, _LIBRARIES = 4, 1.5e8  # of a table while it is read; and the bytes that Arrow's readers map


def table_of(data: Bytes, request: Request) -> Any:
    """The file's table. An index of pandas's becomes an unnamed first column, with any levels joined by colons."""
    require_spare_addresses(_LIBRARIES)  # Arrow ends the process if some allocations fail
    import pyarrow.feather
    import pyarrow.parquet

    if data[:4] == b"PAR1":
        file = pyarrow.parquet.ParquetFile(pa.BufferReader(data))
        request.allow(size := 8 * file.metadata.num_rows * file.metadata.num_columns, "the table")
        require_spare_addresses(_COPIES * size)
        table = file.read(use_threads=False)
    else:
        require_spare_addresses(_COPIES * len(data))
        table = pyarrow.feather.read_table(pa.BufferReader(data), use_threads=False)
        request.allow(8 * table.num_rows * table.num_columns, "the table")
    levels = (table.schema.pandas_metadata or {}).get("index_columns", ())
    if ranges := [range(each["start"], each["stop"], each["step"]) for each in levels if isinstance(each, dict)]:
        is_own = ranges[0] != range(table.num_rows) and len(ranges[0]) == table.num_rows
        return table.add_column(0, "", pa.array(ranges[0])) if is_own else table
    if not (index := [table[name] for name in levels if name in table.column_names]):
        return table
    rest = table.drop_columns(levels)
    if len(index) == 2 and rest.num_columns == 1 and (request.wants_square or request.layout):  # stacked triplets
        return rest.add_column(0, "column", index[1]).add_column(0, "row", index[0])
    joined = pc.binary_join_element_wise(*(each.cast(pa.string()) for each in index), ":") if index[1:] else index[0]
    return rest.add_column(0, "", joined)


def as_text(table: Any) -> bytes:
    """A CSV file with the same numbers, for the readers of layouts and of records."""
    import pyarrow.csv

    columns = (each.cast(pa.float64()) if pa.types.is_floating(each.type) else each for each in table.columns)
    pyarrow.csv.write_csv(pa.table(list(columns), table.column_names), file := io.BytesIO())
    return file.getvalue()


def _is_numeric(column: Any) -> bool:
    return any(test(column.type) for test in (pa.types.is_floating, pa.types.is_integer, pa.types.is_boolean))


def read(table: Any, request: Request) -> Contents | None:
    """A table of numbers, perhaps after a column of labels; or None if it must hold its matrix in another layout."""
    if not (table.num_rows and table.num_columns):
        raise InputError("the table is empty")
    names, first = table.column_names, table.column(0)
    is_own_header = set(map(str, first.slice(0, len(names)).to_pylist())) == set(names[1:])
    skipped = int(len(names) > 1 and (not _is_numeric(first) or not names[0] or is_id_name(names[0]) or is_own_header))
    columns, is_square = table.columns[skipped:], table.num_rows == len(names) - skipped
    if request.layout not in (None, "table") or (request.wants_square and not is_square):
        return None
    if is_square and any(column.null_count for column in columns):  # perhaps a triangle
        return None
    for name, column in zip(names[skipped:], columns):
        if not _is_numeric(column):
            raise InputError(f"the column {name!r} holds {column.type}, and not numbers")
        if column.null_count:
            raise InputError(f"the column {name!r} has a gap, in row {column.is_null().to_numpy().argmax() + 1}")
    kind = np.float32 if all(column.type == pa.float32() for column in columns) else np.float64
    contents = Contents.of(np.array([column.to_numpy() for column in columns], kind).T)
    contents.row_labels = list(map(str, first.to_pylist())) if skipped else None
    contents.column_names = Ids(names[skipped:]) if skipped and is_own_header else names[skipped:]
    return contents
