"""From the caller's values, in the order of `A.tocoo()`, to the symmetric matrix that they stand for."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from dmincos.caching import shallow_copy
from dmincos.errors import InputError
from dmincos.factors.base import Places
from dmincos.factors.pattern import Pattern


class Coordinates:
    """A symmetric pattern. Each value belongs to one of its `lower` places: its own, or that of its mirror image."""

    def __init__(self, matrix: Any) -> None:
        if not sp.issparse(matrix):
            raise InputError(
                f"A must be a SciPy sparse matrix, whose pattern is analysed, not a {type(matrix).__name__}; "
                "pass scipy.sparse.csr_array(A)"
            )
        given, n = matrix.tocoo(), matrix.shape[0]
        self.rows, self.columns = (np.array(each) for each in (given.row, given.col))
        self.pattern = Pattern.at(self.rows, self.columns, n)
        _require_whole(self.pattern)

        keys, self._of_entry = np.unique(_keys(self.pattern.rows, self.pattern.columns, n), return_inverse=True)
        self.lower = Places(*np.divmod(keys, n))
        self.of_value = keys.searchsorted(_keys(self.rows, self.columns, n))
        self._shares = np.where(self.lower.rows == self.lower.columns, 1, 0.5)
        self._blank = self.pattern.filled(np.zeros(self.pattern.size))
        # Its index arrays are the pattern's own, and not SciPy's views of them, so that no check need compare them.
        (self._blank.indptr, self._blank.indices), self._blank.has_canonical_format = self.pattern, True

        # For each unknown, a value that lies on its diagonal.
        self.diagonal, on_diagonal = np.empty(n, self.rows.dtype), np.flatnonzero(self.rows == self.columns)
        self.diagonal[self.rows[on_diagonal]] = on_diagonal

    def matrix(self, values: np.ndarray) -> sp.csr_array:
        """The symmetric part of the matrix with these values. Those at one place are added, as SciPy adds them."""
        return self.filled((np.bincount(self.of_value, values) * self._shares).take(self._of_entry))

    def filled(self, entries: np.ndarray) -> sp.csr_array:
        """The matrix with these entries, in the order of the `pattern`."""
        (matrix := shallow_copy(self._blank)).data = entries
        return matrix


def _keys(rows: np.ndarray, columns: np.ndarray, n: int) -> np.ndarray:
    """Numbers that sort the lower triangle by rows, and that are the same for a place and its mirror image."""
    return np.maximum(rows, columns).astype(np.int64) * n + np.minimum(rows, columns)


def _require_whole(pattern: Pattern) -> None:
    if place := pattern.first_outside(pattern.mirrored()):
        raise InputError(
            f"A must store both triangles, but it stores [{place[1]}, {place[0]}] and not [{place[0]}, {place[1]}]. "
            "If it is one triangle T, pass T + T.T - scipy.sparse.diags_array(T.diagonal())"
        )
    everything = np.arange(pattern.n)
    if place := pattern.first_outside(Pattern.at(everything, everything, pattern.n)):
        raise InputError(
            f"A must store its whole diagonal, but it lacks [{place[0]}, {place[0]}]. To store zeros there, make A a "
            "CSR array and call A.setdiag(A.diagonal())"
        )
