"""Loops over the bytes of a text. They are compiled for a large one, and run as they are on a small one."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from dmincos.io.line_grammar import LINE_START, transitions

_COMPILE_ABOVE = 300_000  # bytes that Python scans in the time Numba takes to load
_BLANK, _DELIMITER, _LINE_END = 1, 2, 3
_NEWLINE, _QUOTE, _HASH, _PERCENT, _PLUS, _SLASH, _ZERO, _A, _Z = b'\n"#%+/0AZ'
_EXACT_DIGITS = 15


def _split(text: Any, start: int, stop: int, kinds: Any, ends_at: int, spans: Any, counts: Any) -> tuple[int, int]:
    """Each cell's span, and the count on each line that has any. Empty cells at a line's end do not count."""
    p, cells, rows = start, 0, 0
    while p < stop:
        first = filled = cells
        while True:
            while kinds[text[p]] == _BLANK:
                p += 1
            if cells == first and (text[p] == _HASH or text[p] == _PERCENT):
                is_fault = text[p] == _HASH and _A <= text[p + 1] <= _Z  # a spreadsheet's, such as #N/A
                if not (is_fault and (_A <= text[p + 2] <= _Z or text[p + 2] == _SLASH)):
                    while text[p] != _NEWLINE:
                        p += 1
            low = p
            if text[p] == _QUOTE:
                p += 1
                while text[p] != _NEWLINE and (text[p] != _QUOTE or text[p + 1] == _QUOTE):
                    p += 2 if text[p] == _QUOTE else 1
            while kinds[text[p]] < ends_at:
                p += 1
            high = p
            while high > low and kinds[text[high - 1]] == _BLANK:
                high -= 1
            if high > low + 1 and text[low] == _QUOTE and text[high - 1] == _QUOTE:
                low, high = low + 1, high - 1
                while high > low and kinds[text[high - 1]] == _BLANK:
                    high -= 1
                while high > low and kinds[text[low]] == _BLANK:
                    low += 1
            spans[cells, 0], spans[cells, 1], cells, p = low, high, cells + 1, p + 1
            filled = cells if high > low else filled
            if text[p - 1] == _NEWLINE:
                break
        cells, counts[rows] = filled, filled - first
        rows += filled > first
    return cells, rows


def _wholes(text: Any, spans: Any, values: Any) -> bool:
    """Whether all are short runs of digits, with no leading zero."""
    for k in range(len(spans)):
        low, high, value = spans[k, 0], spans[k, 1], 0
        if not 0 < high - low <= _EXACT_DIGITS or (high > low + 1 and text[low] == _ZERO):
            return False
        for p in range(low, high):
            if not _ZERO <= text[p] <= _ZERO + 9:
                return False
            value = 10 * value + text[p] - _ZERO
        values[k] = value
    return True


def _gather(text: Any, spans: Any, spelling: Any, grammar: Any, lines: Any, is_odd: Any) -> int:
    """Copy the cells, respelled, to a line each. One that is not plainly a number is marked, and written as 0."""
    end = 0
    for k in range(len(spans)):
        low, high, state, start = spans[k, 0], spans[k, 1], LINE_START, end
        low += high > low + 1 and text[low] == _PLUS and text[low + 1] >= _ZERO
        for p in range(low, high):
            lines[end] = byte = spelling[text[p]]
            state, end = grammar[state + byte], end + 1
        is_odd[k] = high == low or grammar[state + _NEWLINE] != LINE_START
        if is_odd[k]:
            lines[start], end = _ZERO, start + 1
        lines[end], end = _NEWLINE, end + 1
    return end


@functools.cache
def _compiled(loop: Callable[..., Any]) -> Callable[..., Any]:
    from dmincos.kernels.compiling import compiled

    return compiled(loop)


def prepare(size: int) -> None:
    """Load what a file of this size will need."""
    if size > _COMPILE_ABOVE:
        from dmincos.io.layouts import plain_lines

        plain_lines.prepare()


class Scanner:
    """For a text that ends in a newline. A span is a row of two offsets into it."""

    def __init__(self, data: bytes) -> None:
        self.data, self.is_large = data, len(data) > _COMPILE_ABOVE

    def _run(self, loop: Callable[..., Any], *arguments: Any) -> Any:
        if self.is_large:
            return _compiled(loop)(np.frombuffer(self.data, np.uint8), *arguments)
        return loop(self.data, *arguments)

    def _table(self, values: np.ndarray) -> Any:
        return values if self.is_large else values.tolist()

    def cells(self, start: int, stop: int, delimiter: str) -> tuple[np.ndarray, np.ndarray]:
        """Their spans, and their count on each line that has content. A space stands for any run of blanks."""
        kinds = np.zeros(256, np.uint8)
        kinds[list(b" \t\r\f")], kinds[_NEWLINE] = _BLANK, _LINE_END
        kinds[ord(delimiter)] = ends_at = _BLANK if delimiter == " " else _DELIMITER
        spans, counts = np.empty((stop - start + 1, 2), np.int64), np.empty(stop - start + 1, np.int32)
        cells, rows = self._run(_split, start, stop, self._table(kinds), ends_at, spans, counts)
        return spans[:cells], counts[:rows].copy()

    def wholes(self, spans: np.ndarray) -> np.ndarray | None:
        values = np.empty(len(spans), np.int64)
        return values if self._run(_wholes, spans, values) else None

    def number_lines(self, spans: np.ndarray, decimal: str) -> tuple[np.ndarray, np.ndarray]:
        """The bytes of a line for each cell, which any parser reads alike; and the cells that are left out as odd."""
        spelling = np.arange(256, dtype=np.uint8)
        spelling[list(b"dD., \t\r")] = list(b"ee?????")
        spelling[ord(decimal)] = ord(".")
        lines = np.empty(int((spans[:, 1] - spans[:, 0]).sum()) + 2 * len(spans), np.uint8)
        tables, is_odd = map(self._table, (spelling, transitions(0, has_value=True))), np.empty(len(spans), bool)
        return lines[: self._run(_gather, spans, *tables, lines, is_odd)], is_odd

    def names(self, spans: np.ndarray) -> tuple[list[str], np.ndarray]:
        """The distinct cells in the order in which they come, and each cell's place among them."""
        if self.is_large:
            from dmincos.io.layouts import placing

            lines, codes = placing.numbered(self.data, spans)
        else:
            places = dict[bytes, int]()
            codes = np.array([places.setdefault(self.data[low:high], len(places)) for low, high in spans.tolist()])
            lines = b"".join(name + b"\n" for name in places)
        return lines.decode().replace('""', '"').split("\n")[:-1], codes
