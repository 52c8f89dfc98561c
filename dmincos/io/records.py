"""A table of records under a header, from which columns are taken by name. The others may hold anything."""

from __future__ import annotations

import csv
import difflib
import io
import re
from collections.abc import Sequence

import numpy as np

from dmincos.errors import InputError
from dmincos.io.contents import Request
from dmincos.io.tables import GAPS, Row, cell_number, decimal_mark, require_no_summary
from dmincos.io.text import NUMBER, as_written, is_id_name, is_numbering, shown

_TRUTH = {"true": 1.0, "false": 0.0}
_NUMBER_LIKE = re.compile(rf"{NUMBER}|[+-]?[0-9][0-9.,' ]*(?:[eE][+-]?[0-9]+)?|true|false", re.IGNORECASE)
_DOTTED_DATE = re.compile(r"[0-9]{1,4}\. ?[0-9]{1,2}\. ?[0-9]{1,4}\.?")


def _parsed(text: str, delimiter: str) -> list[Row]:
    """Quoted cells may hold delimiters and line breaks. A row is known by the line on which it starts."""
    lines = io.StringIO(re.sub(r"(?m)[ \t]+$", "", text).replace("\t", " ") if delimiter == " " else text)
    reader, rows, ended = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), [], 0
    try:
        for cells in reader:
            if any(cells := [cell.strip() for cell in cells]):
                rows.append(Row(ended + 1, cells))
            ended = reader.line_num
    except csv.Error as error:
        raise InputError(f"line {ended + 1}: {error}") from None
    return rows


class Records:
    """The header is the first line that, under some delimiter, has a cell named `anchor`."""

    def __init__(self, text: str, anchor: str, request: Request) -> None:
        if not text.strip():
            raise InputError("the file is empty")
        # numpy.savetxt writes its header as the last comment before the numbers.
        text = re.sub(r"\A((?:#.*\n)*)#[ \t]*(?=.*\n[-+.0-9])", r"\1", text)
        self.request, first_lines = request, "\n".join(text.split("\n", 100)[:100])
        found = [
            (row.line, -len(row.cells), delimiter)
            for delimiter in ",;\t|"
            for row in _parsed(first_lines, delimiter)
            if anchor.casefold() in map(str.casefold, row.cells) and len(row.cells) > 1
        ]
        found = found or [
            (row.line, 0, " ") for row in _parsed(first_lines, " ") if anchor.casefold() in map(str.casefold, row.cells)
        ]
        if not found:
            heads = [row.cells for each in ",;\t| " for row in _parsed(first_lines, each)[:1]]
            raise _no_such_column(anchor, next((cells for cells in heads if len(cells) > 1), heads[0] if heads else []))
        line, _, self.delimiter = min(found)
        header, *rows = (row for row in _parsed(text, self.delimiter) if row.line >= line)
        self.rows = [row for row in rows if not (row.cells[0].startswith("#") and len(row.cells) < len(header.cells))]
        if not self.rows:
            raise InputError("the file has a header but no rows")
        is_numbered = all(len(row.cells) == len(header.cells) + 1 and row.cells[-1] for row in self.rows)  # as R writes
        self.names = [""] * is_numbered + header.cells
        for row in self.rows:
            is_short = len(row.cells) < len(self.names) and self.delimiter == " "
            if is_short or any(row.cells[len(self.names) :]):
                raise InputError(f"line {row.line} has {len(row.cells)} cell(s), but the header has {len(self.names)}")
            row.cells.extend([""] * (len(self.names) - len(row.cells)))
        require_no_summary(self.rows)

    def spelled(self, name: str) -> str:
        """The header's own spelling of a name, if they differ only in case."""
        alike = {each for each in self.names if each.casefold() == name.casefold()}
        return alike.pop() if len(alike) == 1 else name

    def numeric_names(self) -> list[str]:
        """The named columns that hold mostly numbers. A stray word or gap is then an error, not a reason to skip."""

        def is_numeric(k: int) -> bool:
            filled = [row.cells[k] for row in self.rows if row.cells[k].lower() not in GAPS]
            return 2 * sum(
                bool(_NUMBER_LIKE.fullmatch(cell) and not _DOTTED_DATE.fullmatch(cell)) for cell in filled
            ) > len(filled)

        ids = [self.names[k] for k in self._distinct([]) if is_id_name(self.names[k])]
        skipped = {"", "Unnamed: 0", *ids, *("FID", "#FID") * ("IID" in ids)}
        return [name for k, name in enumerate(self.names) if name not in skipped and is_numeric(k)]

    def _distinct(self, used: Sequence[str]) -> dict[int, list[str]]:
        """The other columns that tell the rows apart."""
        columns = {k: [row.cells[k] for row in self.rows] for k, name in enumerate(self.names) if name not in used}
        return {k: cells for k, cells in columns.items() if len(set(cells) - {""}) == len(cells)}

    def ids(self, used: Sequence[str]) -> list[str] | None:
        """The column that is named as IDs, or that has no name and does not only count."""
        found = self._distinct(used)
        named = [cells for k, cells in found.items() if is_id_name(self.names[k])]
        return next(
            iter(named or [cells for k, cells in found.items() if not (self.names[k] or is_numbering(cells))]), None
        )

    def column_like(self, labels: Sequence[str], used: Sequence[str]) -> list[str] | None:
        """The one that holds most of another file's labels."""
        known, columns = set(map(as_written, labels)), list(self._distinct(used).values())
        if self.names[1:2] == ["IID"]:
            columns.append([":".join(row.cells[:2]) for row in self.rows])
        shares = [len(known.intersection(map(as_written, cells))) / len(cells) for cells in columns]
        return columns[shares.index(max(shares))] if max(shares, default=0) >= 0.5 else None

    def columns(self, names: list[str]) -> np.ndarray:
        for name in names:
            if name not in self.names:
                raise _no_such_column(name, self.names)
            if self.names.count(name) > 1:
                raise InputError(f"{self.names.count(name)} columns are named {name!r}; rename all but one")
        places = [self.names.index(name) for name in names]
        used = [Row(row.line, [row.cells[k] for k in places]) for row in self.rows]
        decimal = self.request.decimal or decimal_mark(used, self.delimiter)
        return np.array(
            [[_value(cell, decimal, row.line, name) for name, cell in zip(names, row.cells)] for row in used]
        )


def _value(cell: str, decimal: str, line: int, name: str) -> float:
    if cell.lower() in _TRUTH:
        return _TRUTH[cell.lower()]
    try:
        return cell_number(cell, decimal, line, 0)
    except InputError:
        fault = (
            "has a gap; fill it, or delete the row" if cell.lower() in GAPS else f"holds {shown(cell)}, not a number"
        )
        raise InputError(f"line {line}: the column {name!r} {fault}") from None


def _no_such_column(name: str, names: list[str]) -> InputError:
    close = difflib.get_close_matches(name, names, 1)
    hint = f"did you mean {close[0]!r}?" if close else f"the header has {', '.join(map(shown, names[:20]))}"
    return InputError(f"there is no column named {name!r}; {hint}")
