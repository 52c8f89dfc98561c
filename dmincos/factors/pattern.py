"""The places at which a sparse matrix stores entries, whatever their values."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dmincos.caching import shallow_copy

_QUICK_BY_SCIPY = 500  # unknowns, for which nothing is compiled


def _is_same(ours: np.ndarray, theirs: np.ndarray) -> bool:
    """Whether two arrays are equal."""
    # SciPy holds a view of the arrays that it is given.
    if ours is theirs or len(ours) != len(theirs):
        return ours is theirs
    return ours.__array_interface__ == theirs.__array_interface__ or bool((ours == theirs).all())


class Mirror(NamedTuple):
    """Places among a symmetric pattern's entries: those below the diagonal, their images, and the diagonal's."""

    lower: np.ndarray
    upper: np.ndarray
    diagonal: np.ndarray
    marks: sp.csr_array

    def filled(self, values: np.ndarray) -> sp.csr_array:
        """The matrix of `Pattern.filled`, without SciPy's checks of the pattern."""
        (matrix := shallow_copy(self.marks)).data = values
        return matrix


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
        """The pattern with (j, i) for every (i, j)."""
        marks = self._marks()
        return Pattern.of(sp.csr_array(marks + marks.T))

    def mirror(self) -> Mirror | None:
        """The places of the entries and their images, if the pattern is symmetric, and has its whole diagonal."""
        turned = self.filled(places := np.arange(self.size, dtype=self.columns.dtype)).tocsc()
        is_lower, diagonal = turned.data < places, places[turned.data == places]
        if not (self.is_same(Pattern(turned.indptr, turned.indices)) and len(diagonal) == self.n):
            return None
        marks = self._marks()
        marks.indptr, marks.indices, marks.has_canonical_format = *self, True
        return Mirror(places[is_lower], turned.data[is_lower], diagonal, marks)

    def _spread(self, other: Pattern, values: np.ndarray) -> tuple[np.ndarray, int]:
        from dmincos.kernels.csr_checks import spread_over  # importing Numba takes a noticeable time

        return (spread := np.zeros(self.size)), spread_over(*self, (*other, values), spread)

    def is_same(self, other: Pattern) -> bool:
        return _is_same(self.pointers, other.pointers) and _is_same(self.columns, other.columns)

    def first_outside(self, other: Pattern) -> tuple[int, int] | None:
        """The first of the other's places that is not one of these."""
        if self.is_same(other):
            return None
        if self.n > _QUICK_BY_SCIPY and self._spread(other, np.empty(other.size))[1] < 0:
            return None
        rows, columns = (other._marks() > self._marks()).nonzero()
        return (int(rows[0]), int(columns[0])) if len(rows) else None

    def values_of(self, matrix: sp.csr_array) -> np.ndarray:
        """The matrix's number at each place. It may store fewer entries, but no others."""
        matrix = matrix if matrix.has_sorted_indices else matrix.sorted_indices()
        if self.is_same(stored := Pattern.of(matrix)):
            return matrix.data
        if self.n <= _QUICK_BY_SCIPY and not self.first_outside(stored):
            return matrix.toarray()[self.rows, self.columns]
        values, outside = self._spread(stored, matrix.data)
        if outside >= 0:
            raise ValueError("the matrix stores an entry outside the pattern that was analysed")
        return values
