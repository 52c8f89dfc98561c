"""Refuse numbers that cannot be inverted as given, and bring the rest to float64. Inputs are never changed."""

from __future__ import annotations

import copy
import itertools
import math
import sys
from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.sparse as sp

from dmincos.errors import EntryError, InputError
from dmincos.steps import column_spans

_TILE = 200  # a tile and its mirror image stay in cache
_SMALL = 2**16  # entries, for which an array of flags is the quickest check


def is_linear_operator(matrix: Any) -> bool:
    linalg = sys.modules.get("scipy.sparse.linalg")  # not importing it saves start-up time
    return linalg is not None and isinstance(matrix, linalg.LinearOperator)


def is_dask(matrix: Any) -> bool:
    return hasattr(matrix, "__dask_graph__") and hasattr(matrix, "numblocks")


def to_dense(block: Any) -> np.ndarray:
    if type(block) is np.ndarray:
        return block
    return widened(block).toarray() if sp.issparse(block) else np.asarray(block)


def require_real(name: str, dtype: Any) -> None:
    kind = np.dtype(dtype).kind
    if kind == "c":
        raise InputError(f"{name} is complex; only real matrices are supported")
    if kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, not {np.dtype(dtype)}")


def require_unmasked(values: Any, name: str) -> None:
    if any(map(np.ma.is_masked, values if isinstance(values, (list, tuple)) else [values])):
        raise InputError(f"{name} has masked entries; fill them first")


def from_pydata(matrix: Any) -> Any:
    """An array of the `sparse` package as SciPy's, whatever its format."""
    if not (type(matrix).__module__.startswith("sparse.") and hasattr(matrix, "asformat")):
        return matrix
    if matrix.ndim != 2 or matrix.fill_value != 0:
        return matrix.todense()
    return matrix.asformat("coo").to_scipy_sparse()


def widened(matrix: Any) -> Any:
    """A sparse matrix whose repeated entries add up in float64. SciPy adds them in their own type, which wraps."""
    if matrix.dtype in (np.float64, bool) or matrix.format not in ("coo", "csr", "csc", "bsr"):
        return matrix
    (wide := copy.copy(matrix)).data = matrix.data.astype(np.float64)
    return wide.copy()


def as_float(block: Any, name: str, origin: tuple[int, int] = (0, 0)) -> Any:
    """A finite float64 ndarray, or CSR copy with the same pattern. `origin` places a block in its matrix."""
    if type(block) is np.ndarray and block.dtype == np.float64 and block.size < _SMALL and np.isfinite(block).all():
        return block
    block = from_pydata(block)
    require_unmasked(block, name)
    if sp.issparse(block):
        block = sp.csr_array(widened(block), dtype=np.float64, copy=True)
        block.sum_duplicates()
        values = block.data
    else:
        values = block = np.asarray(block, dtype=np.float64)
    if values.size and not (np.isfinite(values.min()) and np.isfinite(values.max())):
        entries = sp.coo_array(block if block.ndim == 2 else block[:, None])
        first = np.flatnonzero(~np.isfinite(entries.data))[0]
        place = int(entries.row[first] + origin[0]), int(entries.col[first] + origin[1])
        value = "NaN" if np.isnan(entries.data[first]) else "Inf"
        raise EntryError(f"{name} must be finite, but entry {{}} is {value}", place)
    return block


def in_memory(array: Any) -> Any:
    """A dask array's values, and any other array as it is."""
    return from_pydata(array.compute()) if is_dask(array) else array


def without_zeros(matrix: sp.csr_array) -> sp.csr_array:
    if matrix.data.all():
        return matrix
    matrix = matrix.copy()
    matrix.eliminate_zeros()
    return matrix


def symmetry_tolerance(dtype: Any) -> float:
    """Asymmetry that rounding explains, relative to the geometric mean of the two diagonal entries."""
    return 1e-5 if np.dtype(dtype) in (np.float32, np.float16) else 2e-6


def require_mirrored(
    block: Any, mirror: Any, row_sizes: np.ndarray, column_sizes: np.ndarray, origin: tuple[int, int], tolerance: float
) -> float:
    """Refuse a block that differs from the transpose of its mirror image. Sizes are square roots of the diagonal.

    Returns the sum of the squared differences, relative to those sizes.
    """
    difference = block - mirror.T
    with np.errstate(all="ignore"):
        if sp.issparse(difference):
            entries = sp.coo_array(difference)
            relative = entries.data / row_sizes[entries.row] / column_sizes[entries.col]
        elif not difference.any():
            return 0.0
        else:
            relative = (difference / np.outer(row_sizes, column_sizes)).ravel()
    if len(excess := np.flatnonzero(abs(relative) > tolerance)):
        k = excess[0]
        i, j = (entries.row[k], entries.col[k]) if sp.issparse(difference) else divmod(k, len(column_sizes))
        place = int(i + origin[0]), int(j + origin[1])
        raise EntryError(
            f"A is not symmetric: A{{}} = {block[i, j]:.12g} but A{{}} = {mirror[j, i]:.12g}. If that is rounding, "
            "pass (A + A.T) / 2; for (BᵀB)⁻¹ use gram_inverse or --gram",
            place,
            place[::-1],
        )
    return float(np.nansum(relative * relative)) + (1e-300 if len(relative) else 0.0)  # 0 means exactly symmetric


def skew_bound(squares: Iterable[float]) -> float:
    """The `Operator.skew`, from what `require_mirrored` returned for the blocks of one triangle."""
    return 2 * math.sqrt(2 * sum(squares))


def require_symmetric(matrix: Any, tolerance: float) -> float:
    """Refuse a matrix that is not symmetric to the tolerance, and return its `Operator.skew`."""
    if type(matrix) is np.ndarray and len(matrix) <= _TILE and (matrix == matrix.T).all():
        return 0.0
    sizes = np.sqrt(abs(matrix.diagonal()))
    try:
        if sp.issparse(matrix):
            turned = matrix.tocsc()
            if all(
                np.array_equal(getattr(matrix, part), getattr(turned, part)) for part in ("indptr", "indices", "data")
            ):
                return 0.0
            return skew_bound([require_mirrored(matrix, matrix, sizes, sizes, (0, 0), tolerance)])
        pairs = itertools.combinations_with_replacement(column_spans(len(sizes), _TILE), 2)
        return skew_bound(
            require_mirrored(matrix[i, j], matrix[j, i], sizes[i], sizes[j], (i.start, j.start), tolerance)
            for i, j in pairs
        )
    except InputError:
        for side, other in (("lower", sp.triu(matrix, 1)), ("upper", sp.tril(matrix, -1))):
            if not other.count_nonzero():
                for_table = "; for a table, pass --layout lower" if side == "lower" else ""
                raise InputError(
                    f"A is not symmetric: it holds only its {side} triangle. Mirror it; if it comes from a "
                    f"Matrix Market file, change 'general' to 'symmetric' in the first line{for_table}"
                ) from None
        raise


def require_symmetric_operator(operator: Any) -> None:
    """Compare uᵀAv with vᵀAu on random vectors, which is all that a product can show."""
    probes = np.random.default_rng(0).standard_normal((operator.shape[0], 4))
    image = operator @ probes
    require_real("A", image.dtype)
    forms = probes.T @ as_float(image, "A times a vector")
    if abs(forms - forms.T).max() > symmetry_tolerance(np.float32) * abs(forms).max():  # whatever dtype it states
        raise InputError("A is not symmetric: uᵀAv differs from vᵀAu for random vectors u and v")
