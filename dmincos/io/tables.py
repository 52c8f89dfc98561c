"""Dense matrices in CSV, TSV and plain text, with or without a title, a header and row labels."""

from __future__ import annotations

import csv
import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from dmincos.errors import InputError
from dmincos.io.contents import Contents, Request
from dmincos.io.text import NUMBER, shown, to_float

_PLAIN = re.compile(NUMBER)
# Anything that was meant as a number, sound or not. Other cells are words.
_NUMERIC = re.compile(
    r"[-+(]?[.,]?[0-9][0-9.,' ]*(?:[eEdD][+-]?[0-9]*)?\S?|[+-]?(?:nan|inf|infinity|na|n/a|null)|#\S+", re.I
)
_GROUPED = {
    ".": r"[+-]?[0-9]{1,3}(?:[,' ][0-9]{3})+(?:\.[0-9]*)?",
    ",": r"[+-]?[0-9]{1,3}(?:[.' ][0-9]{3})+(?:,[0-9]*)?",
}
COMMENT = re.compile(r"\s*(%|#(?![A-Z/0-9]+[!?]|N/A))")
GAPS = ("", "na", "n/a", "nan", "null", "none", ".", "-", "#n/a")
DECLARED = re.compile(r'"?sep=(.)"?')
_ZERO_OR_HEADER = "write 0 for a zero, or pass --header (header=True) if this line holds the labels"
_ASK_DECIMAL = "say which with --decimal . or --decimal , (decimal=)"


class Row(NamedTuple):
    line: int
    cells: list[str]


def split(lines: list[tuple[int, str]], delimiter: str) -> list[Row]:
    """One row for each line that has content. A space stands for any run of blanks."""
    rows = []
    for number, line in lines:
        if '"' in line:
            spaced = line.replace("\t", " ").strip() if delimiter == " " else line
            try:
                cells = next(csv.reader([spaced], delimiter=delimiter, skipinitialspace=True))
            except csv.Error as error:
                raise InputError(f"line {number}: {error}") from None
        else:
            cells = line.split(None if delimiter == " " else delimiter)
        cells = [cell.strip() for cell in cells]
        if any(cells):
            rows.append(Row(number, cells))
    return rows


def _delimiter(lines: list[tuple[int, str]], request: Request) -> str:
    """Judged from the last lines, since a title may hold any punctuation."""
    tail = [re.sub(r'"[^"]*"', "0", line).strip(" ") for _, line in lines[-20:] if re.search("[0-9]", line)]
    tail = tail[len(tail) // 2 :]
    for delimiter in ";|\t":
        if any(delimiter in line.strip() for line in tail):
            aligned = delimiter == "\t" and any(
                re.search(r"[0-9] +[-+.0-9]{1,2}(?![0-9])|[0-9] +[-+0-9]+\.", line) for line in tail
            )
            return " " if aligned else delimiter
    spaced = all(re.fullmatch(r"[^\s,]+(?:,[0-9][^\s,]*)?", word) for line in tail for word in line.split())
    if request.decimal == "," or not any("," in line for line in tail):
        return " "
    if spaced and all(re.search(r"[0-9],[0-9]\S* +[-+]?[0-9]|[0-9] +[-+]?[0-9]+,[0-9]", line) for line in tail):
        return " "
    return " " if request.decimal is None and _is_comma_column(lines, request) else ","


def _is_comma_column(lines: list[tuple[int, str]], request: Request) -> bool:
    """Whether lines such as 1,5 are single numbers rather than pairs of integers."""
    numeric = [(number, line.strip()) for number, line in lines if re.match(r"\s*[-+]?[0-9]", line)]
    if not numeric or not all(
        re.fullmatch(r"[-+]?[0-9]+(?:,[0-9]+)?(?:[eE][-+]?[0-9]+)?", line) for _, line in numeric
    ):
        return False
    titles = [line for number, line in lines if number < numeric[0][0]]
    if titles and "," in titles[-1]:
        return False
    if any(re.search(r"^-0,|,0[0-9]|[eE]", line) for _, line in numeric):
        return True
    if request.expects_column:
        number, line = next((number, line) for number, line in numeric if "," in line)
        raise InputError(f"line {number}: {shown(line)} could be one number or two columns; {_ASK_DECIMAL}")
    return False


def is_word(cell: str) -> bool:
    return bool(cell) and not _NUMERIC.fullmatch(cell)


def width_of(row: Row) -> int:
    return max(k for k, cell in enumerate(row.cells, 1) if cell)


def _data_start(rows: list[Row], width: int, has_labels: bool) -> int:
    """The first row that is no title or header. A damaged first row of data must not pass for one."""
    for index, row in enumerate(rows):
        cells = [cell for cell in row.cells[has_labels:] if cell]
        words = sum(map(is_word, cells))
        is_title = width_of(row) != width and any(map(is_word, row.cells[:1] if has_labels else row.cells))
        is_header = words == len(cells) > 0 or (index + 1 < len(rows) and not row.cells[0] and len(row.cells) > 1)
        is_spoiled_number = width == 1 and re.search("[0-9][.,][0-9]", " ".join(row.cells))
        if is_spoiled_number and not any(map(is_word, (later.cells[0] for later in rows[index + 1 : index + 2]))):
            return index
        if not (is_header or (is_title and (words or width_of(row) == 1 or not has_labels))):
            return index
    raise InputError("the file holds no matrix: it is in no known format, and has no row of numbers")


def decimal_mark(rows: list[Row], delimiter: str) -> str:
    commas = [(row.line, cell) for row in rows for cell in row.cells if "," in cell and not is_word(cell)]
    if not commas:
        return "."
    for _, cell in commas:
        if "." in cell:
            return "," if cell.rindex(",") > cell.rindex(".") else "."
    if delimiter == ";" or not all(re.fullmatch(r"[+-]?[1-9][0-9]{0,2}(?:,[0-9]{3})+", cell) for _, cell in commas):
        return ","
    if any("." in cell for row in rows for cell in row.cells) or any(cell.count(",") > 1 for _, cell in commas):
        return "."
    line, cell = commas[0]
    raise InputError(f"line {line}: the comma in {shown(cell)} could mark decimals or thousands; {_ASK_DECIMAL}")


def cell_number(cell: str, decimal: str, line: int, column: int) -> float:
    plain = re.sub(r"[^-+0-9" + decimal + "]", "", cell) if re.fullmatch(_GROUPED[decimal], cell) else cell
    if decimal == ",":
        plain = "" if "." in plain else plain.replace(",", ".")
    if _PLAIN.fullmatch(plain) and np.isfinite(value := to_float(plain)):
        return value
    where = f"line {line}, column {column}"
    if not cell:
        raise InputError(f"{where}: the cell is empty; write 0 for a zero")
    hint = "; if this line is a header, pass --header (header=True)" if line == 1 else ""
    raise InputError(f"{where}: {shown(cell)} is not a finite number with {decimal!r} as its decimal mark{hint}")


def _values(row: Row, width: int, skipped: int, decimal: str) -> np.ndarray:
    if len(row.cells) < width or width_of(row) > width:
        raise InputError(f"line {row.line} has {width_of(row)} cell(s), but the other rows have {width}")
    cells = row.cells[skipped:width]
    if decimal == "." and not re.search(r"[^-+.0-9eE]", "".join(cells)):
        try:
            if np.isfinite(values := np.array(list(map(float, cells)))).all():
                return values
        except ValueError:
            pass
    return np.array([cell_number(cell, decimal, row.line, k) for k, cell in enumerate(cells, skipped + 1)])


def _require_unambiguous_start(rows: list[Row]) -> None:
    """pandas names columns 0, 1, 2 … by default."""
    first, rest = rows[0].cells, [cell for row in rows[1:4] for cell in row.cells if cell]
    if (
        len(first) > 1
        and first == [str(k) for k in range(len(first))]
        and rest
        and not any(c.lstrip("-").isdigit() for c in rest)
    ):
        raise InputError(
            f"line {rows[0].line} could be column numbers or data; say which with --header or --no-header (header=)"
        )


def cells_of(text: str, request: Request) -> tuple[list[Row], str]:
    """The lines with content, as cells, and the delimiter."""
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    lines = [(number, line) for number, line in lines if not COMMENT.match(line)]
    declared = DECLARED.fullmatch(lines[0][1].strip(" ")) if lines else None
    delimiter = declared[1] if declared else _delimiter(lines, request)
    rows = split(lines[bool(declared) :], delimiter)
    if not rows:
        raise InputError("the file is empty")
    while all(not row.cells[0] for row in rows):
        rows = [Row(row.line, row.cells[1:]) for row in rows]
    return rows, delimiter


def numbers(data: list[Row], width: int, skipped: int, delimiter: str, request: Request) -> np.ndarray:
    """Those of the cells after the first few, which are labels."""
    decimal = request.decimal or decimal_mark([Row(row.line, row.cells[skipped:]) for row in data], delimiter)
    return np.array([_values(row, width, skipped, decimal) for row in data])


def read(rows: list[Row], delimiter: str, request: Request) -> Contents:
    later = rows[len(rows) // 2 :]
    widths = Counter(map(width_of, later))
    width, widest = max(widths.items(), key=lambda item: item[::-1])[0], max(widths)
    if all(len(row.cells) >= widest for row in later):  # short only by empty cells
        width = widest
    has_labels = width > 1 and all(is_word(row.cells[0]) for row in later)
    start = 0 if request.header is False else _data_start(rows, width, has_labels)
    if request.header and start == 0:
        start = 1
    names, data = rows[start - 1].cells if start else [], rows[start:]
    if not data:
        raise InputError("the file has a header but no rows of numbers")
    if request.header is None and not start:
        _require_unambiguous_start(data)
    # pandas and R number the rows under an empty or missing first name.
    is_numbered = all(row.cells[0] == str(int(data[0].cells[0] == "1") + k) for k, row in enumerate(data))
    if names and width > 1 and not has_labels and (not names[0] or len(names) == width - 1):
        has_labels = is_numbered or (not names[0] and all(map(is_word, names[1:width])))
        if not names[0] and not has_labels:
            raise InputError(f"line {rows[start - 1].line}, column 1: the cell is empty; {_ZERO_OR_HEADER}")
    if has_labels and not is_numbered:
        _require_labels(data)

    if has_labels:
        require_no_summary(data)
    if names and len(names) == len(data[0].cells):  # a named column counts even if all its cells are empty
        width = max(width, width_of(rows[start - 1]))

    contents = Contents.of(numbers(data, width, has_labels, delimiter, request))
    if len(names) >= width - has_labels:
        contents.column_names = names[:width][-(width - has_labels) :]
    if has_labels:
        contents.row_labels = as_counts([row.cells[0] for row in data])
    return contents


def is_symmetric(matrix: np.ndarray) -> bool:
    """Whether it is, roughly. The calls have their own test and message."""
    if matrix.shape[0] != matrix.shape[1]:
        return False
    roots = np.sqrt(abs(matrix.diagonal()))
    return bool((abs(matrix - matrix.T) <= 1e-3 * np.outer(roots, roots)).all())


def as_counts(labels: list[str]) -> list[int] | list[str]:
    """Numbers, if all could count rows. An ID keeps its zeros."""
    return list(map(int, labels)) if all(re.fullmatch("0|[1-9][0-9]{0,17}", each) for each in labels) else labels


def _require_labels(rows: list[Row]) -> None:
    """A damaged cell must not turn a column of numbers into labels."""
    words = [row for row in rows if is_word(row.cells[0])]
    if words and (len(words) < len(rows) or len(rows) == 1):
        raise InputError(f"line {words[0].line}, column 1: {shown(words[0].cells[0])} is not a finite number")


def require_no_summary(rows: list[Row]) -> None:
    line, (label, *_) = rows[-1]
    is_summary = re.fullmatch(r"(?i)(grand )?(totals?|sum|mean|average):?", label)
    if is_summary and all(row.cells[0] != label for row in rows[:-1]):
        raise InputError(f"line {line} is a summary row, {shown(label)}; delete or rename it")
