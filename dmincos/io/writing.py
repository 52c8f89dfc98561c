"""Results as single files. Each appears only when complete, and replaces another only on request."""

from __future__ import annotations

import codecs
import csv
import io
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from dmincos.errors import InputError, printable
from dmincos.files import local_path, replacing
from dmincos.steps import column_spans

_BAND = 2**24  # numbers


def _labels_beside(path: Path) -> Path:
    return path.with_name(path.name + ".labels.csv")


def output_path(path: Any, suffixes: Sequence[str], overwrite: bool) -> Path:
    """Check a destination before the work that leads to it."""
    resolved = local_path(path, "the output")
    if resolved.suffix.lower() not in suffixes:
        raise InputError(f"cannot tell how to write {path}: its name must end in {' or '.join(suffixes)}")
    if resolved.is_dir():
        raise InputError(f"{path} is a folder; choose another path")
    beside = _labels_beside(resolved)
    if resolved.suffix.lower() in (".npy", ".npz", ".mtx") and beside.exists() and not (overwrite or resolved.exists()):
        raise InputError(f"{beside} already exists, and belongs with {path}; pass --overwrite to replace it")
    if resolved.exists() and not overwrite:
        raise InputError(f"{path} already exists; pass --overwrite to replace it")
    if not os.access(resolved.parent, os.W_OK):
        raise InputError(f"cannot write {path}: the folder {resolved.parent} is not writable")
    return resolved


def write_npy(path: Path, array: Any, names: Sequence[str]) -> None:
    """A NumPy array, or a dask matrix one block of columns at a time."""
    with replacing(path) as file:
        if isinstance(array, np.ndarray):
            np.save(file, array)
        else:
            np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": True, "shape": array.shape})
            for j in range(array.numblocks[1]):
                file.write(np.ascontiguousarray(array.blocks[:, j].compute().T, "<f8").data)
    write_labels(path, names)


def _write_matrix_market(file: IO[bytes], matrix: Any, names: Sequence[str]) -> None:
    """The labels are comments, which other readers pass over."""
    import scipy.io

    stored = matrix.copy()
    stored.data[:] = 1  # a stored zero is an entry too
    is_symmetric = not (matrix != matrix.T).nnz and not (stored != stored.T).nnz
    comment = "\n".join(f" {k} {printable(name)}" for k, name in enumerate(names, 1))
    scipy.io.mmwrite(file, matrix, comment, symmetry="symmetric" if is_symmetric else "general")


def matrix_market_text(matrix: Any, names: Sequence[str]) -> str:
    _write_matrix_market(file := io.BytesIO(), matrix, names)
    return file.getvalue().decode()


def write_sparse(path: Path, matrix: Any, names: Sequence[str]) -> None:
    """A square matrix, as .npz, .mtx or .csv."""
    import scipy.sparse

    if path.suffix.lower() == ".csv":
        return write_csv(path, _triplet_rows(matrix.tocoo(), names or range(1, matrix.shape[0] + 1)))
    with replacing(path) as file:
        if path.suffix.lower() == ".npz":
            scipy.sparse.save_npz(file, matrix, compressed=False)
        else:
            _write_matrix_market(file, matrix, names)
    return write_labels(path, names)


def write_labels(path: Path, names: Sequence[str]) -> None:
    """Beside a file that has no place for them. They are part of it, so an earlier result's never stay."""
    beside = _labels_beside(path)
    if names:
        write_csv(beside, [["name"], *([name] for name in names)])
    elif beside.is_file():
        beside.unlink()


def _triplet_rows(entries: Any, names: Sequence[Any]) -> Iterator[list[Any]]:
    yield ["row", "column", "value"]
    for i, j, value in zip(entries.row.tolist(), entries.col.tolist(), entries.data.tolist()):
        yield [names[i], names[j], value]


def table_rows(names: Sequence[str], columns: dict[str, np.ndarray]) -> Iterator[list[Any]]:
    """One for each unknown, named or else numbered from 1."""
    yield ["name", *columns]
    for k, row in enumerate(zip(*(column.tolist() for column in columns.values()))):
        yield [names[k] if names else k + 1, *row]


def square_rows(names: Sequence[Any], matrix: Any) -> Iterator[list[Any]]:
    """Of an ndarray or a dask array, a band at a time."""
    yield ["name", *(names := names or range(1, len(matrix) + 1))]
    for band in column_spans(len(matrix), 1 + _BAND // len(matrix)):
        yield from ([name, *row.tolist()] for name, row in zip(names[band], np.asarray(matrix[band])))


def _as_text(name: str) -> str:
    """A spreadsheet would run a name that starts like a formula."""
    return "'" + name if name.lstrip().startswith(("=", "+", "-", "@")) or name.startswith(("\t", "\r")) else name


def _put_csv(file: Any, rows: Iterable[Sequence[Any]], spelled: Callable[[str], str]) -> None:
    lines = ([spelled(cell) if type(cell) is str else cell for cell in row] for row in rows)
    csv.writer(file, lineterminator="\n").writerows(lines)


def write_csv(path: Path, rows: Iterable[Sequence[Any]]) -> None:
    with replacing(path) as file:
        _put_csv(codecs.getwriter("utf-8")(file), rows, _as_text)


def print_csv(rows: Iterable[Sequence[Any]]) -> None:
    _put_csv(sys.stdout, rows, lambda name: printable(_as_text(name)))
