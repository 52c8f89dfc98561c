"""Fortran's edit descriptors, as far as they say where on a line the numbers stand."""

from __future__ import annotations

import re
from typing import NamedTuple

from dmincos.errors import InputError
from dmincos.io.text import shown

_GROUP = re.compile(r"([0-9]{0,4})\(([^()]*)\)")
_ITEM = re.compile(
    r"([+-]?[0-9]{1,2})P|([0-9]{0,3})X|([0-9]{0,4})([IDFG]|E[SN]?)([0-9]{1,3})(?:\.[0-9]+(?:E[0-9])?)?|,"
)
_LONGEST = 100_000


class Field(NamedTuple):
    start: int
    stop: int
    divisor: float = 1.0


def formats_in(line: str) -> list[str]:
    """The outermost pairs of parentheses, with their contents."""
    found, depth, start = [], 0, 0
    for offset, character in enumerate(line):
        if character == "(":
            start, depth = start if depth else offset, depth + 1
        elif character == ")" and depth and not (depth := depth - 1):
            found.append(line[start : offset + 1])
    return found


def fields_of(text: str, number: int) -> list[Field]:
    """The fields of one line, from a format on line `number` with repeats, groups, skips and scale factors."""
    flat = text.replace(" ", "").upper()
    while (group := _GROUP.search(flat)) and len(flat) + int(group[1] or 1) * len(group[2]) < _LONGEST:
        flat = flat[: group.start()] + "," + f"{group[2]}," * int(group[1] or 1) + flat[group.end() :]
    fields, read, column, scale = list[Field](), 0, 0, 0
    while (item := _ITEM.match(flat, read)) and len(fields) < _LONGEST:
        read, (factor, skip, repeat, letter, width) = item.end(), item.groups()
        scale = scale if factor is None else int(factor)
        column += 0 if skip is None else int(skip or 1)
        for _ in range(int(repeat or 1) if letter else 0):
            fields.append(Field(column, column := column + int(width), 10.0**scale if letter == "F" else 1.0))
    if read < len(flat) or not fields or any(field.start == field.stop for field in fields):
        raise InputError(f"line {number}: cannot understand the Fortran format {shown(text)}")
    return fields
