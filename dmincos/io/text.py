"""Text as people save it, brought to one encoding and one kind of line ending."""

from __future__ import annotations

import codecs
import re
from collections.abc import Sequence
from typing import Any

from dmincos.errors import InputError

NUMBER = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdD][+-]?[0-9]+)?"

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LOOKALIKES = {"\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2212": "-", "\u200b": "", "\ufeff": "", "\x1a": ""}
_LOOKALIKES |= {chr(ord(plain) + 0xFEE0): plain for plain in "0123456789.+-"}  # full-width forms


class Ids(list[str]):
    """A header that is known to name its columns, even if it reads 1, 2, 3 …"""


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0:64:2], data[1:64:2]
    if len(odd) > 1 and 0 not in even and odd.count(0) > 0.7 * len(odd):
        return "utf-16-le"
    return "utf-16-be" if len(odd) > 1 and 0 not in odd and even.count(0) > 0.7 * len(even) else None


def narrowed(data: bytes) -> bytes:
    """ASCII-compatible bytes with no byte-order mark. Large plain files pass through uncopied."""
    if encoding := _wide_encoding(data):
        try:
            data = data.decode(encoding).encode()
        except UnicodeError as error:
            raise InputError(f"the file starts like {encoding.upper()} text but is damaged: {error}") from None
    return data.removeprefix(codecs.BOM_UTF8)


def decoded(data: bytes) -> str:
    """Text with LF line ends and plain spaces and minus signs. A legacy code page can only affect names."""
    try:
        text = data.decode()
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    if "\r" in text:
        text = re.sub(r"\r+\n|\r", "\n", text)
    if (nul := text.find("\0")) >= 0:
        line = text.count("\n", 0, nul) + 1
        raise InputError(f"line {line} holds a NUL byte: the file is damaged, or in a binary format that is not known")
    for lookalike, plain in _LOOKALIKES.items():
        text = text.replace(lookalike, plain)
    return text


def to_float(token: str) -> float:
    return float(token.replace("D", "e").replace("d", "e"))


def as_written(label: Any) -> str:
    """What survives a CSV file. Readers make numbers of an index but not of a header, and R respells a header."""
    unguarded = re.sub(r"^'(?=[=+@-])", "", str(label))  # as we write what looks like a formula
    return re.sub(r"^X?0*(?=\d)|^X(?=\.)", "", re.sub(r"\W", ".", unguarded))


def is_numbering(names: Sequence[str]) -> bool:
    first = int(len(names) > 0 and names[0] == "1")
    return all(name == str(k) for k, name in enumerate(names, first))


def is_id_name(name: str) -> bool:
    """Whether a column under it holds labels, even if they look like numbers."""
    return bool(re.fullmatch(r"(?i)#?i?id|label|name|animal|individual", name))


def is_default_header(names: Sequence[str]) -> bool:
    """R's, for columns that have no names."""
    return all(name == f"V{k}" for k, name in enumerate(names, 1))


def shown(token: str) -> str:
    return repr(token if len(token) < 40 else token[:37] + "...")
