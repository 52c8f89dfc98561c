"""Matrix Market text. SciPy converts the numbers, but only after every line has been checked."""

from __future__ import annotations

import io
import itertools
import logging
import re
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dmincos.errors import InputError
from dmincos.io.contents import Contents, Request, mirrored
from dmincos.io.line_grammar import first_fault
from dmincos.io.text import NUMBER, decoded, shown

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


def _header(data: bytes, request: Request) -> _Header:
    banner = None
    for number, match in enumerate(re.finditer(rb"[^\r\n]*(?:\r*\n|\r|\Z)", data), 1):
        if banner and match[0].lstrip().startswith(b"%"):
            continue
        if b"\0" in match[0]:
            raise InputError(f"line {number} holds a NUL byte: the file is damaged")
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


def _tidied(data: bytes, header: _Header) -> bytes:
    """The entries without comments and unusual spellings, each still on its own line of the file."""
    text = re.sub(r"%[^\n]*", "", decoded(b"\n" * header.lines + data[header.end :])) + "\n"
    text = re.sub(r"[dD](?<=[0-9.].)(?=[+-]?[0-9])", "e", text)
    text = re.sub(r"\+(?<=\s\+)(?=[0-9.])", "", text)
    return re.sub(r"\n[ \t\f]+(?=\n)", "\n", text).encode()


def _explain(data: bytes, offset: int, header: _Header) -> InputError:
    number = data.count(b"\n", 0, offset) + 1
    line = data[data.rfind(b"\n", 0, offset) + 1 : data.index(b"\n", offset)].decode()
    indices, has_value = header.layout
    words = line.split()
    for k, word in enumerate(words[: indices + has_value]):
        if k < indices and not re.fullmatch("[0-9]+", word):
            return InputError(f"line {number}: {shown(word)} is not an index, which is a whole number from 1")
        if k >= indices and not re.fullmatch(NUMBER, word):
            hint = "; write a decimal point, and no thousands separator" if "," in word else ""
            return InputError(f"line {number}: {shown(word)} is not a finite number{hint}")
    cut = " (is the file truncated?)" if len(words) <= indices else ""
    return InputError(f"line {number}: expected {indices + has_value} number(s), but found {shown(line.strip())}{cut}")


class _Joined(io.RawIOBase):
    """A header and a large body as one stream, without copying the body."""

    def __init__(self, head: bytes, body: memoryview) -> None:
        self._parts = [memoryview(head), body]

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        which = 0 if len(self._parts[0]) else 1
        piece, self._parts[which] = self._parts[which][: len(buffer)], self._parts[which][len(buffer) :]
        buffer[: len(piece)] = piece
        return len(piece)


class _Entries:
    """The checked lines of a file's body."""

    def __init__(self, data: bytes, header: _Header) -> None:
        self.header, self.start, self.lines_before = header, header.end, header.lines
        self.data = data if data.endswith(b"\n") else data + b"\n"
        if first_fault(self.data, self.start, *header.layout) >= 0:
            self.data, self.start, self.lines_before = _tidied(data, header), 0, 0
            if (fault := first_fault(self.data, 0, *header.layout)) >= 0:
                raise _explain(self.data, fault, header)

    def _numbered(self) -> Any:
        lines = io.BytesIO(self.data)
        lines.seek(self.start)
        return ((number, line) for number, line in enumerate(lines, self.lines_before + 1) if line.strip())

    def line_of(self, entry: int) -> int:
        return next(itertools.islice(self._numbered(), entry, None))[0]

    def parse(self) -> Any:
        from scipy.io import mmread

        header = self.header
        size = f"{header.shape[0]} {header.shape[1]} {header.entries}" if header.is_sparse else f"{header.entries} 1"
        kind = f"{'coordinate' if header.is_sparse else 'array'} {'pattern' if header.field == 'pattern' else 'real'}"
        head = f"%%MatrixMarket matrix {kind} general\n{size}\n".encode()
        if not header.entries and not any(self._numbered()):
            return sp.coo_array(header.shape) if header.is_sparse else np.zeros(0)
        try:
            if header.entries and min(header.shape):
                stream = io.BufferedReader(_Joined(head, memoryview(self.data)[self.start :]), 2**18)
                return mmread(stream, spmatrix=False)
        except (ValueError, OverflowError):
            pass
        raise self._why_unreadable()

    def _why_unreadable(self) -> InputError:
        header, count, number = self.header, 0, self.header.lines
        for count, (number, line) in enumerate(self._numbered(), 1):
            if count > header.entries:
                return InputError(f"line {number}: there are more entries than the {header.entries} on the size line")
            for word, size, name in zip(line.split()[: header.layout[0]], header.shape, ("row", "column")):
                if len(word) > 30 or not 1 <= int(word) <= size:
                    return InputError(f"line {number}: {name} index {shown(word.decode())} is out of range 1 to {size}")
        return InputError(f"the file is truncated: it ends at line {number}, after {count} of {header.entries} entries")


def read(data: bytes, request: Request) -> Contents:
    header = _header(data, request)
    entries = _Entries(data, header)
    parsed = entries.parse()
    values = parsed.data if header.is_sparse else parsed.ravel()
    if len(values) and not np.isfinite([values.min(), values.max()]).all():
        raise InputError(
            f"line {entries.line_of(int(np.argmin(np.isfinite(values))))}: the value is too large for float64"
        )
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
