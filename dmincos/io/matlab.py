"""MATLAB's .mat files, versions 5 to 7.3. SciPy's reader refuses 7.3 and can crash on a damaged file."""

from __future__ import annotations

import io
import math
import struct
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from dmincos.errors import InputError
from dmincos.io.contents import Contents, Request, as_real, from_columns

HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"

_MATRIX, _COMPRESSED = 14, 15
_NUMBER_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_STRUCT, _SPARSE, _SINGLE, _NUMERIC = 2, 5, 7, range(6, 16)
_COMPLEX, _LOGICAL = 0x800, 0x200
_NUMERIC_NAMES = {"double", "single", "logical"} | {f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)}
_DEEPEST = 4

Variable = tuple[str, tuple[int, ...], Callable[[], Any]]


def _complex(name: str) -> None:
    raise InputError(f"the variable {name!r} is complex; only real matrices are supported")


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
            load = partial(_complex, name) if flags & _COMPLEX else partial(self._load, flags, shape, list(parts))
            yield name, shape, load
        elif math.prod(shape) == 1 and name.count(".") < _DEEPEST:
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


def _dataset(group: Any, key: str, name: str, request: Request) -> np.ndarray:
    import h5py

    dataset = group[key] if isinstance(group.get(key, getlink=True), h5py.HardLink) else None
    if not isinstance(dataset, h5py.Dataset) or dataset.external or dataset.is_virtual:
        raise InputError(f"the variable {name!r} is damaged, or refers to another file")
    if dataset.dtype.names or dataset.dtype.kind == "c":
        _complex(name)
    if dataset.dtype.kind not in "biuf":
        raise InputError(f"the variable {name!r} does not hold numbers")
    request.allow(8 * max(math.prod(dataset.shape), math.prod(dataset.chunks or ())), f"the variable {name!r}")
    return np.asarray(dataset[()])


def _hdf5_dense(group: Any, key: str, name: str, request: Request) -> np.ndarray:
    return as_real(_dataset(group, key, name, request), request).T


def _hdf5_sparse(group: Any, shape: tuple[int, int], name: str, request: Request) -> Any:
    request.allow_shape(shape)
    parts = (
        _dataset(group, key, name, request).ravel() if key in group else np.zeros(0) for key in ("data", "ir", "jc")
    )
    return from_columns(as_real(next(parts), request), next(parts), next(parts), shape).tocsr()


def _hdf5_variables(group: Any, prefix: str, request: Request) -> Iterator[Variable]:
    import h5py

    for key in group:
        if not isinstance(group.get(key, getlink=True), h5py.HardLink):  # never follow a link out of the file
            continue
        node, name = group[key], prefix + key
        kind = node.attrs.get("MATLAB_class", b"")
        kind = kind.decode("latin-1") if isinstance(kind, bytes) else str(kind)
        if "MATLAB_sparse" in node.attrs:
            shape = int(node.attrs["MATLAB_sparse"]), len(_dataset(node, "jc", name, request)) - 1
            yield name, shape, partial(_hdf5_sparse, node, shape, name, request)
        elif isinstance(node, h5py.Group):
            if kind == "struct" and name.count(".") < _DEEPEST:
                yield from _hdf5_variables(node, name + ".", request)
        elif kind in _NUMERIC_NAMES and "MATLAB_empty" not in node.attrs:
            yield name, node.shape[::-1], partial(_hdf5_dense, group, key, name, request)


def looks_like(data: bytes) -> bool:
    return data[124:128] in (b"\0\1IM", b"\1\0MI") or HDF5_MAGIC in (data[:8], data[512:520])


def read(data: bytes, request: Request) -> Contents:
    if HDF5_MAGIC in (data[:8], data[512:520]):
        import h5py

        found = list(_hdf5_variables(h5py.File(io.BytesIO(data), "r"), "", request))
    else:
        file = _Version5("<" if data[126:128] == b"IM" else ">", request)
        elements = file.elements(memoryview(data)[128:])
        found = [variable for kind, body in elements if kind == _MATRIX for variable in file.variables(body)]
    arrays = {name: load for name, _, load in found}
    if "Problem.A" in arrays:
        return Contents(arrays, "Problem.A", "Problem.b" if "Problem.b" in arrays else None)
    matrices = [name for name, shape, _ in found if len(shape) == 2 and min(shape) > 1]
    return Contents(arrays, matrices[0] if len(matrices) == 1 else None)
