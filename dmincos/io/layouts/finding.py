"""Which way to read a text that has no header to say so."""

from __future__ import annotations

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from dmincos.errors import InputError
from dmincos.io import id_tables, text
from dmincos.io.contents import Contents, Request
from dmincos.io.layouts import relationships, sequences, triplets
from dmincos.io.layouts.body import Body
from dmincos.io.tables import is_symmetric
from dmincos.io.text import Bytes

logger = logging.getLogger("dmincos")

_OR_DESIGN = ". If the file is a tall B, for BᵀB, pass --gram"


def read(data: Bytes, request: Request, named: relationships.Named | None) -> Contents:
    """Unless a layout, a square or labels are asked for, whatever can be read as a table is one."""
    contents = _unnamed(data, request, named)
    if request.header is not False and not contents.column_names and contents.first_number is None:
        id_tables.name_by_comment(contents, data)
    return contents


def _unnamed(data: Bytes, request: Request, named: relationships.Named | None) -> Contents:
    table = partial(_table, data, request)
    if named and named.kind == "grm" and not named.ids.exists() and triplets.shape_of(Body(data, request)):
        named, request = None, replace(request, wants_square=request.wants_square or request.wants_labels)  # ASReml's
    if request.layout == "table":
        return table()
    if named and (request.layout or request.wants_square or request.wants_labels):
        if not named.ids.exists() and (plain := _symmetric_table(table)):
            logger.warning("%s has no ID file %s, so it is read as a plain table", named.path, named.ids.name)
            return plain
        return relationships.read_text(named, Body(data, request))
    if request.layout == "triplets":
        return triplets.read(Body(data, request))
    if request.layout:
        return _sequence(data, request, request.layout)
    return _square(Body(data, request), table) if request.wants_square else _table_or_other(data, request, named)


def _table(data: Bytes, request: Request) -> Contents:
    return id_tables.read(text.decoded(data), request)


def _sequence(data: Bytes, request: Request, layout: str) -> Contents:
    try:
        return sequences.read(Body(data, request), [layout])
    except InputError:
        with suppress(InputError):
            if contents := sequences.of_table(_table(data, replace(request, wants_labels=True)), [layout]):
                return contents
        raise


def _symmetric_table(table: Callable[[], Contents]) -> Contents | None:
    with suppress(InputError):
        if is_symmetric((contents := table()).arrays["A"]()):
            return contents
    return None


def _other_layout(body: Body) -> tuple[str, Callable[[], Contents]] | None:
    """The one that the first and last lines suggest, with its name in a message."""
    with suppress(InputError):
        shape, counts = sequences.shape_of(body)
        if counts[:2] == [1, 2] or counts[:3] == [1, 1, 2]:
            return "a lower triangle", partial(sequences.read, body, ["lower"])
        if counts[:3] in ([1, 1, 1], [1, 1]) and not (shape.keys and triplets.shape_of(body)):
            return "one column", partial(sequences.read, body, ["flat", "lower"])
    lists_entries = triplets.shape_of(body) or (body.request.wants_square and triplets.has_freedoms(body))
    return ("triplets", partial(triplets.read, body, needs_diagonal=True)) if lists_entries else None


def _table_or_other(data: Bytes, request: Request, named: relationships.Named | None) -> Contents:
    try:
        contents = _table(data, request)
    except InputError:
        if named:
            return relationships.read_text(named, Body(data, request))
        with suppress(InputError):
            if not request.is_beside and (other := _other_layout(Body(data, request))) and other[0] != "one column":
                return other[1]()
        raise
    if named and named.ids.exists() and not is_symmetric(contents.arrays["A"]()):
        logger.warning("%s is read as a plain table. For its relationship matrix, pass with_labels=True", named.path)
    return contents


def _square(body: Body, table: Callable[[], Contents]) -> Contents:
    if not (other := _other_layout(body)):
        return _with_advice(table())
    plain, fault = None, None
    try:
        plain = table() if body.is_short else None
    except InputError as error:
        fault = error
    matrix = plain.arrays["A"]() if plain else np.empty((0, 1))
    is_square = matrix.shape[0] == matrix.shape[1]
    if plain and is_square and len(matrix) == body.request.size:
        return plain
    try:
        contents = other[1]()
    except InputError as error:
        if plain and is_square:
            return plain
        if fault and other[0] == "triplets" and len(body.head) <= 4:  # more likely a small table with a fault
            raise InputError(f"{fault}. Read as triplets: {error}") from None
        advice = _OR_DESIGN * (not fault and other[0] == "triplets" and "a graph's edges" in str(error))
        message = f"it is no square table, and as {other[0]}, {error}"
        raise InputError(message + advice) from None
    if plain and is_symmetric(matrix):
        n, layout = contents.arrays["A"]().shape[0], "triplets" if other[0] == "triplets" else "lower"
        raise InputError(
            f"it could be a table of {len(matrix)} × {len(matrix)} (--layout table), or {contents.reading} of order "
            f"{n} (--layout {layout}); say which"
        )
    return contents


def _with_advice(contents: Contents) -> Contents:
    rows, columns = (matrix := contents.arrays["A"]()).shape
    if rows == columns + 1 and not contents.column_names and is_symmetric(matrix[1:]):
        raise InputError(f"the table is {rows} × {columns}, and not square. If its first line holds IDs, pass --header")
    return sequences.of_table(contents, ["flat", "lower"]) or contents
