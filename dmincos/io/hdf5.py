"""HDF5: MATLAB's version 7.3, or plain datasets, sparse groups and pandas's frames."""

from __future__ import annotations

import io
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from dmincos.errors import InputError
from dmincos.io.contents import DEEPEST, Contents, Request, Variable, as_real, from_columns, refuse_complex
from dmincos.io.text import Ids

_MAGIC = b"\x89HDF\r\n\x1a\n"
_NUMERIC_NAMES = {"double", "single", "logical"} | {f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)}


def looks_like(data: bytes) -> bool:
    return _MAGIC in (data[:8], data[512:520])


def _dataset(group: Any, key: str, name: str, request: Request, kinds: str = "biuf") -> np.ndarray:
    import h5py

    dataset = group[key] if isinstance(group.get(key, getlink=True), h5py.HardLink) else None
    if not isinstance(dataset, h5py.Dataset) or dataset.external or dataset.is_virtual:
        raise InputError(f"the variable {name!r} is damaged, or refers to another file")
    if dataset.dtype.names or dataset.dtype.kind == "c":
        refuse_complex(name)
    if dataset.dtype.kind not in kinds:
        raise InputError(f"the variable {name!r} does not hold numbers")
    request.allow(8 * max(math.prod(dataset.shape), math.prod(dataset.chunks or ())), f"the variable {name!r}")
    filters = dataset.id.get_create_plist()
    for number, *_, title in map(filters.get_filter, range(filters.get_nfilters())):
        if not h5py.h5z.filter_avail(number):
            raise InputError(f"{name!r} is compressed with {title.decode() or number}; save it with gzip or none")
    return np.asarray(dataset[()])


def _dense(group: Any, key: str, name: str, request: Request, *, is_by_columns: bool) -> np.ndarray:
    values = as_real(_dataset(group, key, name, request), request)
    return values.T if is_by_columns else values


def _sparse(group: Any, keys: str, shape: tuple[int, ...], name: str, request: Request, *, is_by_columns: bool) -> Any:
    request.allow_shape(shape)
    values, *places = (
        _dataset(group, key, name, request).ravel() if key in group else np.zeros(0) for key in keys.split()
    )
    matrix = from_columns(
        as_real(values, request), places[0], places[1], (shape[not is_by_columns], shape[is_by_columns])
    )
    return (matrix if is_by_columns else matrix.T).tocsr()


def _attribute(node: Any, *names: str) -> str:
    value = next((node.attrs[name] for name in names if name in node.attrs), "")
    return value.decode("latin-1") if isinstance(value, bytes) else str(value)


def _pandas_axis(group: Any, key: str, request: Request) -> list[Any]:
    """An index of a frame or a series. The levels of a MultiIndex are joined by colons."""
    if key not in group:
        levels = range(int(group.attrs[f"{key}_nlevels"]))
        parts = [[_pandas_axis(group, f"{key}_{part}{k}", request) for part in ("level", "label")] for k in levels]
        return list(map(":".join, zip(*([str(names[code]) for code in codes] for names, codes in parts))))
    values = _dataset(group, key, key, request, "Siuf").tolist()
    return [each.decode(_attribute(group, "encoding")) if isinstance(each, bytes) else each for each in values]


def _pandas_table(group: Any, name: str, request: Request) -> np.ndarray:
    """A series, or a frame, which pandas stores as a block of columns for each type."""
    if "table" in group:
        raise InputError(f"{name!r} is in pandas's table format; save it with format='fixed', or as Parquet")
    if "values" in group:
        return _dense(group, "values", name, request, is_by_columns=False)
    columns: dict[Any, np.ndarray] = {}
    for k in range(int(group.attrs["nblocks"])):
        names = _pandas_axis(group, f"block{k}_items", request)
        columns |= zip(names, _dense(group, f"block{k}_values", f"{name}: {names[0]}", request, is_by_columns=True))
    return np.column_stack([columns[each] for each in _pandas_axis(group, "axis0", request)])


def _variables(group: Any, prefix: str, request: Request, *, is_matlab: bool) -> Iterator[Variable]:
    import h5py

    for key in group:
        if not isinstance(group.get(key, getlink=True), h5py.HardLink):  # never follow a link out of the file
            continue
        node, name = group[key], prefix + key
        kind = _attribute(node, "MATLAB_class", "encoding-type", "h5sparse_format")
        if "MATLAB_sparse" in node.attrs:
            shape: tuple[int, ...] = int(node.attrs["MATLAB_sparse"]), len(_dataset(node, "jc", name, request)) - 1
            yield name, shape, partial(_sparse, node, "data ir jc", shape, name, request, is_by_columns=True)
        elif kind[:3] in ("csr", "csc"):  # as AnnData and h5sparse write them
            shape = tuple(map(int, node.attrs["shape" if "shape" in node.attrs else "h5sparse_shape"]))
            is_csc = "csc" in kind
            yield name, shape, partial(_sparse, node, "data indices indptr", shape, name, request, is_by_columns=is_csc)
        elif "pandas_type" in node.attrs:
            yield name, (2,) * int(node.attrs.get("ndim", 1)), partial(_pandas_table, node, name, request)
        elif isinstance(node, h5py.Group):
            if (kind == "struct" or not is_matlab) and name.count("." if is_matlab else "/") < DEEPEST:
                yield from _variables(node, name + ("." if is_matlab else "/"), request, is_matlab=is_matlab)
        elif kind in _NUMERIC_NAMES and "MATLAB_empty" not in node.attrs:
            yield name, node.shape[::-1], partial(_dense, group, key, name, request, is_by_columns=True)
        elif not is_matlab and node.dtype.kind in "biufc" and node.shape:
            yield name, node.shape, partial(_dense, group, key, name, request, is_by_columns=False)


def read(data: bytes, request: Request) -> Contents:
    import h5py

    file = h5py.File(io.BytesIO(data), "r")
    is_matlab = any(
        "MATLAB_class" in file[key].attrs for key in file if isinstance(file.get(key, getlink=True), h5py.HardLink)
    )
    contents = Contents.of_variables(list(_variables(file, "", request, is_matlab=is_matlab)))

    def label(name: str, load: Callable[[], np.ndarray]) -> np.ndarray:
        values, is_frame = load(), "values" not in file[name]
        rows = _pandas_axis(file[name], "axis1" if is_frame else "index", request)
        contents.row_labels = rows if rows == list(range(len(rows))) else list(map(str, rows))
        names = list(map(str, _pandas_axis(file[name], "axis0", request))) if is_frame else []
        contents.column_names = Ids(names) if set(names) == set(contents.row_labels) else names
        return values

    for name, load in contents.arrays.items():
        if not is_matlab and "pandas_type" in file[name].attrs:  # the labels are those of the table that is loaded
            contents.arrays[name] = partial(label, name, load)
    return contents
