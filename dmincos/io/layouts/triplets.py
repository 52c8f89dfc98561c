"""Lines of row, column and value."""

from __future__ import annotations

import logging
import re
from contextlib import suppress

import numpy as np

from dmincos.errors import InputError
from dmincos.io import tables
from dmincos.io.contents import Contents
from dmincos.io.layouts.body import Body, Scan, Shape
from dmincos.io.layouts.entries import Entries
from dmincos.io.tables import Row, is_word
from dmincos.io.text import shown

logger = logging.getLogger("dmincos")

_IF_IDS = "If the numbers are IDs and not positions, put a letter before each"
_WHOLE = re.compile(r"0|[1-9][0-9]{0,14}")
_FLOAT = re.compile(r"[+-]?[0-9]+(?:[.,][0-9]*)?(?:[eE][+-][0-9]+)?")
_FREEDOMS = re.compile(r"(?:-?[0-9]+ [0-9]{1,2} ){2}\S+")
_SPARE_UNKNOWNS = 1000  # that no line names, beyond as many as there are lines


def shape_of(body: Body, width: int = 3) -> Shape | None:
    """If most of the last lines have that many cells, besides empty columns or row numbers before them."""
    for delimiter in body.declared or ";|\t, ":
        with suppress(InputError):
            head, tail = (tables.split(lines, delimiter) for lines in (body.head, body.tail))
            if not tail:
                continue
            empty = min(next(k for k, cell in enumerate(row.cells) if cell) for row in tail)
            for skipped in empty, empty + 1:
                if 2 * sum(tables.width_of(row) == skipped + width for row in tail) >= len(tail):
                    first = _first_row(head, skipped, skipped + width, body.request.header)
                    if skipped == empty or _is_numbered(head[:first], empty, width):
                        line = head[first].line if first < len(head) else head[0].line
                        return Shape(delimiter, line, skipped, 2, skipped + width)
    return None


def _is_numbered(before: list[Row], empty: int, width: int) -> bool:
    """pandas and R number the lines under an empty or missing name."""
    names = before[-1].cells[empty:] if before else []
    return len(names) == width or (len(names) == width + 1 and not names[0])


def _first_row(rows: list[Row], skipped: int, width: int, header: bool | None) -> int:
    """After titles and a header. A damaged first entry must not pass for one."""

    def is_data(row: Row) -> bool:
        cells = row.cells[skipped:width]
        if tables.width_of(row) != width:
            return not any(map(is_word, row.cells))
        if cells == ["0", "1", "2"] and skipped and not row.cells[skipped - 1]:
            return header is None and row is rows[0] and not any(later.cells[skipped - 1] for later in rows)
        if row is rows[0] and cells[-1] == "0" and not row.cells[0] and all(later.cells[0] for later in rows[1:]):
            return False  # pandas's header for a stacked table
        return cells[0] == cells[1] or not (is_word(cells[-1]) and any(map(is_word, cells[:2])))

    first = 0 if header is False else next((k for k, row in enumerate(rows) if is_data(row)), len(rows))
    return max(first, bool(header))


def required_shape(body: Body, width: int = 3) -> Shape:
    if not (shape := shape_of(body, width)):
        number, line = body.head[-1 if body.is_short else len(body.head) // 2]
        cells = "a row, a column and a value" if width == 3 else "a row, a column, a count and a value"
        raise InputError(f"line {number}: {shown(line.strip())} does not hold {cells}")
    return shape


def _require_no_column_numbers(body: Body, shape: Shape) -> None:
    """pandas names columns 0, 1, 2 by default."""
    first = next(row for row in tables.split(body.head, shape.delimiter) if row.line >= shape.first_line)
    is_first = first.line == body.head[0][0]
    if body.request.header is None and is_first and first.cells[shape.skipped :] == ["0", "1", "2"]:
        raise InputError(
            f"line {first.line} could be column numbers or data; say which with --header or --no-header (header=)"
        )


def line_with(found: Scan, is_meant: np.ndarray) -> int:
    """The first line on which one of the keys is marked."""
    return found.line_of(is_meant.any(axis=0).argmax())


def scanned(body: Body, shape: Shape) -> Scan:
    """The keys are whole numbers as the file has them, or else places among the names."""
    _require_no_column_numbers(body, shape)
    keys = [cell for row in tables.split(body.tail, shape.delimiter) for cell in row.cells[shape.skipped :][:2]]
    found = body.scan(shape, hopes_for_wholes=all(map(_WHOLE.fullmatch, keys)))
    if (names := found.names) is None:
        return found

    def refusal(name: str, fault: str) -> InputError:
        return InputError(f"line {line_with(found, found.keys == names.index(name))}: {fault}")

    if "" in names:
        raise refusal("", "the row or the column is missing")
    is_id = re.compile("0[0-9]+").fullmatch
    if not all(map(_FLOAT.fullmatch, names)) or any(map(is_id, names)):
        return found
    if all(map(str.isdigit, names)) and not {"0", "1"} & set(names):  # IDs that are too long for float64
        return found
    numbers = np.array([float(name.replace(",", ".")) for name in names])  # as numpy.savetxt writes indices
    if (is_wrong := (numbers < 0) | (numbers > 1e15) | (numbers != np.floor(numbers))).any():
        fault = "is too large an index" if numbers[k := int(is_wrong.argmax())] > 1e15 else "is not an index"
        raise refusal(names[k], f"{shown(names[k])} {fault}, which is a whole number from 0 or 1")
    return found._replace(keys=numbers.astype(np.int64)[found.keys], names=None)


def _after_sizes(body: Body, shape: Shape) -> Scan | None:
    """As `scanned`, if the first line gives the order twice and then the count of entries, as Matrix Market's does."""
    first, *later = (row for row in tables.split(body.head, shape.delimiter) if row.line >= shape.first_line)
    cells, keys = first.cells[shape.skipped :], [key for row in later for key in row.cells[shape.skipped :][:2]]
    if body.request.header is not None or not later or len(cells) != 3 or not all(map(_WHOLE.fullmatch, cells)):
        return None
    n, same, promised = map(int, cells)
    if not 0 < n == same <= promised or len(set(keys)) > n:
        return None
    names = (found := scanned(body, shape._replace(first_line=later[0].line))).names
    has_ids = bool(names) or found.keys.min() > 1
    if (len(np.unique(found.keys)) if has_ids else found.keys.max()) > n:
        return None
    key = [*names, cells[0]].index(cells[0]) if names else n
    is_last, count = (found.keys == key).T, len(found.values)
    if has_ids and is_last.any() and not is_last.all(axis=1).any():
        return None
    is_whole = (found.values == found.values.round()).all()
    could_be_entry = not is_last.all(axis=1).any()
    if could_be_entry and (promised < count or (is_last.any() if promised == count else is_whole)):
        return None
    choice = "say which with --header or --no-header (header=)"
    if promised != count:
        raise InputError(
            f"line {first.line} gives {promised} entries, but {count} follow: is the file truncated? It could be the "
            f"sizes or an entry; {choice}"
        )
    if could_be_entry and is_whole:
        raise InputError(f"line {first.line} could be the sizes or an entry; {choice}")
    return found


def _in_order_of_diagonal(codes: np.ndarray, count: int, *, then_as_met: bool) -> tuple[np.ndarray, np.ndarray]:
    """The order of the unknowns, and the keys as places in it. Those with no diagonal entry come last."""
    on_diagonal, when = codes[0][codes[0] == codes[1]], np.full(count, 2 * codes.size)
    if np.array_equal(on_diagonal, np.arange(count)):
        return on_diagonal, codes
    if then_as_met and len(on_diagonal) < count:
        np.minimum.at(when, codes.T.ravel(), codes.size + np.arange(codes.size))
    np.minimum.at(when, on_diagonal, np.arange(len(on_diagonal)))
    order, places = np.argsort(when, kind="stable"), np.empty(count, codes.dtype)
    places[order] = np.arange(count)
    return order, places[codes]


def has_freedoms(body: Body) -> bool:
    """Whether its last lines are Abaqus's: a node and a degree of freedom, for the row and the column, and a value."""
    rows = tables.split(body.tail, shape.delimiter) if (shape := shape_of(body, 5)) else []
    return 2 * sum(bool(_FREEDOMS.fullmatch(" ".join(row.cells).strip())) for row in rows) > len(rows)


def read_freedoms(body: Body) -> Contents:
    """The unknowns are labelled node:freedom, and are in that order."""
    found = body.scan(required_shape(body, 5)._replace(keys=0, width=None))
    if (is_wrong := found.counts != 5).any():
        line, cut = found.line_of(k := is_wrong.argmax()), ": is the file truncated?" * bool(k == len(is_wrong) - 1)
        raise InputError(f"line {line} does not hold two nodes with their freedoms and a value{cut}")
    pairs = (table := found.values.reshape(-1, 5))[:, :4].reshape(-1, 2)
    if (is_wrong := (pairs != pairs.round()).any(axis=1)).any():
        raise InputError(f"line {found.line_of(is_wrong.argmax() // 2)}: a node or a freedom is not a whole number")
    unknowns, places = np.unique(pairs[:, 0] + 1j * pairs[:, 1], return_inverse=True)
    labels = [f"{each.real:.0f}:{each.imag:.0f}" for each in unknowns.tolist()]
    entries = Entries.of(found._replace(values=table[:, 4].copy()), places.reshape(-1, 2).T, labels)
    entries.require_diagonal(even_for_edges=True)
    contents = Contents.of(entries.symmetric(), "entries by node and degree of freedom")
    contents.row_labels = contents.column_names = labels
    return contents


def read(body: Body, needs_diagonal: bool = False) -> Contents:
    """With `needs_diagonal`, a list of edges alone is refused too."""
    if has_freedoms(body) and not shape_of(body):
        return read_freedoms(body)
    sized = _after_sizes(body, shape := required_shape(body))
    names = (found := sized or scanned(body, shape)).names
    keys, base = found.keys, int(found.keys.min())
    if names is None and base > 1:
        ids, keys = np.unique(keys, return_inverse=True)
        names = list(map(str, ids.tolist()))
    if names is not None:
        order, keys = _in_order_of_diagonal(keys, n := len(names), then_as_met=found.names is not None)
        labels = names if keys is found.keys else list(map(names.__getitem__, order.tolist()))
        entries, how = Entries.of(found, keys, labels), "with names"
    else:
        n, count = int(keys.max()) + 1 - base, len(found.values)
        if n > 2 * count + _SPARE_UNKNOWNS:
            raise InputError(
                f"line {line_with(found, keys == keys.max())}: the index {keys.max()} is too large for a "
                f"file of {count} entries. {_IF_IDS}"
            )
        keys -= base
        entries, how = Entries.of(found, keys, range(base, base + n)), f"numbered from {base}"
    matrix = entries.symmetric()
    entries.require_diagonal(needs_diagonal)
    if needs_diagonal and len(unnamed := np.flatnonzero(np.diff(matrix.indptr) == 0)):
        logger.warning(
            "no line names %d of the %d unknowns, such as %d, so their rows are zero. %s",
            *(len(unnamed), n, unnamed[0] + base, _IF_IDS),
        )
    contents = Contents.of(matrix, f"triplets {how}{', after their sizes' * bool(sized)}")
    if names is None:
        contents.first_number = base
    else:
        contents.row_labels = contents.column_names = labels
    return contents
