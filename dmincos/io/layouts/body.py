"""A text of any size: its first and last lines to judge it by, and then all its keys and numbers."""

from __future__ import annotations

import io
import itertools
import os
import re
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from dmincos.errors import InputError
from dmincos.io import tables, text
from dmincos.io.contents import Request
from dmincos.io.layouts.scanning import Scanner
from dmincos.io.tables import Row

_PIECE = 2**22  # bytes, whose cells stay in cache
_GLANCE, _FEWEST_LINES, _MOST_LINES = 2**16, 6, 120


class Shape(NamedTuple):
    """How the lines are cut, from `first_line` on."""

    delimiter: str
    first_line: int
    skipped: int = 0  # cells before the keys
    keys: int = 0
    width: int | None = None  # if it is fixed, and then the last cell alone is a value


class Scan(NamedTuple):
    counts: np.ndarray  # of the values on each line with content
    offsets: np.ndarray  # of each such line
    keys: np.ndarray  # line by line: whole numbers, or else spans
    values: np.ndarray
    odd: np.ndarray  # the spans of the values that are still NaN


class _NotWhole(Exception):
    pass


def _plain(data: bytes) -> bytes:
    """UTF-8 that ends in a newline. A large clean file passes through uncopied."""
    if not data.isascii() or b"\0" in data or b"\x1a" in data or re.search(rb"\r[^\r\n]", data[:_GLANCE]):
        data = text.decoded(data).encode()
    return data if data.endswith(b"\n") else data + b"\n"


def _glance(lines: Iterable[tuple[int, bytes]]) -> list[tuple[int, str]]:
    seen, size = list[tuple[int, str]](), 0
    for number, line in lines:
        if len(seen) >= (_FEWEST_LINES if size > _GLANCE else _MOST_LINES):
            break
        if (content := line.decode().rstrip("\r\n")).strip() and not tables.COMMENT.match(content):
            seen, size = [*seen, (number, content)], size + len(line)
    return seen


def _backwards(data: bytes) -> Iterator[tuple[int, bytes]]:
    stop = len(data)
    while stop:
        yield 0, data[(start := data.rfind(b"\n", 0, stop - 1) + 1) : stop]
        stop = start


def _parsed(lines: np.ndarray, count: int) -> np.ndarray:
    """SciPy's is the quickest parser at hand that rounds correctly."""
    from scipy.io import mmread

    head = f"%%MatrixMarket matrix array real general\n{count} 1\n".encode()
    return mmread(io.BufferedReader(io.BytesIO(head + lines.data), 2**18)).ravel() if count else np.empty(0)


class Body:
    def __init__(self, data: bytes, request: Request) -> None:
        self.data, self.request = _plain(data), request
        self.scanner, self.head = Scanner(self.data), _glance(enumerate(io.BytesIO(self.data), 1))
        declared = tables.DECLARED.fullmatch(self.head[0][1].strip(" ")) if self.head else None
        self.declared, self.head = declared[1] if declared else None, self.head[bool(declared) :]
        if not self.head:
            raise InputError("the file is empty")
        self.is_short = len(self.data) <= _GLANCE and len(self.head) < _MOST_LINES - 1
        tail = [line for line in _glance(_backwards(self.data))[::-1] if re.search("[0-9]", line[1])]
        self.tail = tail[len(tail) // 2 :]  # which no title reaches

    def line_at(self, offset: int) -> int:
        return self.data.count(b"\n", 0, offset) + 1

    def scan(self, shape: Shape, keys_are_whole: bool = False) -> Scan:
        """Keys come as whole numbers only if that is hoped for, and all of them are."""
        decimal = self.request.decimal or self._decimal_of_head(shape)  # empty while no comma has been seen
        try:
            found = self._in_pieces(shape, decimal or ".", keys_are_whole)
        except _NotWhole:
            return self.scan(shape)
        if not decimal and (decimal := self._decimal_of_all(shape, found)) == ",":
            found = self._in_pieces(shape, decimal, keys_are_whole)
        places = np.flatnonzero(np.isnan(found.values)) if len(found.odd) else ()
        for place, (low, high) in zip(places, found.odd):
            found.values[place] = self._odd_value(shape, low, high, decimal)
        return found

    def _odd_value(self, shape: Shape, low: int, high: int, decimal: str) -> float:
        with suppress(InputError):
            return tables.cell_number(self.data[low:high].decode(), decimal, 0, 0)
        start, stop = self.data.rfind(b"\n", 0, low) + 1, self.data.index(b"\n", low) + 1
        column = int((self.scanner.cells(start, stop, shape.delimiter)[0][:, 0] <= low).sum())
        return tables.cell_number(self.data[low:high].decode(), decimal, self.line_at(low), column)

    def _head_values(self, shape: Shape) -> list[Row]:
        rows, first = tables.split(self.head, shape.delimiter), shape.skipped + shape.keys
        return [Row(row.line, row.cells[first:]) for row in rows if row.line >= shape.first_line]

    def _decimal_of_head(self, shape: Shape) -> str:
        rows = self._head_values(shape)
        with suppress(InputError):
            if any("," in cell for row in rows for cell in row.cells):
                return tables.decimal_mark(rows, shape.delimiter)
        return ""

    def _decimal_of_all(self, shape: Shape, found: Scan) -> str:
        if not len(found.odd):
            return "."
        cells = [self.data[low:high].decode() for low, high in found.odd[:: 1 + len(found.odd) // 10**4]]
        first = Row(self.line_at(found.odd[0, 0]), cells)
        return tables.decimal_mark([*self._head_values(shape), first], shape.delimiter)

    def _in_pieces(self, shape: Shape, decimal: str, keys_are_whole: bool) -> Scan:
        cuts = [sum(map(len, itertools.islice(io.BytesIO(self.data), shape.first_line - 1)))]
        while cuts[-1] < len(self.data):
            cuts.append(self.data.index(b"\n", min(cuts[-1] + _PIECE, len(self.data) - 1)) + 1)
        pool = ThreadPoolExecutor(min(os.cpu_count() or 1, 8))
        try:
            pieces = list(pool.map(partial(self._piece, shape, decimal, keys_are_whole), cuts, cuts[1:]))
            return Scan(*pool.map(np.concatenate, zip(*pieces)))
        finally:
            pool.shutdown(cancel_futures=True)

    def _piece(self, shape: Shape, decimal: str, keys_are_whole: bool, start: int, stop: int) -> Scan:
        if self.scanner.is_large and shape.width and shape.delimiter != decimal:
            from dmincos.io.layouts import plain_lines

            form = shape.delimiter + decimal, shape.skipped, shape.width, keys_are_whole
            if plain := plain_lines.scan(self.data, (start, stop), *form):
                return Scan(np.ones(len(plain[0]), np.int8), *plain, np.empty((0, 2), np.int64))
        spans, counts = self.scanner.cells(start, stop, shape.delimiter)
        firsts, before = np.cumsum(counts) - counts, shape.skipped + shape.keys
        offsets, is_wrong = spans[:, 0].take(firsts), counts != shape.width if shape.width else counts <= before
        if is_wrong.any():
            raise self._wrong_count(shape, offsets[is_wrong][0], counts[is_wrong][0])
        if shape.width:
            cells, counts = spans.reshape(-1, shape.width, 2), np.ones(len(counts), np.int8)
            keys, numbers = cells[:, shape.skipped : before].reshape(-1, 2).copy(), cells[:, -1].copy()
        else:
            leading, counts = firsts[:, None] + np.arange(before), counts - before
            keys = spans[leading[:, shape.skipped :].ravel()]
            numbers = np.delete(spans, leading.ravel(), axis=0) if before else spans
        if keys_are_whole:
            if (wholes := self.scanner.wholes(keys)) is None:
                raise _NotWhole
            keys = wholes
        lines, is_odd = self.scanner.number_lines(numbers, decimal)
        values = _parsed(lines, len(numbers))
        is_odd |= ~np.isfinite(values)
        values[is_odd] = np.nan
        return Scan(counts, offsets, keys, values, numbers[is_odd])

    def _wrong_count(self, shape: Shape, offset: int, count: int) -> InputError:
        start, stop = self.data.rfind(b"\n", 0, offset) + 1, self.data.index(b"\n", offset)
        line, is_last = text.shown(self.data[start:stop].decode().strip()), not self.data[stop:].strip()
        needed = f"{shape.width} cells" if shape.width else "a number after the label"
        hint = ": is the file truncated?" if is_last and count < (shape.width or np.inf) else ""
        return InputError(f"line {self.line_at(offset)}: expected {needed}, but found {count} in {line}{hint}")
