"""Numbers whose places follow from their order: a lower triangle by rows, or all n² of them."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dmincos.errors import InputError
from dmincos.io import tables
from dmincos.io.contents import Contents
from dmincos.io.layouts.body import Body, Scan, Shape
from dmincos.io.layouts.packed import count_of, from_lower, is_lower, mirror_lower
from dmincos.io.tables import Row, is_word
from dmincos.io.text import is_numbering

_ONE_NUMBER = re.compile(r'\s*"?[-+]?[0-9][0-9.]*(?:,[0-9]+)?(?:[eEdD][-+]?[0-9]+)?"?\s*')
_CUT = "is the file truncated?"
_WORDS = {"lower": "a lower triangle", "flat": "all numbers in sequence"}


class Reading(NamedTuple):
    layout: str
    n: int
    has_count: bool

    def __str__(self) -> str:
        return f"{_WORDS[self.layout]}{', after a count' * self.has_count}"


def _order_of(layout: str, count: int) -> int:
    """The largest that needs no more numbers."""
    return (math.isqrt(8 * count + 1) - 1) // 2 if layout == "lower" else math.isqrt(count)


def _delimiter(body: Body) -> str:
    lines = [re.sub(r'"[^"]*"', "0", line) for _, line in body.tail]
    if found := body.declared or next((each for each in ";|" if any(each in line for line in lines)), None):
        return found
    is_column = len(body.head) > 2 and all(map(_ONE_NUMBER.fullmatch, lines))
    is_spaced = any(re.search(r"[0-9]\s+[-+]?[.0-9]", line) for line in lines[-1:])
    if "," in "".join(lines) and not (is_column or is_spaced or body.request.decimal == ","):
        return ","
    return "\t" if any(is_word(line.partition("\t")[0]) and "\t" in line.strip() for line in lines) else " "


def shape_of(body: Body) -> tuple[Shape, list[int]]:
    """Also how many numbers each of the first lines has."""
    head, tail = (tables.split(lines, delimiter := _delimiter(body)) for lines in (body.head, body.tail))
    empty = min((next(k for k, cell in enumerate(row.cells) if cell) for row in tail), default=0)
    keys = int(bool(tail) and all(is_word(row.cells[empty]) and tables.width_of(row) > empty + 1 for row in tail))
    widths = [tables.width_of(row) - empty for row in head]
    # Rows that grow from two cells each start with a label, and what stands above them is a header.
    start = next((k for k in range(min(len(head) - 2, 4)) if widths[k : k + 3] == [2, 3, 4] and 1 not in widths), None)
    if start is not None and not any(map(is_word, head[start].cells[empty + 1 :])):
        return Shape(delimiter, head[start].line, empty, 1), [width - 1 for width in widths[start:]]

    def is_data(row: Row) -> bool:
        cells = row.cells[empty + keys : tables.width_of(row)]
        return bool(cells) and not any(map(is_word, cells))

    first = next((k for k, row in enumerate(head) if is_data(row)), len(head))
    if body.request.header is not None:
        first = max(first, 1) if body.request.header else 0
    if first >= len(head):
        raise InputError("the file has no line of numbers")
    counts = [tables.width_of(row) - empty - keys for row in head[first:]]
    return Shape(delimiter, head[first].line, empty, keys), counts


def _require_counts(found: Scan, first: int, expected: np.ndarray, what: str) -> None:
    if (is_wrong := found.counts[first:] != expected).any():
        k = first + int(is_wrong.argmax())
        is_cut = k == len(found.counts) - 1 and found.counts[k] < expected[k - first]
        raise InputError(
            f"line {found.line_of(k)} has {found.counts[k]} number(s), but {what} needs "
            f"{expected[k - first]}{': is the file truncated?' * bool(is_cut)}"
        )


def _by_count(values: np.ndarray, layouts: Sequence[str]) -> Reading:
    """For numbers with no lines to go by."""
    count, fitting = len(values), []
    for layout in layouts:
        if count_of(layout, n := _order_of(layout, count)) == count:
            fitting.append(Reading(layout, n, has_count=False))
        if count_of(layout, n := _order_of(layout, count - 1)) == count - 1 and values[0] in (n, count - 1) and n:
            fitting.append(Reading(layout, n, has_count=True))
    if len(fitting) == 1 or (fitting and all(each.n == 1 for each in fitting)):
        return fitting[0]
    if fitting:
        choices = (f"{each} of order {each.n} (--layout {each.layout})" for each in fitting)
        raise InputError(f"its {count} numbers could be {' or '.join(choices)}; say which")
    if values[0] == (n := int(values[0])) and 1 < n < count <= count_of(layouts[0], n):
        needs = " or ".join(f"{count_of(layout, n)} for {_WORDS[layout]}" for layout in layouts)
        raise InputError(f"it has {count} numbers. If the first is the order, {count - 1} follow, not {needs}: {_CUT}")
    orders = {layout: _order_of(layout, count) for layout in layouts}
    needs = "; ".join(
        f"{_WORDS[layout]} needs {count_of(layout, n)} for order {n}, and {count_of(layout, n + 1)} for {n + 1}"
        for layout, n in orders.items()
    )
    raise InputError(f"its {count} numbers fill no square matrix ({needs}): {_CUT}")


def _by_lines(found: Scan, layouts: Sequence[str]) -> tuple[Reading, bool]:
    """Also whether the lines are a square's, whose upper triangle must then be zero for a "lower"."""
    counts, lines = found.counts, len(found.counts)
    if lines == 1 or (counts[:3] == 1).all():
        _require_counts(found, 0, np.full(lines, counts[0]), "a single column")
        return _by_count(found.values, layouts), False
    has_count = bool(counts[0] == 1 and counts[1] != 2)
    n, is_square = lines - has_count, counts[int(has_count)] > 1 or "lower" not in layouts
    if is_square:
        _require_counts(found, has_count, np.full(n, n), f"each of {n} rows")
    else:
        _require_counts(found, has_count, np.arange(1, n + 1), "that row of a lower triangle")
    if has_count and found.values[0] not in (n, len(found.values) - 1):
        raise InputError(f"the first line gives the order {found.values[0]:g}, but {n} rows follow: {_CUT}")
    return Reading(layouts[0] if is_square else "lower", n, has_count), is_square


def read(body: Body, layouts: Sequence[str]) -> Contents:
    """By the one of those layouts that fits."""
    shape, _ = shape_of(body)
    found = body.scan(shape)
    reading, is_square = _by_lines(found, layouts)
    values, n = found.values[reading.has_count :], reading.n
    body.request.allow(8 * n * n, f"a matrix of size {n} × {n}")
    matrix = values.reshape(n, n) if is_square or reading.layout == "flat" else from_lower(values, n)
    if is_square and reading.layout == "lower":
        if not (is_lower(matrix) or np.array_equal(matrix, matrix.T)):
            raise InputError(f"this is a full table of {n} × {n}, and not a lower triangle")
        mirror_lower(matrix)
    contents = Contents.of(matrix, str(reading))
    contents.row_labels = labels = _labels(body, shape, found, n)
    contents.column_names = labels or []
    return contents


def _labels(body: Body, shape: Shape, found: Scan, n: int) -> list[str] | None:
    """Those that start the rows, or else those of a header above them."""
    above = [row for row in tables.split(body.head, shape.delimiter) if row.line < shape.first_line]
    header = [cell for cell in above[-1].cells if cell] if above else []
    if not ((names := found.names) and len(codes := found.keys[0]) == n):
        return header if len(set(header)) == len(header) == n and len(found.counts) == n > 1 else None
    labels = [names[k] for k in codes.tolist()]
    if len(names) < n:
        k = int(np.argmax(codes != np.arange(n)))
        raise InputError(f"line {found.line_of(k)}: the label {labels[k]!r} is there twice")
    for ids in header, header[1:]:
        if len(ids) > n and ids[:n] == labels:
            raise InputError(f"line {above[-1].line} has {len(ids)} IDs, but {n} rows follow: {_CUT}")
    return labels


def of_table(table: Contents, layouts: Sequence[str]) -> Contents | None:
    """From one with labels: a column that pandas or R numbered, or a square with zeros above its diagonal."""
    matrix = table.arrays["A"]()
    if matrix.shape[1] == 1 < len(matrix) and is_numbering(list(map(str, table.row_labels or ["none"]))):
        layout, n, has_count = reading = _by_count(matrix[:, 0], layouts)
        values = matrix[int(has_count) :, 0]
        return Contents.of(values.reshape(n, n) if layout == "flat" else from_lower(values, n), str(reading))
    if list(layouts) == ["lower"] and matrix.shape[0] == matrix.shape[1] and is_lower(matrix):
        mirror_lower(matrix)
        table.reading = _WORDS["lower"]
        return table
    return None
