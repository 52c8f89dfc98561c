"""The places at which a sparse matrix stores entries, whatever their values."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp


class Pattern(NamedTuple):
    """The index arrays of a square CSR array, sorted and without duplicates."""

    pointers: np.ndarray
    columns: np.ndarray

    @classmethod
    def of(cls, matrix: sp.csr_array) -> Pattern:
        matrix = matrix if matrix.has_sorted_indices else matrix.sorted_indices()
        return cls(matrix.indptr, matrix.indices)

    @classmethod
    def at(cls, rows: np.ndarray, columns: np.ndarray, n: int) -> Pattern:
        return cls.of(sp.csr_array((np.ones(len(rows), bool), (rows, columns)), (n, n)))

    @property
    def n(self) -> int:
        return len(self.pointers) - 1

    @property
    def size(self) -> int:
        return len(self.columns)

    @property
    def rows(self) -> np.ndarray:
        return np.repeat(np.arange(self.n, dtype=self.columns.dtype), np.diff(self.pointers))

    def filled(self, values: np.ndarray) -> sp.csr_array:
        return sp.csr_array((values, self.columns, self.pointers), (self.n, self.n))

    def _marks(self) -> sp.csr_array:
        return self.filled(np.ones(self.size, bool))

    def joined(self, other: Pattern) -> Pattern:
        return Pattern.of(self._marks() + other._marks())

    def mirrored(self) -> Pattern:
        """With (j, i) for every (i, j)."""
        marks = self._marks()
        return Pattern.of(sp.csr_array(marks + marks.T))

    def values_of(self, matrix: sp.csr_array) -> np.ndarray:
        """The matrix's number at each place. It may store fewer entries, but no others."""
        matrix = matrix if matrix.has_sorted_indices else matrix.sorted_indices()
        stored = Pattern.of(matrix)
        if all(map(np.array_equal, self, stored)):
            return matrix.data
        ours, theirs = (each.rows * np.int64(self.n) + each.columns for each in (self, stored))
        places, values = ours.searchsorted(theirs).clip(max=self.size - 1), np.zeros(self.size)
        if not np.array_equal(ours[places], theirs):
            raise ValueError("the matrix stores an entry outside the pattern that was analysed")
        values[places] = matrix.data
        return values
