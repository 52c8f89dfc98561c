"""Text as people save it, brought to one encoding and one kind of line ending."""

from __future__ import annotations

import codecs
import logging
import re
from collections.abc import Sequence
from typing import Any

from dmincos.errors import InputError

logger = logging.getLogger("dmincos")

NUMBER = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdD][+-]?[0-9]+)?"

# What a text may be in, unless the caller says. Other code pages cannot be told from the last of these.
_LIKELY_ENCODINGS = "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"
_LOOKALIKES = {"\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2212": "-", "\u200b": "", "\ufeff": "", "\x1a": ""}
_LOOKALIKES |= {chr(ord(plain) + 0xFEE0): plain for plain in "0123456789.+-"}  # full-width forms


class Ids(list[str]):
    """A header that is known to name its columns, even if it reads 1, 2, 3 …"""


def as_utf8(data: bytes, encoding: str | None) -> bytes:
    """The text without a byte-order mark. Plain ASCII passes through uncopied."""
    if not encoding and data.isascii() and b"\0" not in data:
        return data
    if not (known := encoding):
        import chardet  # which takes a moment

        known = chardet.detect(data, max_bytes=len(data), include_encodings=_LIKELY_ENCODINGS)["encoding"] or "utf-8"
        if codecs.lookup(known).name == "cp1252":
            logger.warning("the text is read as Windows-1252. If its names come out wrong, pass --encoding (encoding=)")
    try:  # where the encoding is only a guess, bytes that it lacks are spelt out, so that no two names become one
        return data.decode(known, "strict" if encoding else "backslashreplace").removeprefix("\ufeff").encode()
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(known, "ignore").count("\n") + 1
        raise InputError(f"line {line} is not valid {encoding}; pass the file's own encoding, or none") from None


def tidied(data: bytes) -> bytes:
    """The bytes of `decoded`, ending in a newline. A large clean file passes through uncopied, with any CR LF."""
    if not data.isascii() or b"\0" in data or b"\x1a" in data or re.search(rb"\r[^\n]", data[: 2**16]):
        data = decoded(data).encode()
    return data if data.endswith(b"\n") else data + b"\n"


def decoded(data: bytes) -> str:
    """UTF-8, which may have been cut anywhere, as text with LF line ends and plain spaces and minus signs."""
    text = data.decode(errors="ignore")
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
