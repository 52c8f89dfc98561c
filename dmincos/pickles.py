"""Pickles that later releases can load: plain values under a format version.

Stored pickles name `restore`, so neither it nor this module may move.
"""

from __future__ import annotations

import importlib
from typing import Any, Self

from dmincos.errors import InputError

FORMAT_VERSION = 3

State = dict[str, Any]


def restore(kind: str, version: int, state: State) -> Any:
    """`kind` is the public name of the class."""
    if version > FORMAT_VERSION:
        raise InputError(
            f"this {kind} was pickled with format version {version}, which this dmincos cannot read; upgrade dmincos"
        )
    return getattr(importlib.import_module("dmincos"), kind)._from_state(state)


class Stamped:
    """A public class whose state holds arrays, numbers, text, lists and dicts, and none of our classes."""

    def _state(self) -> State:
        return dict(vars(self))

    @classmethod
    def _from_state(cls, state: State) -> Self:
        restored = object.__new__(cls)
        vars(restored).update(state)
        return restored

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, (type(self).__name__, FORMAT_VERSION, self._state())
