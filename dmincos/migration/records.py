"""Stand-ins for classes that have gone. They only record what a pickle gives them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from dmincos.pickles import Plain, restore


class Record:
    """Keeps an object's attributes, or a named tuple's `fields`."""

    fields: tuple[Any, ...]

    def __new__(cls, *fields: Any) -> Record:
        record = super().__new__(cls)
        record.fields = fields
        return record


def attributes(record: Any) -> Plain:
    return {name: value for name, value in vars(record).items() if name != "fields"}


def record(name: str) -> type:
    return type(name, (Record,), {})


def outermost(name: str, upgrade: Callable[[Plain], Plain]) -> type:
    """The stand-in for a public class. It becomes that class, from the plain form of version 3 that `upgrade` makes."""

    def set_state(self: Any, old: Plain) -> None:
        restored = restore(name, 3, upgrade(old))
        vars(self).update(vars(restored))
        self.__class__ = type(restored)

    return type(name, (), {"__setstate__": set_state})


def plain_options(old: Any) -> Plain:
    return attributes(old) | {"method": (old.method.name, dict(vars(old.method)))}


def plain_inverse(old: Plain) -> Plain:
    return old | {"history": attributes(old["history"])}
