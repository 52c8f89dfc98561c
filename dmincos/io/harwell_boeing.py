"""Harwell-Boeing and Rutherford-Boeing files: compressed columns in Fortran's fixed-width fields."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from dmincos.errors import InputError
from dmincos.io.contents import Contents, Request, from_columns, mirrored
from dmincos.io.fortran_formats import Field, fields_of, formats_in
from dmincos.io.text import NUMBER, shown, to_float

_TYPE_LINE = re.compile(r"\s*([rcpiq][suhzr][ae])((?:\s+[0-9]{1,30}){3,4})\s*", re.IGNORECASE)
_RHS_LINE = re.compile(r"\s*([FM])[GXN ]{0,2}\s+([0-9]{1,9})(?:\s+([0-9]{1,18}))?\s*", re.IGNORECASE)
_REAL, _INTEGER = re.compile(NUMBER), re.compile(r"\+?[0-9]{1,18}")
_SCIPY_FIELD = re.compile(r"[ -][0-9]\.[0-9]+E[+-][0-9]{2,3}")
# Fortran may print a blank for an exponent's plus sign, and leaves out the letter before three digits.
_ODD_EXPONENT = re.compile(r"(?<=[0-9.])(?:[eEdD] +(?=[0-9])|(?=[+-][0-9]+$))")


_Format = list[Field]


def _numbered(text: str) -> Iterator[tuple[int, str]]:
    return ((number, match[0]) for number, match in enumerate(re.finditer(r"(?m)^.*$", text), 1) if match[0].strip())


def looks_like(text: str) -> bool:
    return any(_TYPE_LINE.fullmatch(line) for _, line in itertools.islice(_numbered(text), 3))


def _scipy_fields(line: str, width: int) -> list[str]:
    """SciPy's `hb_write` makes each field one character narrower than its format says."""
    line, step = line.rstrip(), max(width - 1, 1)
    fields = [line[start : start + step] for start in range(0, len(line), step)]
    return fields if len(line) % step == 0 and all(map(_SCIPY_FIELD.fullmatch, fields)) else []


class _Section:
    """`count` numbers that start on a new line."""

    def __init__(self, lines: Iterator[tuple[int, str]], count: int, form: _Format, what: str, is_index: bool) -> None:
        self.form, self.what, self.line_numbers = form, what, list[int]()
        self._pattern = _INTEGER if is_index else _REAL
        tokens: list[str] = []
        while len(tokens) < count:
            number, line = next(lines, (0, ""))
            if not number:
                raise InputError(f"the file is truncated: it ends after {len(tokens)} of the {count} {what}")
            self.line_numbers.append(number)
            tokens += self._fields(line, min(len(form), count - len(tokens)), number)
        self.values = np.array(list(map(int, tokens)), np.int64) if is_index else np.array(list(map(to_float, tokens)))
        if not np.isfinite(self.values).all():
            raise InputError(f"line {self.line_of(int(np.argmin(np.isfinite(self.values))))}: a value is too large")
        if not is_index:
            self.values /= np.resize([field.divisor for field in form], count)

    def _fields(self, line: str, count: int, number: int) -> list[str]:
        words, places = line.split(), self.form[:count]
        width = places[0].stop - places[0].start
        if len(words) == count and all(map(self._pattern.fullmatch, words)):
            return words
        if len(narrow := _scipy_fields(line, width)) == count:
            return narrow
        fields = [line[start:stop].strip() for start, stop, _ in places]
        if self._pattern is _REAL:
            fields = [_ODD_EXPONENT.sub("e", field) for field in fields]
        for field in fields:
            if not self._pattern.fullmatch(field):
                found = shown(field) if field else "an empty field (is the file truncated?)"
                raise InputError(f"line {number}: expected {count} {self.what} of width {width}, but found {found}")
        skipped = (line[before.stop : field.start] for before, field in zip([Field(0, 0), *places], places))
        if line[places[-1].stop :][:1].strip() or "".join(skipped).strip():
            raise InputError(f"line {number}: the {self.what} run past their fields of width {width}")
        return fields

    def line_of(self, index: int) -> int:
        return self.line_numbers[index // len(self.form)]

    def require(self, is_valid: np.ndarray, problem: str) -> None:
        if not is_valid.all():
            index = int(np.argmin(is_valid))
            raise InputError(f"line {self.line_of(index)}: {self.values[index]} {problem}")


def _compressed(
    lines: Iterator[tuple[int, str]], shape: tuple[int, int], count: int, forms: list[_Format | None]
) -> tuple[Any, _Section]:
    assert forms[0] and forms[1]
    pointers = _Section(lines, shape[1] + 1, forms[0], "column pointers", is_index=True)
    rises = np.diff(pointers.values, prepend=1) >= 0
    rises[0] &= pointers.values[0] == 1
    rises[-1] &= pointers.values[-1] == count + 1
    pointers.require(rises, f"cannot be a column pointer: they must rise from 1 to {count + 1}")
    rows = _Section(lines, count, forms[1], "row indices", is_index=True)
    rows.require((rows.values >= 1) & (rows.values <= shape[0]), f"is out of range as a row index, 1 to {shape[0]}")
    values = _Section(lines, count, forms[2], "values", is_index=False).values if forms[2] else np.ones(count)
    return from_columns(values, rows.values - 1, pointers.values - 1, shape), rows


def _require_whole_last_field(text: str, form: _Format) -> None:
    """A last line cut inside a number would still parse. Full lines show whether fields fill their width."""
    before, last = (line.rstrip() for line in ("\n" + text[-2000:]).split("\n")[-2:])
    ends = [field.stop for field in form]
    if narrow := _scipy_fields(before, form[0].stop - form[0].start):
        ends = [len(narrow[0]) * (k + 1) for k in range(len(form))]
    if last and len(last) not in ends and len(before) in ends and len(last) < ends[-1]:
        raise InputError(f"line {text.count(chr(10)) + 1} stops in the middle of a number: the file is truncated")


def read(text: str, request: Request) -> Contents:
    lines = _numbered(text)
    number, match = next((number, match) for number, line in lines if (match := _TYPE_LINE.fullmatch(line)))
    field, symmetry, assembly = tuple(match[1].lower())
    if field == "c":
        raise InputError(f"line {number}: the matrix is complex; only real matrices are supported")
    if assembly == "e":
        raise InputError(f"line {number}: the matrix is elemental (unassembled); only assembled matrices are supported")
    if field == "q":
        raise InputError(f"line {number}: the file holds only a pattern, whose values are in another file")
    rows, columns, count = map(int, match[2].split()[:3])
    request.allow_shape((rows, columns))

    number, line = next(lines, (number + 1, ""))
    texts = formats_in(line)
    if len(texts) < (2 if field == "p" else 3):
        raise InputError(f"line {number}: expected the Fortran formats of the pointers, indices and values")
    forms: list[_Format | None] = [fields_of(form, number) for form in texts[: 2 if field == "p" else 3]]
    forms += [None] * (3 - len(forms))
    rhs_format = texts[-1], number

    following = list(itertools.islice(lines, 1))
    rhs = _RHS_LINE.fullmatch(following[0][1]) if following else None
    if not rhs:
        lines = itertools.chain(following, lines)
    entries, row_section = _compressed(lines, (rows, columns), count, forms)
    if not rhs:
        _require_whole_last_field(text, [form for form in forms if form][-1])
    sign = {"s": 1, "h": 1, "z": -1}.get(symmetry)
    contents = Contents.of((mirrored(entries, sign, row_section.line_of) if sign else entries).tocsr())

    if rhs:
        shape, form = (rows, int(rhs[2])), fields_of(*rhs_format)
        request.allow(8 * shape[0] * shape[1], "the right-hand sides")
        if rhs[1].upper() == "M":
            sides = _compressed(lines, shape, int(rhs[3] or 0), [*forms[:2], form])[0].toarray()
        else:
            sides = _Section(lines, rows * shape[1], form, "right-hand side values", is_index=False).values.reshape(
                shape, order="F"
            )
        _require_whole_last_field(text, form)
        contents.arrays["rhs"], contents.rhs = lambda: sides, "rhs"
    return contents
