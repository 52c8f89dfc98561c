"""The many kinds of array that callers pass, brought to four: NumPy, sparse, dask and LinearOperator."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from dmincos import zarr_arrays
from dmincos.errors import InputError
from dmincos.graphs import with_task_graph
from dmincos.operators import tiles
from dmincos.operators.validation import (
    as_float,
    from_pydata,
    is_dask,
    is_linear_operator,
    require_real,
    require_unmasked,
    to_dense,
    widened,
)
from dmincos.problem import tables

_PLAIN = np.ndarray, sp.csr_array, sp.csc_array, sp.csr_matrix, sp.csc_matrix


def _lazy_numbers(table: Any, name: str) -> Any:
    """The dask array behind an xarray array or a dask DataFrame, which NumPy would load whole."""
    if type(table).__module__.startswith("xarray") and hasattr(table, "variable"):
        is_on_disk = table.chunks is None and not getattr(table.variable, "_in_memory", True)
        return (table.chunk("auto") if is_on_disk else table).data
    if hasattr(table, "to_dask_array"):
        tables.require_numeric_columns(table if table.ndim == 2 else table.to_frame(), name)
        return table.astype(np.float64).to_dask_array()
    return table


def as_array(matrix: Any, name: str) -> Any:
    """An ndarray, sparse array, dask array or LinearOperator of real numbers. Only unknown chunk sizes are computed."""
    if type(matrix) in _PLAIN and matrix.dtype == np.float64:
        return matrix
    if isinstance(matrix, (str, bytes)) or hasattr(matrix, "__fspath__"):
        raise InputError(f"{name} must be a matrix, not a path; read the file with dmincos.read_matrix")
    matrix = _lazy_numbers(tables.values_of(matrix, name), name)
    if zarr_arrays.is_zarr(matrix):
        matrix = zarr_arrays.lazy(matrix)
    elif is_dask(matrix):
        matrix = zarr_arrays.guarded(with_task_graph(matrix))
    matrix = from_pydata(matrix)
    require_unmasked(matrix, name)
    if not (sp.issparse(matrix) or is_dask(matrix) or is_linear_operator(matrix)):
        try:
            matrix = np.asarray(matrix)
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} is not a rectangular array of numbers: {error}") from error
    require_real(name, matrix.dtype)
    return matrix.copy().compute_chunk_sizes() if np.isnan(sum(matrix.shape)) else matrix


def _lists_entries(table: Any) -> bool:
    """Whether its lines look like the places and values of a matrix's entries, rather than like a design's rows."""
    if not isinstance(table, np.ndarray) or table.shape[1] not in (3, 5):
        return False
    rows, columns = np.hsplit(places := table[:, :-1], 2)
    on_diagonal = rows[(rows == columns).all(axis=1)]
    return bool((places == places.round()).all()) and len(on_diagonal) == len(np.unique(rows, axis=0))


def as_matrix(matrix: Any, *, gram: bool, may_be_wide: bool = False) -> Any:
    """Such an array, with the shape that A must have or, if `gram`, that B must."""
    name = "B" if gram else "A"
    matrix = as_array(matrix, name)
    if len(matrix.shape) != 2:
        raise InputError(f"{name} must be a 2-D matrix, but its shape is {matrix.shape}")
    rows, columns = matrix.shape
    if not rows or not columns:
        raise InputError(f"{name} is empty: its shape is {rows} × {columns}")
    if gram and rows < columns and not may_be_wide:
        raise InputError(f"B is {rows} × {columns}: it must be tall, with at least as many rows as columns")
    if not gram and rows != columns:
        layout = {1: '"flat" or "lower"', 3: '"triplets"'}.get(columns)
        advice = f"; if a file lists its entries so, read that with layout={layout}" * bool(layout)
        advice += "; for BᵀB use gram=True, gram_inverse or --gram" * (
            rows > columns > 1 and not _lists_entries(matrix)
        )
        raise InputError(f"A must be square, but it is {rows} × {columns}{advice}")
    return matrix


def with_checked_entries(values: Any, name: str) -> Any:
    """The values, in float64 and finite.

    A dask array is checked as its blocks are computed, and a LinearOperator by its use.
    """
    if is_linear_operator(values):
        return values
    return tiles.checked(values, name) if is_dask(values) else as_float(values, name)


def taken(values: Any, order: np.ndarray | None, axis: int = 0) -> Any:
    """An array, with that axis in the given order."""
    if order is None:
        return values
    if sp.issparse(values):  # floats keep their type, which shows how symmetric they can be
        values = sp.csr_array(values if values.dtype.kind == "f" else widened(values))
    return values[:, order] if axis else values[order]


def checked_columns(values: Any, name: str, length: int, counted: str, *, as_rows: bool = False) -> tuple[Any, bool]:
    """A vector or matrix as `length` × k, and whether it was a vector. `counted` names what `length` counts."""
    values = as_array(values, name)
    shape = tuple(values.shape)
    if len(shape) not in (1, 2) or shape[-as_rows] != length or 0 in shape or is_linear_operator(values):
        side = "column" if as_rows else "row"
        raise InputError(
            f"{name} must be an array with one {side} for each of the {length} {counted}, but its shape is {shape}"
        )
    if len(shape) == 1:
        values = values[:, None] if is_dask(values) else to_dense(values)[:, None]
    values = with_checked_entries(values, name)
    return values.T if as_rows and len(shape) == 2 else values, len(shape) == 1
