"""Open any supported file. The content decides the format, but for relationship matrices, which go by name."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import os
import re
import tarfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from dmincos.errors import InputError, OutOfMemory, require_integer
from dmincos.files import expanded
from dmincos.io import columnar, harwell_boeing, hdf5, matlab, matrix_market, numpy_files, text, zarr_input
from dmincos.io.contents import Contents, Request, as_real
from dmincos.io.layouts import finding, relationships, triplets
from dmincos.io.layouts.body import Body
from dmincos.io.records import Records
from dmincos.io.stores.result import partial_folder
from dmincos.io.text import Bytes
from dmincos.memory_limits import is_short_of_addresses
from dmincos.operators.validation import require_real

_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_ZSTANDARD = b"\x28\xb5\x2f\xfd"
_LEAST_LIMIT, _EXPANSION = 256_000_000, 100
_START = 2**16  # bytes, by which a text's format is judged
_PICK_BESIDE = "save one by itself, or pick a right-hand side with --rhs-variable"
_MATRIX_SUFFIX = re.compile(r"\.(mtx|mm|rb|hb|[rip][suzr]a|mat|npy|npz|csv|tsv)(\.(gz|bz2|xz))?$", re.IGNORECASE)


@contextmanager
def explained(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except MemoryError:
        raise OutOfMemory(f"{path} does not fit in the memory that is available") from None
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except Exception as error:  # decompressors, NumPy and HDF5 signal damage with exceptions of every kind
        if is_short_of_addresses():  # and so do threads that cannot start, and libraries that cannot load
            raise OutOfMemory(f"{path} cannot be read within the process's limit on memory ({error})") from None
        raise InputError(f"{path} is damaged or truncated ({type(error).__name__}: {error})") from error


def read_records(path: Path, anchor: str, max_bytes: int | None, **hints: Any) -> Records:
    data: Bytes = path.read_bytes()
    data = _uncompressed(data, request := Request(max_bytes or max(_LEAST_LIMIT, _EXPANSION * len(data)), **hints))
    if bytes(data[:8]).startswith(columnar.MAGIC):
        content = columnar.as_text(columnar.table_of(data, request)).decode()
        return Records(content, anchor, replace(request, decimal="."))
    return Records(text.decoded(text.as_utf8(data, request.encoding)), anchor, request)


class MatrixFile:
    def __init__(self, path: Any, max_bytes: int | None = None, **hints: Any) -> None:
        if not isinstance(path, (str, os.PathLike)):
            raise InputError(f"expected the path of a file, not {type(path).__name__}")
        if max_bytes is not None:
            require_integer("max_bytes", max_bytes, 1)
        Request(1, **hints)  # checks them, before the file is blamed for anything
        self.path = expanded(path)
        self._limit = max_bytes
        self._is_beside = hints.get("is_beside", False)
        with explained(self.path):
            self.contents = self._open(max_bytes, hints)
            if hints.get("layout") not in (None, "table") and not self.contents.reading:
                raise InputError("a layout is for plain text, and this file's format has its own; leave it out")

    def _open(self, max_bytes: int | None, hints: dict[str, Any]) -> Contents:
        if self.path.is_dir():
            return zarr_input.read(self.path.resolve(), max_bytes, _LEAST_LIMIT)
        if not self.path.exists() and partial_folder(self.path).exists():
            raise InputError("the run that writes it is unfinished; repeat its command to resume")
        head, size = b"", self.path.stat().st_size
        request = Request(max_bytes or max(_LEAST_LIMIT, _EXPANSION * size), **hints)
        if self.path.is_file():  # a pipe can be read only once
            with self.path.open("rb") as file:
                head = file.peek(64)
                if head.startswith(numpy_files.NPY_MAGIC):  # it can be large, and is best not held twice
                    return Contents.of(numpy_files.load_npy(file, size))
        if (named := relationships.Named.of(self.path)) and not named.is_matrix:
            if request.wants_square or named.kind == "grm.n.bin":
                raise named.refusal()
            named = None
        if named and named.is_binary:
            return relationships.read_binary(named, request, bool(max_bytes), partial(_uncompressed, request=request))
        # NumPy asks for huge pages, which fill several times sooner. But the readers of binary files would copy them.
        data = np.fromfile(self.path, np.uint8).data if head and b"\0" not in head else self.path.read_bytes()
        request = Request(max_bytes or max(_LEAST_LIMIT, _EXPANSION * len(data)), **hints)
        self._limit = request.max_bytes
        return _parse(data, self.path.name, request, named)

    def array(self, variable: str | None = None) -> Any:
        with explained(self.path):
            array = self.contents.arrays[self._choose(variable)]()
            require_real("the matrix", array.dtype)
            if array.ndim not in (1, 2):
                raise InputError(f"the array has shape {array.shape}, so it is not a matrix")
            if not isinstance(array, np.ndarray) or array.dtype.kind == "f":
                return array
            return as_real(array, Request(self._limit or 8 * array.size))

    def _choose(self, variable: str | None) -> str:
        contents = self.contents
        names = ", ".join(list(contents.arrays)[:20])
        if not contents.arrays:
            raise InputError("the file holds no numeric matrix")
        if variable is None:
            if not contents.main and len(contents.arrays) > 1:
                advice = _PICK_BESIDE if self._is_beside else "pick one with --variable (variable=)"
                raise InputError(f"the file holds several variables ({names}); {advice}")
            return contents.main or next(iter(contents.arrays))
        for name in (
            variable,
            str(variable).strip("/"),
            f"Problem.{variable}",
            contents.rhs if variable == "rhs" else None,
        ):
            if name in contents.arrays:
                return str(name)
        wanted = "right-hand side" if variable == "rhs" else f"numeric variable {variable!r}"
        raise InputError(f"the file has no {wanted}; it holds {names}")


def _inflated(data: Bytes, opener: Any, request: Request) -> bytes:
    pieces, size = [], 0
    with opener(io.BytesIO(data)) as stream:
        while piece := stream.read(2**24):
            pieces.append(piece)
            size += len(piece)
            request.allow(np.inf if size > request.max_bytes else size, "the expanded file")
    return b"".join(pieces)


def _uncompressed(data: Bytes, request: Request) -> Bytes:
    opener = next((opener for magic, opener in _COMPRESSIONS.items() if data[: len(magic)] == magic), None)
    return _inflated(data, opener, request) if opener else data


def _parse(
    data: Bytes, name: str, request: Request, named: relationships.Named | None = None, in_archive: bool = False
) -> Contents:
    if data[:4] == _ZSTANDARD:
        raise InputError("the file is compressed with Zstandard; unpack it first, with `zstd -d`")
    data = _uncompressed(data, request)
    head = bytes(data[:1024])
    if head[257:262] == b"ustar" and not in_archive:
        return _tar(data, request)
    if head.startswith(numpy_files.NPY_MAGIC):
        return Contents.of(numpy_files.load_npy(io.BytesIO(data), len(data)))
    if head.startswith(b"PK\x03\x04"):
        return numpy_files.read_npz(bytes(data), request)
    for reader in hdf5, matlab:
        if reader.looks_like(head):
            return reader.read(bytes(data), request)
    if head.startswith(columnar.MAGIC):
        contents = columnar.read(table := columnar.table_of(data, request), request)
        return contents or finding.read(columnar.as_text(table), replace(request, decimal=None), None)
    return _parse_text(text.as_utf8(data, request.encoding), name, request, named)


def _parse_text(data: Bytes, name: str, request: Request, named: relationships.Named | None) -> Contents:
    if matrix_market.BANNER.match(data):
        return matrix_market.read(data, request)
    content = text.decoded(data[:_START] if re.search(rb"\S", data[:_START]) else data)
    if harwell_boeing.looks_like(content):
        return harwell_boeing.read(text.decoded(data), request)
    # Without this, entries that have lost their header would pass for a table of three columns.
    suffix = match[1].lower() if (match := _MATRIX_SUFFIX.search(name)) else "csv"
    if request.layout:
        return finding.read(data, request, named)
    if suffix == "mtx" and content.strip() and triplets.has_freedoms(body := Body(data, request)):
        return triplets.read_freedoms(body)
    if content.strip() and (
        suffix in ("mtx", "mm") or re.search(r"(?i)\bcoordinate\s+\w+\s+(general|symm)", content[:4000])
    ):
        raise InputError(
            "line 1 must be a header such as '%%MatrixMarket matrix coordinate real general'; "
            "for bare entries, pass --layout triplets (layout=)"
        )
    if content.strip() and suffix not in ("csv", "tsv"):
        raise InputError(f"this is not a valid .{suffix} file: its header is missing, damaged or truncated")
    return finding.read(data, request, named)


def _tar(data: Bytes, request: Request) -> Contents:
    """Members are read in memory. SuiteSparse's hold NAME/NAME.mtx and perhaps NAME/NAME_b.mtx."""
    archive = tarfile.open(fileobj=io.BytesIO(data), mode="r:")  # noqa: SIM115  # the loaders keep it

    def load(member: tarfile.TarInfo, rhs: bool = False) -> Any:
        request.allow(member.size, member.name)
        contents = _parse(archive.extractfile(member).read(), member.name, request, in_archive=True)  # type: ignore[union-attr]
        if not (name := contents.rhs if rhs else contents.main):
            raise InputError(f"{member.name} has no {'right-hand side' if rhs else 'single matrix'}")
        return contents.arrays[name]()

    members = {}
    for member in archive:
        name = PurePosixPath(member.name).name
        if member.isfile() and _MATRIX_SUFFIX.search(name) and not name.startswith("."):
            members[_MATRIX_SUFFIX.sub("", name)] = member
    contents = Contents({name: partial(load, member) for name, member in members.items()})
    mains = [name for name in members if all(other == name or other.startswith(name + "_") for other in members)]
    if mains:
        contents.main, contents.rhs = mains[0], mains[0] + "_b"
        contents.arrays.setdefault(contents.rhs, partial(load, members[mains[0]], rhs=True))
    return contents
