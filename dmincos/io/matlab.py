"""MATLAB's .mat files, versions 5 to 7. SciPy's reader can crash on a damaged one. Version 7.3 is HDF5."""

from __future__ import annotations

import math
import struct
import zlib
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from dmincos.errors import InputError
from dmincos.io.contents import DEEPEST, Contents, Request, Variable, as_real, from_columns, refuse_complex

_MATRIX, _COMPRESSED = 14, 15
_NUMBER_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_STRUCT, _SPARSE, _SINGLE, _NUMERIC = 2, 5, 7, range(6, 16)
_COMPLEX, _LOGICAL = 0x800, 0x200


class _Version5:
    """A file is a sequence of tagged elements, and a variable is an element that holds such a sequence."""

    def __init__(self, order: str, request: Request) -> None:
        self.order, self.request, self.expanded = order, request, 0

    def elements(self, data: memoryview) -> Iterator[tuple[int, memoryview]]:
        while len(data):
            kind, size = struct.unpack_from(self.order + "II", data)
            if kind >> 16:  # up to four bytes share the tag's eight
                yield kind & 0xFFFF, data[4 : 4 + min(kind >> 16, 4)]
                data = data[8:]
                continue
            if 8 + size > len(data):
                raise InputError("the .mat file is truncated")
            if kind == _COMPRESSED:
                yield next(self.elements(self._inflated(data[8 : 8 + size])))
            else:
                yield kind, data[8 : 8 + size]
            data = data[8 + size + (0 if kind == _COMPRESSED else -size % 8) :]

    def _inflated(self, packed: memoryview) -> memoryview:
        _, size = struct.unpack(self.order + "II", zlib.decompressobj().decompress(packed, 8))
        self.expanded += size
        self.request.allow(self.expanded, "the compressed variables")
        return memoryview(zlib.decompressobj().decompress(packed, size + 16))

    def _numbers(self, element: tuple[int, memoryview]) -> np.ndarray:
        return np.frombuffer(element[1], self.order + _NUMBER_TYPES[element[0]])

    def variables(self, body: memoryview, name: str = "") -> Iterator[Variable]:
        parts = self.elements(body)
        flags = int(self._numbers(next(parts))[0]) if len(body) else 0
        kind = flags & 0xFF
        if kind not in (_STRUCT, _SPARSE, *_NUMERIC):
            return
        shape = tuple(map(int, self._numbers(next(parts))))
        name = bytes(next(parts)[1]).decode("latin-1") or name
        if min(shape) < 0 or not name:
            return
        if kind != _STRUCT:
            load = partial(refuse_complex, name) if flags & _COMPLEX else partial(self._load, flags, shape, list(parts))
            yield name, shape, load
        elif math.prod(shape) == 1 and name.count(".") < DEEPEST:
            length, names = int(self._numbers(next(parts))[0]), bytes(next(parts)[1])
            for start, (_, field) in zip(range(0, len(names), max(length, 1)), parts):
                field_name = names[start : start + length].split(b"\0")[0].decode("latin-1")
                yield from self.variables(field, f"{name}.{field_name}")

    def _load(self, flags: int, shape: tuple[int, ...], parts: list[tuple[int, memoryview]]) -> Any:
        if flags & 0xFF != _SPARSE:
            values = as_real(self._numbers(parts[0]), self.request)  # MATLAB stores small whole numbers as bytes
            return values.astype("f4" if flags & 0xFF == _SINGLE else "f8", copy=False).reshape(shape, order="F")
        self.request.allow_shape(shape)
        rows, pointers = self._numbers(parts[0]), self._numbers(parts[1])
        self.request.allow(12 * len(rows), "the sparse variable")
        # MATLAB labels the bytes of a logical sparse matrix as doubles.
        values = np.ones(len(rows)) if flags & _LOGICAL else as_real(self._numbers(parts[2]), self.request)
        return from_columns(values, rows, pointers, (shape[0], shape[1])).tocsr()


def looks_like(data: bytes) -> bool:
    return data[124:128] in (b"\0\1IM", b"\1\0MI")


def read(data: bytes, request: Request) -> Contents:
    file = _Version5("<" if data[126:128] == b"IM" else ">", request)
    elements = file.elements(memoryview(data)[128:])
    return Contents.of_variables([each for kind, body in elements if kind == _MATRIX for each in file.variables(body)])
