"""The connected sets of unknowns; and the smaller sets that are left without a *border* of a few dense columns.

In a fixed-effects model, each regressor joins all the sets of workers and firms into one. Without the regressors, the
constraints of thousands of sets pack into a few columns again.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from dmincos.operators.base import Operator
from dmincos.operators.local import ExplicitOperator, SparseOperator
from dmincos.operators.updated import UpdatedOperator

_LEAST_SAVED = 24  # packed columns, for a border to be worth its work
_COLUMNS_EACH = 4  # that a border unknown, or a shared row, is counted as
_MOST_JOINED = 8  # sets that a local row may touch


class Components(NamedTuple):
    whole: np.ndarray  # for each unknown, the number of its connected set
    inner: np.ndarray  # likewise, where each border unknown is a set of its own
    border: np.ndarray

    @classmethod
    def without_border(cls, labels: np.ndarray) -> Components:
        return cls(labels, labels, np.zeros(0, np.int64))

    @property
    def is_border(self) -> np.ndarray:
        return np.bincount(self.border, minlength=len(self.whole)) > 0

    def shared(self, rows: sp.csr_array) -> np.ndarray:
        """Marks for the rows that would join the sets again: those on the border, or on many sets."""
        if not len(self.border):
            return np.zeros(rows.shape[0], bool)
        on_sets = _on_sets(rows, self.inner)
        return (np.diff(on_sets.indptr) > _MOST_JOINED) | (on_sets[:, self.inner[self.border]].sum(axis=1) > 0)

    def for_rows(self, rows: sp.csr_array) -> Components:
        """These components, without the border if it would not pay for those constraints."""
        shared = int(self.shared(rows).sum())
        return self if _pays(rows.shape[0] - shared, len(self.border) + shared) else self.without_border(self.whole)

    def local_first(self, rows: sp.csr_array) -> tuple[sp.csr_array, int]:
        """The rows with the shared ones last, and how many those are."""
        count = int((is_shared := self.shared(rows)).sum())
        return rows[np.argsort(is_shared, kind="stable")] if count else rows, count


def _pays(local: int, shared: int) -> bool:
    return local > _LEAST_SAVED + _COLUMNS_EACH * shared


def _on_sets(rows: sp.csr_array, labels: np.ndarray) -> sp.csr_array:
    """For each row, how many entries it has in each set."""
    counts = sp.csr_array((np.ones(rows.nnz), labels[rows.indices], rows.indptr.copy()), (rows.shape[0], len(labels)))
    counts.sum_duplicates()
    return counts


def _dense_labels(entries: np.ndarray) -> np.ndarray:
    labels, count = np.full(len(entries), -1), 0
    for first in range(len(entries)):
        if labels[first] < 0:
            labels[first], waiting, count = count, [first], count + 1
            while waiting and (is_left := labels < 0).any():
                k = waiting.pop()
                reached = np.flatnonzero(is_left & ((entries[k] != 0) | (entries[:, k] != 0)))
                labels[reached] = count - 1
                waiting += reached.tolist()
    return labels


def _labels(matrix: Operator, inside: sp.csr_array | None = None) -> np.ndarray:
    """Numbers for sets of unknowns that no entry links, counting only those on the diagonal of `inside`.

    Without the entries, only empty rows are set apart.
    """
    if isinstance(matrix, UpdatedOperator):
        own, rows = _labels(matrix.base, inside), matrix.update.rows
        touched = _on_sets(rows if inside is None else rows @ inside, own)
        links = sp.block_array([[None, touched.T], [touched, None]], format="csr")
        return np.unique(connected_components(links, directed=False)[1][own], return_inverse=True)[1]
    if not isinstance(matrix, ExplicitOperator):
        return np.unique(np.cumsum(is_empty := matrix.diagonal == 0) * is_empty, return_inverse=True)[1]
    if matrix.is_dense:
        return _dense_labels(matrix.matrix)
    links = matrix.matrix if inside is None else inside @ matrix.matrix @ inside
    return connected_components(links, connection="weak" if matrix.skew else "strong")[1]


def components_of(matrix: Operator) -> Components:
    """The border is made of the hubs, if many sets hang together by those alone."""
    whole = Components.without_border(_labels(matrix))
    base = matrix.base if isinstance(matrix, UpdatedOperator) else matrix
    if not (isinstance(base, SparseOperator) and base.is_compiled):
        return whole
    from dmincos.factors.minimum_degree import hubs_of  # importing Numba takes a noticeable time

    if not len(border := np.flatnonzero(is_hub := hubs_of(base.matrix.indptr))):
        return whole
    inner = _labels(matrix, sp.diags_array(1.0 * ~is_hub, format="csr"))
    freed = inner.max() - whole.whole.max() - len(border)
    return Components(whole.whole, inner, border) if _pays(freed, len(border)) else whole
