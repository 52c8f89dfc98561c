"""Text as people save it, brought to one encoding and one kind of line ending."""

from __future__ import annotations

import codecs
import logging
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from dmincos.errors import InputError

logger = logging.getLogger("dmincos")

Bytes = bytes | memoryview

_LINE = re.compile(rb".*\n|.+")
NUMBER = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdD][+-]?[0-9]+)?"

# What a text may be in, unless the caller says. Other code pages cannot be told from the last of these.
_LIKELY_ENCODINGS = "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"
_LOOKALIKES = {"\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2212": "-", "\u200b": "", "\ufeff": "", "\x1a": ""}
_LOOKALIKES |= {chr(ord(plain) + 0xFEE0): plain for plain in "0123456789.+-"}  # full-width forms


class Ids(list[str]):
    """A header that is known to name its columns, even if it reads 1, 2, 3 …"""


def as_utf8(raw: Bytes, encoding: str | None) -> Bytes:
    """Tidy text in UTF-8. Plain ASCII is not copied, and keeps any CR LF."""
    is_ascii = np.frombuffer(raw, np.int8).min(initial=1) > 0
    if not encoding and is_ascii and not re.search(rb"\r[^\n]|\x1a", raw[: 2**16]):
        return raw
    data = bytes(raw)
    if not (known := encoding or "ascii" * bool(is_ascii)):
        import chardet  # which takes a moment

        known = chardet.detect(data, max_bytes=len(data), include_encodings=_LIKELY_ENCODINGS)["encoding"] or "utf-8"
        if codecs.lookup(known).name == "cp1252":
            logger.warning("the text is read as Windows-1252. If its names come out wrong, pass --encoding (encoding=)")
    try:  # where the encoding is only a guess, bytes that it lacks are spelt out, so that no two names become one
        content = data.decode(known, "strict" if encoding else "backslashreplace")
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(known, "ignore").count("\n") + 1
        raise InputError(f"line {line} is not valid {encoding}; pass the file's own encoding, or none") from None
    return _tidied(content).encode()


def lines_of(data: Bytes, start: int = 0) -> Iterator[bytes]:
    return (match[0] for match in _LINE.finditer(data, start))


def line_at(data: Bytes, offset: int) -> int:
    return bytes(data[:offset]).count(b"\n") + 1


def decoded(data: Bytes) -> str:
    """UTF-8, which may have been cut anywhere, as tidy text."""
    return _tidied(str(data, "utf-8", "ignore"))


def _tidied(text: str) -> str:
    """The text with LF line ends and plain spaces and minus signs, and without a byte-order mark."""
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
