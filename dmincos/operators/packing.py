"""Vectors that live on separate groups of unknowns, laid side by side, so that thousands take a few columns."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from dmincos.errors import InputError, format_bytes
from dmincos.kernels.precise.splitting import Double, product, product_error
from dmincos.memory_limits import available_memory
from dmincos.operators.local import NOTHING_COMPILED
from dmincos.steps import ROUNDOFF

_DENSE_ABOVE = 0.25
_COPIES = 12  # of a packed block, at the peak


def require_room(height: int, width: int) -> None:
    if (size := _COPIES * 8 * height * width) > 1e8 and size > (room := available_memory()):
        raise InputError(
            f"the constraints need {width} dense columns on one connected set of unknowns, which take about "
            f"{format_bytes(size)}, and there is {format_bytes(room)} of memory. Use fewer, or remove unknowns instead"
        )


def precise_times(matrix: sp.csr_array, block: np.ndarray, is_turned: bool = False) -> Double:
    """The matrix, or its transpose, times the block. `precise_error` says how well."""
    if max(matrix.shape) <= NOTHING_COMPILED:
        return product(sp.csr_array(matrix.T) if is_turned else matrix, block, 2)
    from dmincos.kernels.precise.compensated import sparse_product  # importing Numba takes a noticeable time

    return sparse_product(matrix, block, is_turned)


def precise_error(terms: float, length: int) -> float:
    """At most the error of an entry of `precise_times`, by the norms of its row and its column."""
    return product_error(terms, min(length, max(NOTHING_COMPILED, int(terms))), 2)


def row_norms(rows: sp.csr_array) -> np.ndarray:
    return np.sqrt(sp.csr_array((rows.data**2, rows.indices, rows.indptr), rows.shape).sum(axis=1))


class Packing:
    """For the rows of a k × n matrix. Rows that touch one component of the unknowns are in one group.

    A packed block has a column for each place in a group. A square k × k matrix that keeps to the groups packs too.
    """

    def __init__(self, rows: sp.csr_array, components: np.ndarray) -> None:
        k, total = rows.shape[0], rows.shape[0] + int(components.max()) + 1
        pointers = np.append(rows.indptr, np.full(total - k, rows.nnz))
        links = sp.csr_array((np.ones(rows.nnz), k + components[rows.indices], pointers), (total, total))
        self.count, labels = connected_components(links, directed=False)
        self.of_row, self.of_unknown = labels[:k], labels[k:][components]
        self.sizes = np.bincount(self.of_row, minlength=self.count)
        self.width = int(self.sizes.max())
        require_room(len(components), self.width)
        order, self.place = np.argsort(self.of_row, kind="stable"), np.empty(k, np.int64)
        self.place[order] = np.arange(k) - (np.cumsum(self.sizes) - self.sizes)[self.of_row[order]]
        self.members = np.zeros((self.count, self.width), np.int64)
        self.members[self.of_row, self.place] = np.arange(k)

    def packed(self, rows: sp.csr_array) -> np.ndarray:
        """Their transpose."""
        block = np.zeros((rows.shape[1], self.width))
        block[rows.indices, np.repeat(self.place, np.diff(rows.indptr))] = rows.data
        return block

    def unpacked(self, block: np.ndarray, groups: np.ndarray) -> Any:
        """With all k columns, dense or sparse. `groups` are those of the block's rows."""
        sizes, shape = self.sizes[groups], (len(block), len(self.place))
        if self.width == shape[1] == sizes.min():
            return block
        is_used = np.arange(self.width) < sizes[:, None]
        matrix = sp.csr_array((block[is_used], self.members[groups][is_used], np.append(0, np.cumsum(sizes))), shape)
        return matrix.toarray() if matrix.nnz > _DENSE_ABOVE * shape[0] * shape[1] else matrix

    def summed(self, values: np.ndarray) -> np.ndarray:
        """Over each group's unknowns."""
        return np.bincount(self.of_unknown, values, self.count)

    def alike(self, leading: int) -> Iterator[tuple[np.ndarray, int, np.ndarray]]:
        """Groups of one shape: their numbers, how many of the `leading` rows each has, and each one's rows."""
        shapes = np.bincount(self.of_row[:leading], minlength=self.count) * (self.width + 1) + self.sizes
        for shape in np.unique(shapes[shapes > 0]).tolist():
            groups, (own, size) = np.flatnonzero(shapes == shape), divmod(shape, self.width + 1)
            yield groups, own, self.members[groups, :size]


class SignedRoot(NamedTuple):
    """R, block triangular and packed, for which RᵀS·R = J + Δ. J is 1 for the leading rows, and −1 for the others."""

    values: np.ndarray
    deviations: np.ndarray  # at least each group's ‖Δ‖. Below 1, it proves that S has the inertia of J
    is_turned: bool  # some eigenvalue has the wrong sign, beyond S's errors
    logdet: float  # of |S|
    logdet_error: float


def _inverse_root(stack: np.ndarray) -> np.ndarray:
    """Of each matrix's absolute value. It is unique, and so does not jump with the rounding."""
    tiny = np.finfo(float).tiny ** 0.25
    scale = abs(np.einsum("gii->gi", stack)).clip(tiny)[:, :, None] ** -0.5
    values, vectors = np.linalg.eigh((stack + stack.mT) / 2 * scale * scale.mT)
    return scale * (vectors * abs(values).clip(ROUNDOFF)[:, None] ** -0.5) @ vectors.mT


def signed_root(packing: Packing, square: np.ndarray, errors: np.ndarray, leading: int) -> SignedRoot:
    """For a packed S whose entries are off by at most `errors`."""
    values, deviations, is_turned, logs = np.zeros(square.shape), np.zeros(packing.count), False, [np.zeros(0)]
    for groups, p, members in packing.alike(leading):
        size = members.shape[1]
        s, r = square[members, :size], np.zeros((len(groups), size, size))
        r[:, :p, :p] = first = _inverse_root(s[:, :p, :p])
        coupling = first.mT @ s[:, :p, p:]
        r[:, p:, p:] = last = _inverse_root(coupling.mT @ coupling - s[:, p:, p:])
        r[:, :p, p:] = -first @ coupling @ last
        hidden = abs(r).mT @ (errors[members, :size] + 2 * (size + 2) * ROUNDOFF * abs(s)) @ abs(r)
        shown = r.mT @ s @ r - np.diag(np.where(np.arange(size) < p, 1.0, -1.0))
        shown, hidden = np.linalg.norm([shown, hidden], axis=(2, 3))
        values[members, :size], deviations[groups] = r, np.nan_to_num(shown + hidden, nan=np.inf)
        is_turned |= bool(((shown > 1.5) & (hidden < 0.1)).any())
        logs.append(-2 * np.linalg.slogdet(r)[1])
    terms = np.concatenate(logs)
    error = 4 * packing.sizes @ deviations + 64 * ROUNDOFF * abs(terms).sum()
    return SignedRoot(values, deviations, is_turned, float(terms.sum()), float(error))
