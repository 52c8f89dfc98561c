"""Compiled checks that take a large sparse matrix to its operator. Any fault is left to `validation` to name."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from dmincos.factors.pattern import Mirror, Pattern
from dmincos.kernels import csr_checks
from dmincos.operators import validation
from dmincos.operators.base import Rounding, is_safely_positive, require_safe_range
from dmincos.operators.local import SparseOperator

Validated = tuple[sp.csr_array, SparseOperator]  # a checked copy of the matrix, and its operator


def _own_arrays(matrix: Any, known: Pattern | None) -> csr_checks.Compressed:
    np.copyto(values := np.empty(len(matrix.data)), matrix.data)
    if known and known.is_same(Pattern(matrix.indptr, matrix.indices)):
        return *known, values
    kind = np.int32 if max(matrix.shape[0], len(matrix.indices)) < 2**31 else np.int64
    return matrix.indptr.astype(kind), matrix.indices.astype(kind), values


def validate_csr(
    source: Any, tolerance: float, known: Pattern | None, mirror: Mirror | None = None
) -> Validated | None:
    """A square matrix's checked copy and its operator, or None if it fails a check.

    If it has the `known` pattern, it shares those arrays, and that pattern's `mirror` makes the checks quicker.
    """
    found = _from_compressed(source, tolerance, known, mirror) if source.format in ("csr", "csc") else None
    return found or _from_compressed(validation.as_float(source, "A"), tolerance, known, mirror)


def _of_plain(arrays: csr_checks.Compressed, mirror: Mirror, diagonal: np.ndarray) -> Validated | None:
    """The same for a known pattern; or None, unless it is exactly symmetric, without zeros, and of ordinary size."""
    if not csr_checks.is_plainly_symmetric(arrays[2], mirror.lower, mirror.upper):
        return None
    sizes = csr_checks.scale_diagonal(arrays[2], mirror.diagonal, diagonal, s := np.empty(len(diagonal)))
    if not is_safely_positive(*sizes):
        return None
    operator = SparseOperator(checked := mirror.filled(arrays[2]), is_compiled=True)
    operator.diagonal, operator.has_positive_diagonal, operator.s = diagonal, True, s
    operator.rounding = Rounding.of_totals(*csr_checks.row_squares(arrays, s))
    return checked, operator


def _from_compressed(source: Any, tolerance: float, known: Pattern | None, mirror: Mirror | None) -> Validated | None:
    arrays, diagonal = _own_arrays(source, known), np.empty(n := source.shape[0])
    is_whole = len(arrays[0]) == n + 1 and len(arrays[1]) == len(arrays[2]) > 0
    is_alike = is_whole and known and arrays[1] is known.columns
    if mirror and is_alike and (found := _of_plain(arrays, mirror, diagonal)):
        return found
    if not is_whole or (zeros := csr_checks.count_zeros(arrays, diagonal)) < 0 or (zeros and source.format == "csc"):
        return None
    checked = Pattern(*arrays[:2]).filled(arrays[2])
    checked.has_canonical_format = True
    operator = SparseOperator(matrix := validation.without_zeros(checked) if zeros else checked, is_compiled=True)
    operator.diagonal, operator.stored = diagonal, Pattern.of(checked) if zeros else None
    arrays, squares = (matrix.indptr, matrix.indices, matrix.data), np.empty(n)

    def differences(mirrored: np.ndarray) -> int:
        return int(csr_checks.compare_mirrored(arrays, operator.s, matrix.indptr.copy(), squares, mirrored))

    if (count := differences(squares[:0])) < 0 or (count and source.format == "csc"):
        return None
    if count:
        differences(mirrored := np.empty(matrix.nnz))
        sizes, pattern = np.sqrt(abs(diagonal)), Pattern.of(matrix)
        with np.errstate(all="ignore"):
            relative = (matrix.data - mirrored) / sizes.repeat(np.diff(matrix.indptr)) / sizes.take(matrix.indices)
        if not abs(relative).max() <= tolerance:
            return None
        operator.skew = validation.skew_bound([float(np.einsum("i,i", relative, relative)) + 1e-300])
        operator.averaged = pattern.filled((matrix.data + mirrored) / 2)
    require_safe_range(diagonal)
    operator.rounding = Rounding.of(np.diff(matrix.indptr), squares * operator.s * operator.s)
    return checked, operator
