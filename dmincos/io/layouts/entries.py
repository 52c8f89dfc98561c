"""A symmetric matrix from a list of entries, with the line of any that cannot belong to one."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dmincos.errors import InputError
from dmincos.io.layouts.body import Scan
from dmincos.io.parsing import on_threads
from dmincos.operators.validation import symmetry_tolerance

logger = logging.getLogger("dmincos")


class Entries(NamedTuple):
    names: Sequence[Any]  # of the unknowns, as the file has them
    rows: np.ndarray  # from 0
    columns: np.ndarray
    values: np.ndarray
    line_of: Callable[[Any], int]

    @classmethod
    def of(cls, found: Scan, places: np.ndarray, names: Sequence[Any]) -> Entries:
        """The entries whose `places` are their rows, and then their columns."""
        rows, columns = places.astype(np.int32 if len(names) < 2**31 else np.int64, copy=False)
        return cls(names, rows, columns, found.values, found.line_of)

    def _entry(self, k: Any) -> str:
        return f"({self.names[self.rows[k]]!r}, {self.names[self.columns[k]]!r})"

    def _at(self, row: Any, column: Any) -> int:
        return int(np.argmax((self.rows == row) & (self.columns == column)))

    def _summed(self, values: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> sp.csr_array:
        return sp.coo_array((values, (rows, columns)), (len(self.names),) * 2).tocsr()

    def _with_mirror_images(self) -> sp.csr_array:
        is_added = self.rows != self.columns
        given, added = (self.values, self.rows, self.columns), (self.values, self.columns, self.rows)
        return self._summed(*on_threads(lambda first, second: np.append(first, second[is_added]), given, added))

    def symmetric(self) -> sp.csr_array:
        """Each pair may be listed once, in either order; or else every pair twice."""
        rows, columns, values = self.rows, self.columns, self.values
        below, above = np.count_nonzero(rows > columns), np.count_nonzero(rows < columns)
        size = len(values) + below + above  # if no mirror image fills a place twice
        if (below != above or not below) and (whole := self._with_mirror_images()).nnz == size:
            return whole
        given, turned = on_threads(partial(self._summed, values), (rows, columns), (columns, rows))
        if given.nnz < len(values):
            return self._without_repeats().symmetric()
        if not (np.array_equal(given.indptr, turned.indptr) and np.array_equal(given.indices, turned.indices)):
            if below == above and (whole := self._with_mirror_images()).nnz == size:
                return whole
            self._require_pairs()
        elif np.array_equal(given.data, turned.data):
            return given
        self._require_agreement(given, turned)
        return given

    def _keys(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return rows.astype(np.int64) * len(self.names) + columns

    def _without_repeats(self) -> Entries:
        _, kept, groups = np.unique(self._keys(self.rows, self.columns), return_index=True, return_inverse=True)
        if (differs := self.values != self.values[kept[groups]]).any():
            first = kept[groups[k := differs.argmax()]]
            raise InputError(
                f"line {self.line_of(k)}: the duplicate entry {self._entry(k)} is {self.values[k]}, which conflicts "
                f"with {self.values[first]} on line {self.line_of(first)}. Keep one, or add them up"
            )
        logger.warning("%d lines repeat an entry, with the same value; each counts once", len(groups) - len(kept))
        kept.sort()
        return Entries(
            self.names, self.rows[kept], self.columns[kept], self.values[kept], lambda k: self.line_of(kept[k])
        )

    def _require_pairs(self) -> None:
        is_paired = np.isin(self._keys(self.columns, self.rows), self._keys(self.rows, self.columns))
        if (is_alone := ~is_paired & (self.values != 0)).any():
            pair, k = np.argmax(is_paired & (self.rows != self.columns)), is_alone.argmax()
            mirror = self._at(self.columns[pair], self.rows[pair])
            self._require_near(pair, mirror, abs(self.values[pair]))
            raise InputError(
                f"line {self.line_of(k)}: the entry {self._entry(k)} has no mirror image, though lines "
                f"{self.line_of(pair)} and {self.line_of(mirror)} are a pair. List one triangle or both: is the file "
                "truncated?"
            )

    def _require_agreement(self, given: sp.csr_array, turned: sp.csr_array) -> None:
        """To the tolerance that the calls have. What differs by less is left as it was given."""
        difference, roots = (given - turned).tocoo(), np.sqrt(abs(given.diagonal()))
        sizes = roots[difference.row] * roots[difference.col]
        if (is_far := abs(difference.data) > symmetry_tolerance(float) * sizes).any():
            row, column = difference.row[k := is_far.argmax()], difference.col[k]
            first, second = sorted([self._at(row, column), self._at(column, row)])
            self._require_near(first, second, sizes[k])

    def _require_near(self, first: Any, second: Any, size: float) -> None:
        if abs(self.values[first] - self.values[second]) > symmetry_tolerance(float) * size:
            raise InputError(
                f"line {self.line_of(second)}: the entry {self._entry(second)} is {self.values[second]}, which "
                f"conflicts with its mirror image, {self.values[first]} on line {self.line_of(first)}; the matrix "
                "must be symmetric"
            )

    def require_diagonal(self, even_for_edges: bool) -> None:
        """No semidefinite matrix links an unknown without one. A file with few or none is a graph's list of edges."""
        has_own = np.zeros(len(self.names), bool)
        has_own[self.rows[np.flatnonzero(self.rows == self.columns)]] = True
        if has_own.all() or not ((is_usual := 2 * has_own.sum() >= len(has_own)) or even_for_edges):
            return
        if (is_loose := ~(has_own[self.rows] & has_own[self.columns])).any():
            k = is_loose.argmax()
            name = self.names[self.columns[k] if has_own[self.rows[k]] else self.rows[k]]
            cause = "is that misspelt, or the file truncated?" if is_usual else "at best these are a graph's edges"
            raise InputError(
                f"line {self.line_of(k)} has an entry for {name!r}, but no line has its diagonal entry "
                f"({has_own.sum()} of {len(has_own)} unknowns have one): {cause}"
            )
