"""Tables whose labels look like numbers. They are known by standing on both axes, by their name, or by another file."""

from __future__ import annotations

import itertools
import logging
import re

from dmincos.errors import InputError
from dmincos.io import tables
from dmincos.io.contents import Contents, Request
from dmincos.io.tables import GAPS, Row, is_word, width_of
from dmincos.io.text import Bytes, Ids, as_written, is_default_header, is_id_name, is_numbering, lines_of, shown

logger = logging.getLogger("dmincos")

_MOST_TITLES = 100
# What tells a sentence from a list of names.
_PROSE = re.compile(
    r"(?i)[.:!?]( |$)|(^| )(and|by|data|for|from|is|matrix|of|on|table|the|to|units?|with|\w{4,}ed)( |$)"
)


def read(content: str, request: Request) -> Contents:
    """Where no labels are asked for, whatever is a plain table stays one."""
    rows, delimiter = tables.cells_of(content, request)
    try:
        return _read(rows, delimiter, request)
    except InputError:
        if request.expects_column or not (whole := _from_upper_triangle(rows)):
            raise
    contents = _read(whole, delimiter, request)
    contents.reading = "an upper triangle"
    return contents


def _is_gap(cell: str) -> bool:
    return cell.lower() in GAPS


def _from_upper_triangle(rows: list[Row]) -> list[Row] | None:
    """The rows with a lower triangle too, if all of that is blank, marked as missing, or left out."""
    skipped = int(sum(not _is_gap(cell) for cell in rows[-1].cells) == 2)  # a label before the last number
    tails = [list(itertools.dropwhile(_is_gap, row.cells[skipped : width_of(row)])) for row in rows]
    misfits = (k for k, cells in enumerate(reversed(tails)) if len(cells) != k + 1 or any(map(is_word, cells)))
    n = next(misfits, len(rows))
    above = rows[: len(rows) - n]
    if n < (2 if width_of(rows[-1]) > 1 + skipped else 3):  # a short last line alone is more likely truncated
        return None
    if above and width_of(above[-1]) > n + skipped and not all(map(is_word, filter(None, above[-1].cells))):
        return None
    tails, data = tails[-n:], rows[-n:]
    return above + [
        Row(row.line, row.cells[:skipped] + [tails[j][i - j] for j in range(i)] + tails[i])
        for i, row in enumerate(data)
    ]


def name_by_comment(contents: Contents, data: Bytes) -> None:
    """Take the columns' names from a comment before the numbers, as `numpy.savetxt` writes a header."""
    lines = (line.decode().strip() for line in lines_of(data) if line.strip())
    (rows, columns), labels = contents.arrays["A"]().shape, set(map(str, contents.row_labels or ()))
    for comment in reversed(list(itertools.takewhile(lambda line: line.startswith("#"), lines))):
        names = [name.strip('"') for name in re.split(r"[\s,;|]+", comment.strip("# ,;")) if name]
        names = names[1:] if labels and len(names) == columns + 1 else names
        if not 1 < len(set(names)) == len(names) == columns or not all(map(_is_id, names)):
            continue
        if set(names) == labels or not ((labels and rows == columns) or _PROSE.search(" ".join(names))):
            contents.column_names = names if is_numbering(names) else Ids(names)
            contents.reading = f"{contents.reading or 'a table'}, with the names in a comment (--no-header drops them)"
            return


def _read(rows: list[Row], delimiter: str, request: Request) -> Contents:
    table = _Table(rows, delimiter, request)
    if request.header is not False and (request.wants_square or request.wants_labels) and (found := table.square()):
        return found
    if found := table.with_bare_ids() or table.with_known_columns() or table.with_id_column():
        return found
    try:
        return tables.read(rows, delimiter, request)
    except InputError:
        if request.header is not False and (found := table.square()):
            return found
        raise


def _is_id(cell: str) -> bool:
    return is_word(cell) or bool(re.fullmatch("[0-9]+[A-Za-z]?[0-9]*", cell))


class _Table:
    def __init__(self, rows: list[Row], delimiter: str, request: Request) -> None:
        self.rows, self.delimiter, self.request = rows, delimiter, request

    def _contents(self, data: list[Row], width: int, skipped: int, reading: str) -> Contents:
        return Contents.of(tables.numbers(data, width, skipped, self.delimiter, self.request), reading)

    def square(self) -> Contents | None:
        """The corner is empty, missing or a word: a symmetric table of numbers has the same on both axes too."""
        width = max(map(width_of, self.rows[len(self.rows) // 2 :]))
        at = next((k for k, row in enumerate(self.rows[:_MOST_TITLES]) if self._is_header(k, width)), None)
        if at is None:
            return None
        header, data = self.rows[at], self.rows[at + 1 :]
        names, labels = header.cells[: width_of(header)][1 - width :], [row.cells[0] for row in data]
        is_unnamed = width_of(header) < width or not header.cells[0]
        if all(map(is_word, labels)) or (is_unnamed and is_numbering(labels) and names[: len(labels)] != labels):
            return None
        tables.require_no_summary(data)
        if len(labels) != len(names):
            if is_unnamed and is_numbering(labels):
                return None
            raise InputError(
                f"line {header.line} has {len(names)} IDs, but {len(labels)} rows follow"
                + ": is the file truncated?" * (len(labels) < len(names))
            )
        seen, known = set[str](), set(map(as_written, names))
        for line, (label, *_) in data:
            if label in seen or not (is_default_header(names) or as_written(label) in known):
                fault = "is there twice" if label in seen else f"is not in the header on line {header.line}"
                raise InputError(f"line {line}: the ID {shown(label)} {fault}")
            seen.add(label)
        contents = self._contents(data, width, 1, "a table with IDs")
        if is_unnamed and is_numbering(labels):
            contents.row_labels, contents.column_names = list(map(int, labels)), names
        else:
            contents.row_labels = labels
            contents.column_names = Ids(names) if set(names) == set(labels) else names
        return contents

    def with_bare_ids(self) -> Contents | None:
        """n rows of an ID and n numbers, with no header: after a line that holds n, or else if they are symmetric."""
        n, request = max(map(width_of, self.rows[-2:])) - 1, self.request
        rows = list(itertools.dropwhile(lambda row: width_of(row) == 1 and is_word(row.cells[0]), self.rows[:-1]))
        first, *data = *rows, self.rows[-1]
        has_order = first.cells[: width_of(first)] == [str(n)] and n > 1
        data = data if has_order else [first, *data]
        labels = [row.cells[0] for row in data]
        is_wanted = request.wants_square or (request.wants_labels and not request.is_beside)
        if request.header or n < 2 or not data or len(set(labels)) < len(labels) or not all(map(_is_id, labels)):
            return None
        if has_order and len(data) != n and width_of(data[0]) == n + 1:
            raise InputError(
                f"line {first.line} gives the order {n}, but {len(data)} rows follow: is the file truncated?"
            )
        has_numeric_ids = is_wanted and not all(map(is_word, labels))
        if len(data) != n or width_of(data[0]) != n + 1 or not (has_order or has_numeric_ids):
            return None
        contents = self._contents(data, n + 1, 1, "a table with IDs" + ", after its order" * has_order)
        contents.row_labels = contents.column_names = Ids(labels)
        return contents if has_order or tables.is_symmetric(contents.arrays["A"]()) else None

    def _is_header(self, k: int, width: int) -> bool:
        cells, labels = self.rows[k].cells[: width_of(self.rows[k])], [row.cells[0] for row in self.rows[k + 1 :]]
        if not (len(cells) == width - 1 or (len(cells) == width and (not cells[0] or is_word(cells[0])))):
            return False
        names = cells[1 - width :]
        if width < 2 or not labels or len(set(names)) < len(names):
            return False
        if sorted(names) == sorted(labels) and (self.request.header or is_id_name(cells[0])):
            return True
        if not (all(map(_is_id, names)) or any(is_word(name) or re.fullmatch("0[0-9]+", name) for name in names)):
            return False
        if is_default_header(names):
            return len(labels) == len(names) and all(map(_is_id, labels))
        known = set(map(as_written, names))
        return 2 * sum(as_written(label) in known for label in labels) > len(labels)

    def with_id_column(self) -> Contents | None:
        """A column of the labels that another file has, or one that its name marks; perhaps after the families."""
        request, width = self.request, max(map(width_of, self.rows[-3:]))
        if not (request.row_labels or request.wants_labels or request.is_beside):
            return None
        start = next((k for k, row in enumerate(self.rows) if self._is_data(row, width)), len(self.rows))
        start = max(start, bool(request.header))
        data, names = self.rows[start:], self.rows[start - 1].cells if start else []
        if width < 2 or not data or any(len(row.cells) < 2 for row in data):
            return None
        known, choices = set(map(as_written, request.row_labels)), [(1, [row.cells[0] for row in data])]
        if width > 2 and (names[1:2] == ["IID"] or (known and not names)):
            choices[:0] = (2, [row.cells[1] for row in data]), (2, [":".join(row.cells[:2]) for row in data])
        shares = [len(known & set(map(as_written, labels))) / len(data) for _, labels in choices]
        skipped, labels = choices[shares.index(max(shares))]
        titles = names[1 - width :]  # a damaged first row must not pass for them
        is_unnamed = bool(names) and (len(names) == width - 1 or not names[0])
        is_unnamed = is_unnamed and (all(map(is_word, titles)) or is_numbering(titles))
        is_named = len(names) >= width and any(map(is_id_name, names[:skipped]))
        if is_numbering(request.row_labels):  # small whole numbers can be there by chance
            is_known = max(shares) == 1 and len(data) == len(known)
        else:
            is_known = max(shares) > 0.5
        could_be_ids = len(set(labels)) == len(labels) and all(map(_is_id, labels))
        if not (is_known or (is_named and known) or ((is_named or is_unnamed) and could_be_ids)):
            return None
        is_plain = skipped == 1 and (all(map(is_word, labels)) or (is_unnamed and is_numbering(labels)))
        if is_plain and not known:
            return None
        tables.require_no_summary(data)
        contents = self._contents(data, width, skipped, "" if is_plain else f"a table with IDs in column {skipped}")
        may_count = is_unnamed and (is_numbering(labels) or is_numbering(request.row_labels))  # as pandas and R do
        contents.row_labels = tables.as_counts(labels) if may_count else labels
        contents.column_names = names[:width][skipped - width :] if len(names) >= width - 1 else []
        return contents

    def _is_data(self, row: Row, width: int) -> bool:
        return width_of(row) == width and bool(row.cells[0]) and not is_word(row.cells[width - 1])

    def with_known_columns(self) -> Contents | None:
        """A header of the labels that another file has."""
        known = self.request.column_labels
        if self.request.header is False or not known or all(map(is_word, known)):
            return None
        wanted, n = set(map(as_written, known)), len(known)
        is_count = is_numbering(sorted(known, key=lambda label: (len(label), label)))
        for k, row in enumerate(self.rows[:-1][:_MOST_TITLES]):
            names, data = row.cells[: width_of(row)][-n:], self.rows[k + 1 :]
            if len(names) == n and 2 * len(wanted & set(map(as_written, names))) > n:
                skipped = int(max(map(width_of, data)) > n)
                if is_count and not skipped and not (set(names) == wanted and self._stands_out(row, data)):
                    return None
                contents = self._contents(data, n + skipped, skipped, "a table under a header of IDs")
                contents.row_labels = [row.cells[0] for row in data] * skipped or None
                contents.column_names = names if skipped else Ids(names)
                return contents
        return None

    def _stands_out(self, row: Row, data: list[Row]) -> bool:
        """1, 2, 3 … could as well be a row of numbers."""
        is_shuffled = len(row.cells) > 3 and not is_numbering(row.cells[: width_of(row)])
        has_wholes = any(cell.lstrip("-").isdigit() for each in data for cell in each.cells)
        if self.request.header or is_shuffled or not has_wholes:
            return True
        logger.warning("line %d is read as numbers. If it holds the IDs, pass --header", row.line)
        return False
