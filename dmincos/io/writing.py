"""Results as single files. Each appears only when complete, and replaces another only on request."""

from __future__ import annotations

import csv
import io
import os
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from dmincos.errors import InputError
from dmincos.files import local_path, replacing


def output_path(path: Any, suffixes: Sequence[str], overwrite: bool) -> Path:
    """Check a destination before the work that leads to it."""
    resolved = local_path(path, "the output")
    if resolved.suffix.lower() not in suffixes:
        raise InputError(f"cannot tell how to write {path}: its name must end in {' or '.join(suffixes)}")
    if resolved.is_dir():
        raise InputError(f"{path} is a folder; choose another path")
    if resolved.exists() and not overwrite:
        raise InputError(f"{path} already exists; pass --overwrite to replace it")
    if not os.access(resolved.parent, os.W_OK):
        raise InputError(f"cannot write {path}: the folder {resolved.parent} is not writable")
    return resolved


def write_npy(path: Path, array: Any) -> None:
    """A NumPy array, or a dask matrix one block of columns at a time."""
    with replacing(path) as file:
        if isinstance(array, np.ndarray):
            np.save(file, array)
            return
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": True, "shape": array.shape})
        for j in range(array.numblocks[1]):
            file.write(np.ascontiguousarray(array.blocks[:, j].compute().T, "<f8").data)


def _write_matrix_market(file: IO[bytes], matrix: Any) -> None:
    import scipy.io

    stored = matrix.copy()
    stored.data[:] = 1  # a stored zero is an entry too
    is_symmetric = not (matrix != matrix.T).nnz and not (stored != stored.T).nnz
    scipy.io.mmwrite(file, matrix, symmetry="symmetric" if is_symmetric else "general")


def matrix_market_text(matrix: Any) -> str:
    _write_matrix_market(file := io.BytesIO(), matrix)
    return file.getvalue().decode()


def write_sparse(path: Path, matrix: Any) -> None:
    """A square matrix, as .npz or .mtx."""
    import scipy.sparse

    with replacing(path) as file:
        if path.suffix.lower() == ".npz":
            scipy.sparse.save_npz(file, matrix, compressed=False)
        else:
            _write_matrix_market(file, matrix)


def _as_text(name: str) -> str:
    """A spreadsheet would run a name that starts like a formula."""
    return "'" + name if name.lstrip().startswith(("=", "+", "-", "@")) or name.startswith(("\t", "\r")) else name


def table_text(names: Sequence[str], columns: dict[str, np.ndarray]) -> str:
    """CSV with one row for each unknown, named or else numbered from 1."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["name", *columns])
    rows = zip(*(column.tolist() for column in columns.values()))
    writer.writerows([_as_text(names[k]) if names else k + 1, *row] for k, row in enumerate(rows))
    return text.getvalue()


def write_text(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())
