"""Matrix Market text, with every line checked."""

from __future__ import annotations

import itertools
import logging
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dmincos.errors import InputError
from dmincos.io import parsing
from dmincos.io.contents import Contents, Request, mirrored
from dmincos.io.text import NUMBER, Bytes, decoded, line_at, lines_of, shown, to_float

logger = logging.getLogger("dmincos")

BANNER = re.compile(rb"\s*%+[ \t]*matrixmarket", re.IGNORECASE)
_MIRROR_SIGNS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}


class _Header(NamedTuple):
    is_sparse: bool
    field: str
    sign: int
    shape: tuple[int, int]
    entries: int
    lines: int
    end: int

    @property
    def layout(self) -> tuple[int, bool]:
        """The indices on each line, and whether a value follows."""
        return 2 * self.is_sparse, self.field != "pattern"


def _banner(line: str, number: int) -> tuple[bool, str, int]:
    words = line.lower().split("matrixmarket", 1)[-1].split()
    if "complex" in words:
        raise InputError(f"line {number}: the matrix is complex; only real matrices are supported")
    fields = "real", "double", "integer", "unsigned-integer", "pattern"
    choices = ("matrix",), ("coordinate", "array"), fields, tuple(_MIRROR_SIGNS)
    for word, allowed in itertools.zip_longest(words[:4], choices, fillvalue=""):
        if word not in allowed:
            raise InputError(f"line {number}: the header has {shown(word)} where it needs {' or '.join(allowed)}")
    if words[1:3] == ["array", "pattern"]:
        raise InputError(f"line {number}: an array cannot be a pattern")
    return words[1] == "coordinate", words[2], _MIRROR_SIGNS[words[3]]


def _header(data: Bytes, request: Request) -> _Header:
    banner = None
    for number, match in enumerate(re.finditer(rb"[^\r\n]*(?:\r*\n|\r|\Z)", data), 1):
        if banner and match[0].lstrip().startswith(b"%"):
            continue
        line = decoded(match[0]).strip()
        if not line or (banner and line.startswith("%")):
            continue
        if not banner:
            banner = _banner(line, number)
            continue
        is_sparse, _, sign = banner
        words = line.split("%")[0].split()
        if len(words) != 2 + is_sparse or not all(re.fullmatch(r"\+?[0-9]{1,30}", word) for word in words):
            needed = "rows, columns and entries" if is_sparse else "rows and columns"
            raise InputError(f"line {number}: the size line must give the {needed}, not {shown(line)}")
        rows, columns, *entries = map(int, words)
        if sign and rows != columns:
            raise InputError(f"line {number}: the header says symmetric, but the size is {rows} × {columns}")
        count = entries[0] if is_sparse else rows * (rows + sign) // 2 if sign else rows * columns
        request.allow_shape((rows, columns))
        if 2 * count > len(data):
            raise InputError(f"line {number} promises {count} entries, more than the file can hold: is it truncated?")
        return _Header(*banner, (rows, columns), count, number, match.end())
    raise InputError("the file ends before its size line: it is truncated")


def _fault_in(line: str, header: _Header) -> str:
    """What is wrong with a line of the body, if anything."""
    (indices, has_value), words = header.layout, line.split()
    for k, word in enumerate(words[: indices + has_value]):
        if k < indices and not re.fullmatch(r"\+?[0-9]+", word):
            return f"{shown(word)} is not an index, which is a whole number from 1"
        if k < indices and (len(word) > 30 or not 1 <= int(word) <= header.shape[k]):
            return f"{('row', 'column')[k]} index {shown(word)} is out of range 1 to {header.shape[k]}"
        if k >= indices and not re.fullmatch(NUMBER, word):
            advice = "; write a decimal point, and no thousands separator" if "," in word else ""
            return f"{shown(word)} is not a finite number{advice}"
        if k >= indices and not np.isfinite(to_float(word)):
            return "the value is too large for float64"
    if len(words) == indices + has_value:
        return ""
    cut = " (is the file truncated?)" * (len(words) <= indices)
    return f"expected {indices + has_value} number(s), but found {shown(line.strip())}{cut}"


class _Entries:
    """The lines of a file's body."""

    def __init__(self, data: Bytes, header: _Header) -> None:
        self.data, self.header = data, header

    def _numbered(self, start: int) -> Iterator[tuple[int, str]]:
        """Those with content, from that offset on."""
        lines = (line.partition(b"%")[0] for line in lines_of(self.data, start))
        numbered = enumerate(lines, line_at(self.data, start))
        return ((number, line.decode()) for number, line in numbered if line.strip())

    def line_of(self, entry: int) -> int:
        return next(itertools.islice(self._numbered(self.header.end), entry, None))[0]

    def _piece(self, piece: bytes, offset: int) -> list[np.ndarray]:
        """Its indices and values, a column each."""
        (indices, has_value), shape = self.header.layout, self.header.shape
        types = ["int32" if max(shape) < 2**31 else "int64"] * indices + ["float64"] * has_value
        piece = re.sub(rb"%.*", b"", piece) if b"%" in piece else piece
        may_be_hexadecimal = b"x" in piece or b"X" in piece
        if not may_be_hexadecimal and (found := parsing.columns_of(piece, " ", types, quoted=False)):
            columns = list(map(parsing.as_numpy, found))
        else:
            cells, counts = parsing.cells_of(piece, " ")
            values = parsing.numbers_of(cells) if (counts == len(types)).all() else np.full(len(types), np.nan)
            columns = list(values.reshape(-1, len(types)).T)
            if indices and re.search(rb"(?m)^\s*(\S+[ \t]+)?[-+]?[0-9]*[.eEdD]", piece):  # an index that is a float
                columns[0] = np.full(1, np.nan)
        is_inside = all(
            each.min(initial=1) >= 1 and each.max(initial=0) <= size for each, size in zip(columns[:indices], shape)
        )
        if is_inside and np.isfinite(columns[-1]).all():
            return [
                (each - (k < indices)).astype(kind, copy=False) for k, (each, kind) in enumerate(zip(columns, types))
            ]
        number, fault = next(
            (k, fault) for k, line in self._numbered(offset) if (fault := _fault_in(line, self.header))
        )
        raise InputError(f"line {number}: {fault}")

    def parse(self) -> Any:
        header = self.header
        columns = parsing.on_threads(np.concatenate, zip(*parsing.in_pieces(self._piece, self.data, header.end)))
        if (count := len(columns[0])) > header.entries:
            number = self.line_of(header.entries)
            raise InputError(f"line {number}: there are more entries than the {header.entries} on the size line")
        if count < header.entries:
            number = self.line_of(count - 1) if count else header.lines
            raise InputError(
                f"the file is truncated: it ends at line {number}, after {count} of {header.entries} entries"
            )
        if not header.is_sparse:
            return columns[0]
        return sp.coo_array((columns[2] if columns[2:] else np.ones(count), columns[:2]), header.shape)


def read(data: Bytes, request: Request) -> Contents:
    header = _header(data, request)
    entries = _Entries(data, header)
    parsed = entries.parse()
    values = parsed.data if header.is_sparse else parsed
    if header.field.endswith("integer") and (fractions := np.flatnonzero(values != np.round(values))).size:
        where = entries.line_of(fractions[0])
        raise InputError(
            f"line {where}: {values[fractions[0]]} is not an integer; change '{header.field}' to 'real' in the header"
        )
    if header.field == "unsigned-integer" and values.min(initial=0) < 0:
        raise InputError(f"line {entries.line_of(int(np.argmin(values)))}: an unsigned integer cannot be negative")
    if not header.is_sparse:
        return Contents.of(_dense(values, header))

    if repeats := _repeats(parsed):
        logger.warning("%d entries repeat a position; they are added up", repeats)
    return Contents.of(mirrored(parsed, header.sign, entries.line_of) if header.sign else parsed)


def _repeats(entries: sp.coo_array) -> int:
    positions = entries.col * np.int64(entries.shape[0])
    positions += entries.row
    if (positions[1:] > positions[:-1]).all():  # the usual order
        return 0
    positions.sort()
    return int(np.count_nonzero(positions[1:] == positions[:-1]))


def _dense(values: np.ndarray, header: _Header) -> np.ndarray:
    if not header.sign:
        return values.reshape(header.shape, order="F")
    matrix = np.zeros(header.shape)
    columns, rows = np.triu_indices(header.shape[0], int(header.sign < 0))
    matrix[rows, columns], matrix[columns, rows] = values, header.sign * values
    return matrix
