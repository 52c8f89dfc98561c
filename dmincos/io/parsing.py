"""Large texts, parsed by Arrow in pieces, on threads.

A piece of regular lines takes one call to its CSV reader. Any other is first cut into cells.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from dask.system import CPU_COUNT

from dmincos.io.text import NUMBER, Bytes, lines_of

T = TypeVar("T")

PIECE = 2**21  # bytes, whose cells stay in cache
_BLANKS = " \t\r\f"
_EXACT_DIGITS, _INT32_DIGITS = 15, 9
_THREADS = min(CPU_COUNT, 8)
_SPELLINGS = {".": bytes.maketrans(b"dD", b"ee"), ",": bytes.maketrans(b"dD.,", b"ee?.")}


def on_threads(function: Callable[..., T], *arguments: Any) -> list[T]:
    pool = ThreadPoolExecutor(_THREADS)
    try:
        return list(pool.map(function, *arguments))
    finally:
        pool.shutdown(cancel_futures=True)


def in_pieces(parse: Callable[[bytes, int], T], data: Bytes, start: int) -> list[T]:
    """What `parse` makes of each piece of whole lines and its offset, from `start` on. There is at least one."""
    cuts = [start]
    while len(cuts) == 1 or cuts[-1] < len(data):
        cuts.append(min(cuts[-1] + PIECE + len(next(lines_of(data, cuts[-1] + PIECE), b"")), len(data)))
    return on_threads(lambda low, high: parse(bytes(data[low:high]).replace(b"\x1a", b""), low), cuts, cuts[1:])


def as_numpy(array: Any) -> np.ndarray:
    """A read-only view of numbers without nulls. Arrow's own `to_numpy` would import pandas."""
    return np.from_dlpack(array) if len(array) else np.empty(0, str(array.type))


def taken(cells: Any, places: np.ndarray) -> Any:
    places = np.ascontiguousarray(places, np.int64)
    return cells.take(pa.Array.from_buffers(pa.int64(), len(places), [None, pa.py_buffer(places)]))


def columns_of(piece: bytes, delimiter: str, types: Sequence[str], decimal: str = ".", *, quoted: bool) -> Any:
    """The columns, if every line has a plain cell of each type; or else None. A space stands for a tab too."""
    delimiter = "\t" if delimiter == " " and b" " not in piece else delimiter
    if delimiter == decimal or not delimiter.isascii() or (delimiter == " " and b"\t" in piece):
        return None
    names = list(map(str, range(len(types))))
    try:
        table = pyarrow.csv.read_csv(
            pa.py_buffer(piece),
            pyarrow.csv.ReadOptions(use_threads=False, block_size=len(piece) + 1, column_names=names),
            pyarrow.csv.ParseOptions(delimiter=delimiter, quote_char='"' if quoted else False),
            pyarrow.csv.ConvertOptions(
                check_utf8=False, column_types=dict(zip(names, types)), null_values=[], decimal_point=decimal
            ),
        )
    except pa.ArrowInvalid:
        return None
    return [column.chunk(0) if column.num_chunks == 1 else column.combine_chunks() for column in table.columns]


def cells_of(piece: bytes, delimiter: str) -> tuple[Any, np.ndarray]:
    """The cells, and their count on each line that has any. Empty cells at a line's end do not count.

    A space stands for any run of blanks.
    """
    whole = pa.Array.from_buffers(pa.large_string(), 1, [None, *map(pa.py_buffer, (np.array([0, len(piece)]), piece))])
    lines = pc.ascii_rtrim(pc.split_pattern(whole, "\n").values, _BLANKS + delimiter)
    lines = taken(lines, np.flatnonzero(as_numpy(pc.binary_length(lines))))
    if delimiter == " ":
        cells = pc.ascii_split_whitespace(pc.ascii_ltrim(lines, _BLANKS))
        return cells.values.cast(pa.string()), np.diff(as_numpy(cells.offsets))
    cells = pc.split_pattern(lines, delimiter)
    return trimmed(cells.values).cast(pa.string()), np.diff(as_numpy(cells.offsets))


def trimmed(cells: Any) -> Any:
    return pc.ascii_trim(cells, _BLANKS)


def _bytes_of(cells: Any) -> tuple[np.ndarray, np.ndarray]:
    """Where each cell starts, and then where the last ends; and the bytes."""
    _, offsets, data = cells.buffers()
    return np.frombuffer(offsets, np.int32)[cells.offset :][: len(cells) + 1], np.frombuffer(data or b"", np.uint8)


def has_empty(cells: Any) -> bool:
    return not np.diff(_bytes_of(cells)[0]).all()


def numbers_of(cells: Any, decimal: str = ".") -> np.ndarray:
    """The cells' values, with NaN for any that is not plainly a finite number."""
    if not len(cells):
        return np.empty(0)
    offsets, data = _bytes_of(cells)
    buffers = map(pa.py_buffer, (offsets, data.tobytes().translate(_SPELLINGS[decimal])))
    cells, values = pa.Array.from_buffers(pa.string(), len(cells), [None, *buffers]), np.full(len(cells), np.nan)
    try:
        values[:] = as_numpy(cells.cast(pa.float64()))
    except pa.ArrowInvalid:
        is_plain = pc.match_substring_regex(cells, f"^{NUMBER}$")
        values[as_numpy(is_plain.cast(pa.uint8())) > 0] = as_numpy(cells.filter(is_plain).cast(pa.float64()))
    return np.where(np.isfinite(values), values, np.nan)


def wholes_of(cells: Any) -> np.ndarray | None:
    """The cells' values, if all are short runs of digits with no leading zero."""
    if not len(cells):
        return np.empty(0, np.int32)
    offsets, data = _bytes_of(cells)
    if not 0 < (lengths := np.diff(offsets)).min() <= (longest := lengths.max()) <= _EXACT_DIGITS:
        return None
    firsts = data.take(offsets[:-1])
    if firsts.min() < ord("0") or ((firsts == ord("0")) & (lengths > 1)).any():
        return None
    try:
        return as_numpy(cells.cast(pa.int32() if longest <= _INT32_DIGITS else pa.int64()))
    except pa.ArrowInvalid:
        return None


def numbered(columns: list[list[Any]]) -> tuple[list[str], np.ndarray]:
    """The distinct cells of some columns, each in pieces; and every cell's place among them, a row for each column."""
    # Neighbouring lines mostly share their first name, and that column has nearly all. So the others only look theirs
    # up, which threads can share.
    local = on_threads(pc.dictionary_encode, columns[0])
    merged = pa.chunked_array(piece.dictionary for piece in local).dictionary_encode().combine_chunks()
    names, codes = merged.dictionary, np.empty((len(columns), sum(map(len, local))), np.int32)
    tables = np.split(as_numpy(merged.indices), np.cumsum([len(piece.dictionary) for piece in local]))
    np.concatenate([table[as_numpy(piece.indices)] for table, piece in zip(tables, local)], out=codes[0])
    for column, places in zip(map(pa.chunked_array, columns[1:]), codes[1:]):
        share = -(-len(column) // _THREADS)
        parts = (column.slice(start, share) for start in range(0, len(column), share))
        shares = on_threads(partial(pc.index_in, value_set=names), parts)
        if (found := pa.chunked_array(piece for each in shares for piece in each.chunks)).null_count:
            names = pa.concat_arrays([names, column.filter(found.is_null()).unique()])
            found = pc.index_in(column, value_set=names)
        np.concatenate([as_numpy(piece) for piece in found.chunks], out=places)
    return names.to_pylist(), codes
