"""NumPy's .npy and .npz, and SciPy's sparse .npz. Nothing is ever unpickled."""

from __future__ import annotations

import io
import math
import zipfile
from functools import partial
from typing import IO, Any

import numpy as np
import scipy.sparse as sp

from dmincos.errors import InputError
from dmincos.io.contents import Contents, Request, as_real, from_columns

NPY_MAGIC = b"\x93NUMPY"


def load_npy(file: IO[bytes], size: int) -> np.ndarray:
    """The array in a stream of `size` bytes, after checking that its header asks for no more than that."""
    version = np.lib.format.read_magic(file)
    read_header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        raise InputError("the array holds pickled Python objects, which are never loaded; save plain numbers")
    if min(shape, default=0) < 0 or math.prod(shape) * dtype.itemsize > size - file.tell():
        raise InputError(f"the header promises an array of shape {shape}, but the file is truncated")
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def _member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    with archive.open(member) as file:
        return load_npy(file, member.file_size)


def _sparse(parts: dict[str, np.ndarray], request: Request) -> sp.csr_array:
    layout, shape = parts["format"].astype(str).item(), tuple(map(int, parts["shape"]))
    if parts["data"].dtype.kind == "c":
        raise InputError("the matrix is complex; only real matrices are supported")
    if len(shape) != 2:
        raise InputError(f"the sparse array has shape {shape}, so it is not a matrix")
    request.allow_shape(shape)
    values = as_real(parts["data"], request)
    if layout == "csc":
        return from_columns(values, parts["indices"], parts["indptr"], shape).tocsr()
    if layout == "csr":
        return from_columns(values, parts["indices"], parts["indptr"], shape[::-1]).T.tocsr()
    matrix: Any
    if layout == "coo":
        matrix = sp.coo_array(
            (values, tuple(parts["coords"]) if "coords" in parts else (parts["row"], parts["col"])), shape=shape
        )
    elif layout == "dia":
        matrix = sp.dia_array((values, parts["offsets"]), shape=shape)
    elif layout == "bsr":
        matrix = sp.bsr_array((values, parts["indices"], parts["indptr"]), shape=shape)
        matrix.check_format(full_check=True)
    else:
        raise InputError(f"the sparse format {layout!r} is not known")
    return matrix.tocsr()


def read_npz(data: bytes, request: Request) -> Contents:
    archive = zipfile.ZipFile(io.BytesIO(data))
    members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
    if not members:
        raise InputError("this zip archive holds no NumPy arrays. Unpack it, or save a spreadsheet as CSV")
    request.allow(sum(member.file_size for member in members), "the archive's contents")
    arrays: dict[str, Any] = {member.filename[:-4]: partial(_member, archive, member) for member in members}
    if {"format", "shape", "data"} <= arrays.keys():
        return Contents.of(_sparse({name: load() for name, load in arrays.items()}, request))
    return Contents(arrays)
