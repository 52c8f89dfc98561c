"""The inverse on a subspace, as that of a grounded matrix G less a term of low rank; and that term's errors.

With G = A + E·d·Eᵀ, U = [Cᵀ, E·d], Y = G⁻¹U and S = UᵀY − diag(0, d), the inverse is Z = G⁻¹ − Y·S⁻¹·Yᵀ. Where
RᵀS·R = J, a diagonal of signs, that is G⁻¹ − F·J·Fᵀ for F = Y·R. All is in the units that bring G's diagonal near 1.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from dmincos.bounds.refinement import Apply, Refinement
from dmincos.caching import cached_property
from dmincos.factors.base import Places
from dmincos.kernels.arrays import squares, unit_columns
from dmincos.kernels.precise.splitting import Double
from dmincos.operators.base import Operator
from dmincos.solvers.constrained.bordered import Border
from dmincos.solvers.constrained.packing import Packing, precise_error, precise_times, row_norms
from dmincos.solvers.constrained.signed_root import SignedRoot, least_deviation, signed_root
from dmincos.solvers.constrained.subspace import Subspace
from dmincos.solvers.states import Offsets
from dmincos.solvers.work import Products
from dmincos.steps import ROUNDOFF, column_spans

_MOST_CORRECTIONS = 16  # enough for 28 digits, where each gains two
_ERRORS = 1e-14, 1e-28  # of Y: the second, only if the first leaves the root of S rough
_PAIRS_AT_ONCE = 2**17
_SKEW_MARGIN = 1.1  # for the energy norm of a G that is not quite symmetric


def refined_to(refined: Refinement, norm: float, error: float) -> Refinement:
    """The refinement, taken to that relative error if it can be."""
    refined.refine_until(lambda: bool((norm * refined.remainders <= error * refined.lengths).all()), _MOST_CORRECTIONS)
    return refined


class LowRank:
    """The term of low rank that takes G⁻¹ to the inverse on the subspace.

    `apply` approximates the inverse of the grounded `matrix`, whose norm in unit scale is at most `norm`.
    """

    def __init__(
        self,
        matrix: Operator,
        apply: Apply,
        norm: float,
        subspace: Subspace,
        diagonal_shift: np.ndarray,
        components: np.ndarray,
    ) -> None:
        n, s, grounded = matrix.n, matrix.s, np.flatnonzero(diagonal_shift)
        self.subspace, self.s, self.p, self._grounded = subspace, s, subspace.rows.shape[0], grounded
        self._d = d = diagonal_shift[grounded] * s[grounded] * s[grounded]
        self._u = u = sp.vstack([subspace.rows, unit_columns(n, grounded, d).T], format="csr")
        self.packing, self._grounded_norm = Packing(u, components), norm
        self.signs = np.where(self.packing.members < self.p, 1.0, -1.0)  # packed, for each group
        refined = Refinement(matrix, apply, v := self.packing.packed(u) / s[:, None], apply(v), 0)
        for error in _ERRORS:
            refined_to(refined, norm, error)
            y = Double(*(half / s[:, None] for half in refined.x))
            energies = _SKEW_MARGIN * math.sqrt(norm) * refined.remainders  # of each packed column's error
            self.root = self._root(y, energies, refined.lengths)
            if self.root.deviations.max() < 30 * least_deviation(self.packing.width):
                break
        self._form(y, energies, matrix.skew)

    def _root(self, y: Double, energies: np.ndarray, lengths: np.ndarray) -> SignedRoot:
        u, packing = self._u, self.packing
        own, shift = (np.arange(u.shape[0]), packing.place), np.zeros((u.shape[0], packing.width))
        shift[own] = np.append(np.zeros(self.p), self._d)
        inner = precise_times(u, y.high) + Double(u @ y.low, 0.0)
        sizes = np.sqrt(abs(inner.rounded()[own])) + energies[packing.place]  # of U's columns, in G⁻¹'s norm
        summing = 2 * precise_error(np.diff(u.indptr).max(), u.shape[1]) * np.outer(row_norms(u), lengths)
        return signed_root(packing, inner + Double(-shift, 0.0), np.outer(sizes, energies) + summing, self.p)

    def _form(self, y: Double, energies: np.ndarray, skew: float) -> None:
        """F, packed; the rounding of each of its rows; and each group's error from the solves, in G's norm."""
        packing, groups, (*earlier, last) = self.packing, self.packing.of_unknown, self.root.factors
        unit = (packing.width + 4) * ROUNDOFF
        lost = 2 * unit**2 * packing.unpacked(abs(y.high), groups) @ self.root.sizes if earlier else 0
        for factor in earlier:
            y = packing.times(y, groups, factor)
        self.f = (whole := packing.unpacked(y.rounded(), groups)) @ last
        self._rounding = np.sqrt(squares((unit * (abs(whole) @ abs(last)) + lost).T))
        sums = np.zeros(self.signs.shape)
        np.add.at(sums, packing.of_row, energies[packing.place, None] * self.root.sizes)
        self._energies = np.sqrt(squares(sums.T))
        if skew:  # F stands in for what G's transpose would give, too
            self._energies += _SKEW_MARGIN * skew * np.sqrt(self._grounded_norm * packing.summed(squares(self.f.T)))

    @property
    def extra(self) -> int:
        """The number of grounded unknowns."""
        return len(self._grounded)

    @property
    def is_known(self) -> bool:
        """Whether S surely has one negative eigenvalue per grounded unknown, so that A is definite on the subspace."""
        return bool(self.root.deviations.max() < 0.5)

    @cached_property
    def added(self) -> np.ndarray:
        """What taking the grounding away adds to each variance."""
        return np.einsum("ij,ij,ij->i", self.f, self.f, np.take((1 - self.signs) / 2, self.packing.of_unknown, axis=0))

    @cached_property
    def norm(self) -> float:
        """An upper bound on ‖Z‖₂."""
        return self._grounded_norm + float(self.packing.summed(self.added + self.doubts()).max())

    def doubts(self, variances: np.ndarray | None = None) -> np.ndarray:
        """Numbers d such that entry (i, j) of `entries` is off by at most √(dᵢ·dⱼ). `variances` are at least G⁻¹'s."""
        packing, groups = self.packing, self.packing.of_unknown
        moved = (
            self._rounding + np.sqrt(self._grounded_norm if variances is None else variances) * self._energies[groups]
        )
        sizes = np.square(np.sqrt(squares(self.f.T)) + moved)
        share = np.sqrt(packing.summed(moved * moved) / packing.summed(sizes).clip(np.finfo(float).tiny)) + ROUNDOFF
        return (self._relative_errors() + share)[groups] * sizes + moved * moved / share[groups]

    def total_error(self, inverse_norm: float) -> float:
        """The error of F·J·Fᵀ in the Frobenius norm. It and G⁻¹'s `inverse_norm` are in the unit of `Totals.xx`."""
        weights, summed = self.s * self.s / self.s.max(), self.packing.summed
        moved = np.sqrt(summed(weights * self._rounding**2)) + math.sqrt(inverse_norm) * self._energies
        sizes = np.sqrt(summed(weights * squares(self.f.T))) + moved
        return float(np.linalg.norm(sizes * (self._relative_errors() * sizes + 2 * moved)))

    def _relative_errors(self) -> np.ndarray:
        """The error of each group's J, as the inverse of RᵀS·R, with the rounding of a sum over its columns."""
        return self.root.deviations / (1 - self.root.deviations) + (self.packing.width + 4) * ROUNDOFF

    def entries(self, places: Places) -> np.ndarray:
        """Those entries of F·J·Fᵀ."""
        rows, columns, is_diagonal = places
        groups, values = self.packing.of_unknown, np.zeros(len(rows))
        for place in range(self.packing.width):
            values += (self.f[:, place] * self.signs[groups, place])[rows] * self.f[columns, place]
        return values if is_diagonal else values * (groups[rows] == groups[columns])

    def offsets(self, products: Products) -> Offsets:
        """What takes those products of G⁻¹ to Z's, in the caller's units."""
        rows = sp.eye_array(len(self.s), format="csr") if products.rows is None else products.rows
        scaled, lengths = rows @ sp.diags_array(self.s, format="csr"), np.diff(rows.indptr)
        images = scaled @ self._unpacked[0]
        signed = images @ sp.diags_array(np.where(np.arange(images.shape[1]) < self.p, -1.0, 1.0))
        (left, right), own = products.pairs, (signed * images).sum(axis=1)
        pairs = [
            (signed[left[span]] * images[right[span]]).sum(axis=1) for span in column_spans(len(left), _PAIRS_AT_ONCE)
        ]
        doubts = np.square(abs(scaled) @ np.sqrt(self.doubts())) * (1 + lengths)  # which covers the sums' rounding
        is_free = np.ones(len(self.s))
        is_free[self.subspace.fixed] = 0
        return Offsets(np.concatenate([own, *pairs]), doubts, abs(rows) @ is_free == 0)

    @cached_property
    def _unpacked(self) -> tuple[Any, Any]:
        packing = self.packing
        return packing.unpacked(self.f, packing.of_unknown), packing.unpacked(self.root.values, packing.of_row)

    @cached_property
    def border(self) -> Border:
        diagonal_shift = sp.csr_array((self._d, (self._grounded, self._grounded)), (len(self.s),) * 2)
        return Border(self.subspace.rows, diagonal_shift)

    def constrained(self, x: np.ndarray, wanted: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """The solution of A·x + Cᵀλ = v with C·x = `wanted`, and λ, from x = G⁻¹v."""
        (f, r), sums = self._unpacked, self._u @ x
        sums[: self.p] -= wanted
        (weights := r.T @ sums)[self.p :] *= -1
        return x - f @ weights, (r @ weights)[: self.p]

    def conditioned(self, x: np.ndarray, normals: np.ndarray) -> np.ndarray:
        """Draws with covariance Z, from draws with covariance G⁻¹ and a normal number for each grounded unknown."""
        (f, r), rows = self._unpacked, self.subspace.rows
        root = r[: self.p, : self.p].T
        x -= f @ np.vstack([root @ (rows @ x), -normals])
        left = precise_times(rows, x).rounded()  # that step's rounding, which a plain sum would bury in its own
        x -= f @ np.vstack([root @ left, np.zeros(normals.shape)])
        x[self.subspace.fixed] = 0
        return x

    def conditioned_transposed(self, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The transpose of the linear map `conditioned`, with a part for each of its arguments. It overwrites v."""
        (f, r), rows = self._unpacked, self.subspace.rows
        v[self.subspace.fixed] = 0
        sums = f.T @ v
        return v - rows.T @ (r[: self.p, : self.p] @ sums[: self.p]), sums[self.p :]

    def covariance_error(self, size: float) -> float:
        """The relative error that `conditioned` adds to the covariance, in any direction. `size` bounds ‖G‖."""
        moved = self._energies + np.sqrt(size * self.packing.summed(self._rounding**2))
        return 4 * float((self.root.deviations + 2 * moved).max())

    def logdet(self, plain: Subspace) -> tuple[float, float]:
        """logdet(NᵀA·N) − logdet(G) for an orthonormal N, with its error. `plain` is in the caller's units."""
        terms = self.root.logdet, 2 * self.subspace.log_sizes, -float(np.log(self._d).sum()), -plain.logdet
        error = self.root.logdet_error + plain.logdet_error + 64 * ROUNDOFF * (sum(map(abs, terms)) + len(self._d))
        return sum(terms), error if plain.is_known else math.inf
