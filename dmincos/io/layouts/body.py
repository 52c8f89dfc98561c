"""A text of any size: its first and last lines to judge it by, and then all its keys and numbers."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from dmincos.errors import InputError
from dmincos.io import parsing, tables, text
from dmincos.io.contents import Request
from dmincos.io.tables import Row
from dmincos.io.text import Bytes

_HEAD_BYTES, _FEWEST_LINES, _MOST_LINES = 2**16, 6, 120
_MOST_ODD = 10**4  # cells that the decimal mark is judged by
_COMMENTS = re.compile(rb"(?m)^[ \t]*(%|#(?![A-Z][A-Z/])).*")  # but not a spreadsheet's fault, such as #N/A


class Shape(NamedTuple):
    """How the lines are cut, from `first_line` on."""

    delimiter: str
    first_line: int
    skipped: int = 0  # cells before the keys
    keys: int = 0
    width: int | None = None  # if it is fixed, and then the last cell alone is a value


class Scan(NamedTuple):
    counts: np.ndarray  # of the values on each line with content
    keys: np.ndarray  # a row for each key of a line: whole numbers, or else places among the `names`
    names: list[str] | None
    values: np.ndarray
    line_of: Callable[[Any], int]  # the number in the file of the k-th of those lines


class _Piece(NamedTuple):
    counts: np.ndarray
    keys: list[Any]  # each a column of text, or of whole numbers
    values: np.ndarray
    odd: list[str]  # the cells whose values are still NaN


class _NotWhole(Exception):
    pass


def _first_lines(lines: Iterable[tuple[int, bytes]]) -> list[tuple[int, str]]:
    seen, size = list[tuple[int, str]](), 0
    for number, line in lines:
        if len(seen) >= (_FEWEST_LINES if size > _HEAD_BYTES else _MOST_LINES):
            break
        if (content := line.decode().rstrip("\r\n")).strip() and not tables.COMMENT.match(content):
            seen, size = [*seen, (number, content)], size + len(line)
    return seen


def _backwards(data: Bytes) -> Iterator[tuple[int, bytes]]:
    stop, size = len(data), _HEAD_BYTES
    while stop:
        lines = list(text.lines_of(data[:stop], start := max(stop - size, 0)))[start > 0 :]  # the first may be cut
        yield from ((0, line) for line in reversed(lines))
        stop, size = stop - sum(map(len, lines)), 2 * size


def _rows_of(piece: bytes, delimiter: str, first_line: int = 1) -> list[Row]:
    """The lines with content, without the empty cells at their ends."""
    lines = list(enumerate(_COMMENTS.sub(b"", piece).decode().split("\n"), first_line))
    return [Row(row.line, row.cells[: tables.width_of(row)]) for row in tables.split(lines, delimiter)]


class Body:
    def __init__(self, data: Bytes, request: Request) -> None:
        self.data, self.request = data, request
        self.head = _first_lines(enumerate(text.lines_of(self.data), 1))
        declared = tables.DECLARED.fullmatch(self.head[0][1].strip(" ")) if self.head else None
        self.declared, self.head = declared[1] if declared else None, self.head[bool(declared) :]
        if not self.head:
            raise InputError("the file is empty")
        self.is_short = len(self.data) <= _HEAD_BYTES and len(self.head) < _MOST_LINES - 1
        tail = [line for line in _first_lines(_backwards(self.data))[::-1] if re.search("[0-9]", line[1])]
        self.tail = tail[len(tail) // 2 :]  # which no title reaches

    def _line_of(self, shape: Shape, k: Any) -> int:
        blanks, lines = f' \t\r\n\f"{shape.delimiter}'.encode(), enumerate(text.lines_of(self.data), 1)
        filled = (number for number, line in lines if line.strip(blanks) and not _COMMENTS.match(line))
        return next(itertools.islice((number for number in filled if number >= shape.first_line), int(k), None))

    def scan(self, shape: Shape, *, hopes_for_wholes: bool = False) -> Scan:
        """Keys come as whole numbers only if that is hoped for, and all of them are."""
        start = sum(map(len, itertools.islice(text.lines_of(self.data), shape.first_line - 1)))
        decimal = self.request.decimal or self._decimal_of_head(shape)  # empty while no comma has been seen
        try:
            pieces = parsing.in_pieces(partial(self._piece, shape, decimal or ".", hopes_for_wholes), self.data, start)
            if not decimal and (decimal := self._decimal_of_all(shape, pieces)) == ",":
                pieces = parsing.in_pieces(partial(self._piece, shape, decimal, hopes_for_wholes), self.data, start)
        except _NotWhole:
            return self.scan(shape)
        line_of, odd = partial(self._line_of, shape), [cell for each in pieces for cell in each.odd]
        counts, keys, names, values = _joined(pieces, has_names=bool(shape.keys) and not hopes_for_wholes)
        del pieces
        pa.default_memory_pool().release_unused()
        for place, cell in zip(np.flatnonzero(np.isnan(values)) if odd else (), odd):
            try:
                values[place] = tables.cell_number(cell, decimal, 0, 0)
            except InputError:
                k = int((ends := np.cumsum(counts)).searchsorted(place, "right"))
                column = shape.width or shape.skipped + shape.keys + counts[k] - (ends[k] - 1 - place)
                tables.cell_number(cell, decimal, line_of(k), column)  # fails again, and now says where
        return Scan(counts, keys, names, values, line_of)

    def _head_values(self, shape: Shape) -> list[Row]:
        rows, first = tables.split(self.head, shape.delimiter), shape.skipped + shape.keys
        return [Row(row.line, row.cells[first:]) for row in rows if row.line >= shape.first_line]

    def _decimal_of_head(self, shape: Shape) -> str:
        rows = self._head_values(shape)
        with suppress(InputError):
            if any("," in cell for row in rows for cell in row.cells):
                return tables.decimal_mark(rows, shape.delimiter)
        return ""

    def _decimal_of_all(self, shape: Shape, pieces: list[_Piece]) -> str:
        if not (odd := [cell for each in pieces for cell in each.odd]):
            return "."
        counts, values = (np.concatenate([getattr(each, name) for each in pieces]) for name in ("counts", "values"))
        line = self._line_of(shape, np.cumsum(counts).searchsorted(np.isnan(values).argmax(), "right"))
        rows = [*self._head_values(shape), Row(line, odd[:: 1 + len(odd) // _MOST_ODD])]
        return tables.decimal_mark(rows, shape.delimiter)

    def _piece(self, shape: Shape, decimal: str, hopes_for_wholes: bool, piece: bytes, offset: int) -> _Piece:
        plain = _COMMENTS.sub(b"", piece) if b"#" in piece or b"%" in piece else piece
        found = _regular(shape, decimal, plain) or self._irregular(shape, decimal, plain, offset)
        if not hopes_for_wholes:
            return found
        wholes = list(map(parsing.wholes_of, found.keys))
        if any(each is None for each in wholes):
            raise _NotWhole
        return found._replace(keys=wholes)

    def _irregular(self, shape: Shape, decimal: str, piece: bytes, offset: int) -> _Piece:
        if b'"' in piece or not shape.delimiter.isascii():
            rows = _rows_of(piece, shape.delimiter)
            cells = pa.array([cell for row in rows for cell in row.cells], pa.string())
            counts = np.array([len(row.cells) for row in rows], int)
        else:
            cells, counts = parsing.cells_of(piece, shape.delimiter)
        firsts, before = np.cumsum(counts) - counts, shape.skipped + shape.keys
        if (is_wrong := counts != shape.width if shape.width else counts <= before).any():
            row = _rows_of(piece, shape.delimiter, text.line_at(self.data, offset))[is_wrong.argmax()]
            raise self._wrong_count(shape, row)
        keys = [parsing.taken(cells, firsts + k) for k in range(shape.skipped, before)]
        if before := shape.width - 1 if shape.width else before:
            cells = parsing.taken(
                cells, np.delete(np.arange(len(cells)), (firsts[:, None] + np.arange(before)).ravel())
            )
        values = parsing.numbers_of(cells, decimal)
        return _Piece(counts - before, keys, values, parsing.taken(cells, np.flatnonzero(np.isnan(values))).to_pylist())

    def _wrong_count(self, shape: Shape, row: Row) -> InputError:
        line = next(later := itertools.islice(text.lines_of(self.data), row.line - 1, None)).decode().strip()
        needed, count = f"{shape.width} cells" if shape.width else "a number after the label", len(row.cells)
        hint = ": is the file truncated?" * (count < (shape.width or np.inf) and not any(map(bytes.strip, later)))
        return InputError(f"line {row.line}: expected {needed}, but found {count} in {text.shown(line)}{hint}")


def _joined(pieces: list[_Piece], *, has_names: bool) -> tuple[np.ndarray, np.ndarray, list[str] | None, np.ndarray]:
    """The counts, keys, names and values of a `Scan`."""
    counts, keys, values, _ = zip(*pieces)
    columns = list(map(list, zip(*keys)))
    if has_names:
        names, codes = parsing.numbered(columns)
        return np.concatenate(counts), codes, names, np.concatenate(values)
    wholes = [piece for column in columns for piece in column] or [[]]
    all_values, all_wholes, all_counts = parsing.on_threads(np.concatenate, (values, wholes, counts))
    return all_counts, all_wholes.reshape(-1, len(all_counts)), None, all_values


def _regular(shape: Shape, decimal: str, piece: bytes) -> _Piece | None:
    """The piece, if its lines are as programs write them."""
    if not (shape.width or shape.skipped + shape.keys == 0):
        return None
    types, is_quoted = ["string"] * ((shape.width or 1) - 1) + ["float64"], b'"' in piece
    blanks = [blank.encode() for blank in " \t\f" if blank != shape.delimiter and blank.encode() in piece]
    if is_quoted and any(blank + b'"' in piece for blank in blanks):  # Arrow would keep such a quote
        return None
    if not (columns := parsing.columns_of(piece, shape.delimiter, types, decimal, quoted=is_quoted)):
        return None
    keys, values = columns[shape.skipped :][: shape.keys], parsing.as_numpy(columns[-1])
    if is_quoted and len(values) != piece.count(b"\n"):  # a quote may have swallowed lines
        return None
    if is_quoted or blanks:
        keys = list(map(parsing.trimmed, keys))
    is_sound = np.isfinite(values).all() and not any(parsing.has_empty(each) for each in keys)
    return _Piece(np.ones(len(values), np.int8), keys, values, []) if is_sound else None
