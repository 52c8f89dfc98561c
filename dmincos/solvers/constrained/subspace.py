"""The subspace C·x = 0, from the rows of C alone: which are redundant, what they fix, and how far a vector is."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dpstrf
from scipy.sparse.csgraph import connected_components

from dmincos.caching import cached_property
from dmincos.errors import InputError
from dmincos.kernels.arrays import power_of_two, squares, unit_columns
from dmincos.kernels.precise.splitting import Double
from dmincos.operators.validation import to_dense
from dmincos.solvers.constrained.arrow import Arrow, arrow_root
from dmincos.solvers.constrained.components import Components
from dmincos.solvers.constrained.packing import precise_error, precise_times, require_room, row_norms
from dmincos.steps import ROUNDOFF, column_spans

_APART = 1e-6  # the least angle between a row and the span of the others
_REDUNDANT = 1e-14  # and the most, for one that only rounding sets apart
_EXACT = 1e-27  # the angle below which a vector is in the rows' span, as far as twice the precision can tell
_MOST_PASSES = 12
_BLOCK = 4e6  # numbers


def _unit_rows(rows: sp.csr_array, s: np.ndarray) -> tuple[sp.csr_array, float]:
    """C·S with rows of about unit length, and the logarithm of the powers of two that they were divided by."""
    lengths = np.diff(rows.indptr)
    largest = power_of_two(np.maximum.reduceat(abs(rows.data), rows.indptr[:-1]))
    scaled = sp.csr_array(
        (rows.data / largest.repeat(lengths) * s[rows.indices], rows.indices, rows.indptr), rows.shape
    )
    norms = 2 * power_of_two(row_norms(scaled))
    scaled.data /= norms.repeat(lengths)
    return scaled, float(np.log(largest).sum() + np.log(norms).sum())


class Subspace:
    """The subspace C·x = 0, in the units that `s` gives the unknowns.

    The rows must be independent. Any shared ones are moved to the end.
    """

    def __init__(self, rows: sp.csr_array, s: np.ndarray, components: Components) -> None:
        self.components, (p, n) = components.for_rows(rows), rows.shape
        rows, self.arrow = Arrow.of(rows, self.components)
        self.rows, self.log_sizes = _unit_rows(rows, s)
        gram = precise_times(self.rows, self.arrow.packed(self.rows))
        errors = np.full(gram.high.shape, precise_error(np.diff(rows.indptr).max(), n) * np.sqrt(p))
        root = arrow_root(self.arrow, gram, errors, np.ones(p))
        self._packed_root, self._root = root.packed(), root.unpacked()
        self.logdet, self.logdet_error = root.logdet + 2 * self.log_sizes, root.logdet_error  # of C·S·S·Cᵀ
        self.logdet_error += 64 * ROUNDOFF * (abs(self.log_sizes) + p)
        self.is_known, local = root.deviation < 0.5, self.arrow.local
        largest = np.bincount(local.of_row, squares(root.local.values.T)).max()
        largest += squares(self._packed_root[:, local.width :]).sum()
        self.reach = float(np.sqrt(2 * largest))  # at least ‖C⁺‖, by which C·x bounds x's distance from the subspace

    def multipliers(self, block: Any) -> Any:
        """(C·Cᵀ)⁻¹·C·block."""
        return self._root @ (self._root.T @ (self.rows @ block))

    def projected(self, block: Any) -> Any:
        return block - self.rows.T @ self.multipliers(block)

    def less(self, block: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        """block − Cᵀ·multipliers, which is as good as the block on the subspace. `noise` says how precise it is."""
        return precise_times(self.rows, multipliers, is_turned=True).subtracted_from(block)

    @cached_property
    def noise(self) -> float:
        """A bound on the error of a precise product with C or Cᵀ, as a multiple of the column's norm."""
        terms = max(np.diff(self.rows.indptr).max(), self.arrow.width)
        return precise_error(terms, max(self.rows.shape)) * np.sqrt(self.rows.shape[0])

    def reduced(self, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Columns that lie near the rows' span, without that share; and how far rounding moved each."""
        doubts, lengths = np.zeros(block.shape[1]), squares(block)
        shares = squares(self._root.T @ (self.rows @ block))
        if not len(near := np.flatnonzero(shares > 0.9999 * lengths)):
            return block, doubts
        given = left = block[:, near]
        total = Double(np.zeros((self.rows.shape[0], len(near))), np.zeros((self.rows.shape[0], len(near))))
        for _ in range(_MOST_PASSES):
            total += Double(self.multipliers(left), 0.0)
            before, left = squares(left), self.less(given, total.high) - self.rows.T @ total.low
            if not (squares(left) < before / 4).any():
                break
        sizes, multipliers = np.sqrt([squares(left), squares(total.high)])
        is_spanned = sizes <= _EXACT * multipliers
        block = block.copy()
        block[:, near] = np.where(is_spanned, 0, left)
        noise = precise_error(self.arrow.width, self.rows.shape[0]) * np.sqrt(self.rows.shape[0])
        doubts[near] = np.where(is_spanned, 0, 3 * ROUNDOFF * sizes + 2 * noise * multipliers)
        return block, doubts

    @cached_property
    def fixed(self) -> np.ndarray:
        """The unknowns that are zero on all of the subspace."""
        n, pointers = self.rows.shape[1], self.rows.indptr
        found = [alone := self.rows.indices[pointers[:-1][np.diff(pointers) == 1]]]
        likely = np.setdiff1d(np.flatnonzero(squares((self.rows.T @ self._packed_root).T) > 0.9999), alone)
        for span in column_spans(len(likely), max(1, int(_BLOCK / n))):
            units = unit_columns(n, own := likely[span]).toarray(order="C")
            found.append(own[~self.reduced(units)[0].any(axis=0)])
        return np.concatenate(found)

    def first_apart(self, others: sp.csr_array) -> int | None:
        """The first of these unit rows that is no combination of ours, to rounding."""
        stays_sparse = sp.issparse(self._root) and not self.arrow.shared
        width = others.shape[0] if stays_sparse else max(1, int(_BLOCK / others.shape[1]))
        for span in column_spans(others.shape[0], width):
            left = given = others[span].T if stays_sparse else others[span].T.toarray()
            for _ in range(4):
                left = self.projected(left)
            sizes, multipliers = (np.sqrt((each * each).sum(axis=0)) for each in (left, self.multipliers(given)))
            if len(apart := np.flatnonzero(~(sizes <= _REDUNDANT * np.maximum(multipliers, 1)))):
                return span.start + int(apart[0])
        return None


def _independent(unit: sp.csr_array) -> np.ndarray:
    """Marks for independent rows, by Cholesky's method with pivoting.

    Of rows that are equally good, the sparsest stay.
    """
    sharing = int(np.bincount(unit.indices).max())  # rows with an unknown in common, whose block of C·Cᵀ is dense
    require_room(unit.shape[1], sharing)
    is_dense = unit.nnz > 0.1 * unit.shape[0] * unit.shape[1]
    gram = sp.csr_array((dense := unit.toarray()) @ dense.T if is_dense else unit @ unit.T)
    labels = connected_components(gram, directed=False)[1]
    is_kept, order = np.bincount(labels)[labels] == 1, np.argsort(labels, kind="stable")
    weights = (1 - 1e-3 * np.diff(unit.indptr) / unit.shape[1]) / np.sqrt(gram.diagonal())
    linked = order[~is_kept[order]]
    for members in np.split(linked, np.flatnonzero(np.diff(labels[linked])) + 1) if len(linked) else ():
        require_room(len(members) // 4, len(members))
        square = to_dense(gram[members][:, members]) * weights[members] * weights[members, None]
        _, pivots, rank, _ = dpstrf(square, tol=_APART**2)
        is_kept[members[pivots[:rank] - 1]] = True
    return is_kept


def _too_close(which: str) -> InputError:
    return InputError(
        f"the constraints cannot be told apart: {which} nearly dependent, but not to rounding. Remove the "
        "redundant rows, or centre or orthogonalise them"
    )


def without_redundant(rows: sp.csr_array, s: np.ndarray, components: Components) -> sp.csr_array:
    """The rows without those that others imply. Some must not be zero."""
    numbers = np.flatnonzero(np.diff(rows.indptr))
    rows = rows[numbers] if len(numbers) < rows.shape[0] else rows
    if len(numbers) == 1 or (is_kept := _independent(unit := _unit_rows(rows, s)[0])).all():
        return rows
    if (apart := known_subspace(kept := rows[is_kept], s, components).first_apart(unit[~is_kept])) is not None:
        raise _too_close(f"row {numbers[~is_kept][apart]} and some others are")
    return kept


def known_subspace(rows: sp.csr_array, s: np.ndarray, components: Components) -> Subspace:
    if not (subspace := Subspace(rows, s, components)).is_known:
        raise _too_close("its rows are")
    return subspace
