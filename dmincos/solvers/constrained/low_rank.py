"""The inverse on a subspace, as that of a grounded matrix G less a term of low rank; and that term's errors.

With G = A + E·d·Eᵀ, U = [Cᵀ, E·d], Y = G⁻¹U and S = UᵀY − diag(0, d), the inverse is Z = G⁻¹ − Y·S⁻¹·Yᵀ. Where
RᵀS·R = J, a diagonal of signs, that is G⁻¹ − F·J·Fᵀ for F = Y·R. All is in the units that bring G's diagonal near 1.

With a border, F has three parts: one for the local rows, one for the shared rows, and one that pins the border.
"""

from __future__ import annotations

import math
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dmincos.bounds.refinement import Apply, Refinement
from dmincos.caching import cached_property
from dmincos.factors.base import Places
from dmincos.kernels.arrays import unit_columns
from dmincos.kernels.precise.splitting import Double
from dmincos.operators.base import Operator
from dmincos.solvers.constrained.arrow import Arrow, ArrowRoot, arrow_root, side_by_side
from dmincos.solvers.constrained.bordered import ConstraintBlocks
from dmincos.solvers.constrained.inexact import Inexact
from dmincos.solvers.constrained.packing import precise_error, precise_times, row_norms
from dmincos.solvers.constrained.pinning import Pinning, shared_solutions
from dmincos.solvers.constrained.signed_root import least_deviation
from dmincos.solvers.constrained.subspace import Subspace
from dmincos.solvers.constrained.terms import SKEW_MARGIN, SignedTerm, Solutions
from dmincos.solvers.states import Offsets
from dmincos.solvers.work import Products
from dmincos.steps import ROUNDOFF, column_spans

_MOST_CORRECTIONS = 16  # enough for 28 digits, where each gains two
_ERRORS = 1e-14, 1e-28  # of Y: the second, only if the first leaves the root of S rough
_PAIRS_AT_ONCE = 2**17
_SINGULAR = 1e-6  # what G's last digits may do to a group's variances, from which it counts as singular


def refined_to(refined: Refinement, norm: float, error: float) -> Refinement:
    """The refinement, taken to that relative error if it can be."""
    refined.refine_until(lambda: bool((norm * refined.remainders <= error * refined.lengths).all()), _MOST_CORRECTIONS)
    return refined


class _Columns(NamedTuple):
    """The columns of U, as rows. A constraint has the sign +, and a *release*, which takes a grounding away, has −.

    The runs are: local constraints, and their sets' releases; and with a border, its slack rows, the shared
    constraints, the late releases, and the border's releases.
    """

    rows: sp.csr_array
    signs: np.ndarray
    shift: np.ndarray  # what S's diagonal lacks of UᵀY's
    shared_count: int  # of the rows after the first two runs
    released: np.ndarray  # the amounts of grounding

    @classmethod
    def of(cls, subspace: Subspace, d: np.ndarray, is_late: np.ndarray) -> _Columns:
        """A border unknown that G does not ground is grounded by 1 in its slack row, so that freeing it is safe."""
        n, border, rows = len(d), subspace.components.border, subspace.rows
        amounts = d.copy()
        amounts[border], is_border = np.where(d[border] > 0, d[border], 1), subspace.components.is_border

        def releases(is_wanted: np.ndarray) -> tuple[Any, int, np.ndarray]:
            own = np.flatnonzero(is_wanted & (amounts > 0))
            return unit_columns(n, own, amounts[own]).T, -1, amounts[own]

        split = subspace.arrow.split
        runs = [(rows[:split] if len(border) else rows, 1, np.zeros(split)), releases(~is_late & ~is_border)]
        if len(border):
            slack = sp.csr_array((len(border), n)), -1, amounts[border] - d[border]
            shared = rows[split:], 1, np.zeros(rows.shape[0] - split)
            runs += [slack, shared, releases(is_late & ~is_border), releases(is_border)]
        blocks, signs, shifts = zip(*runs)
        sizes = [len(shift) for shift in shifts]
        signs, shift = np.repeat(np.array(signs, float), sizes), np.concatenate(shifts)
        return cls(sp.vstack(blocks, format="csr"), signs, shift, sum(sizes[2:]), amounts[amounts > 0])


class LowRank:
    """The term of low rank that takes G⁻¹ to the inverse on the subspace.

    `apply` approximates the inverse of the grounded `matrix`, whose norm in unit scale is at most `norm`.
    """

    def __init__(
        self, matrix: Operator, apply: Apply, norm: float, subspace: Subspace, diagonal_shift: np.ndarray
    ) -> None:
        self.subspace, self.s, self.p, self._grounded_norm = subspace, matrix.s, subspace.rows.shape[0], norm
        self._d = diagonal_shift * self.s * self.s
        self._find(matrix, apply, np.zeros(matrix.n, bool))
        # A group that only a shared constraint makes definite must stay grounded until that has been imposed.
        if most := self.p - subspace.arrow.split:
            local, packing = self.terms[0], self.terms[0].packing
            doubts = (matrix.rounding.last_digits + matrix.entry_error) * packing.summed(local.added)
            doubts[~(self._root.local.deviations < 0.5) | np.isnan(doubts)] = math.inf
            if len(worst := [k for k in np.argsort(doubts)[-most:] if doubts[k] > _SINGULAR]):
                self._find(matrix, apply, np.isin(packing.of_unknown, worst))

    def _find(self, matrix: Operator, apply: Apply, is_late: np.ndarray) -> None:
        s, norm, components = self.s[:, None], self._grounded_norm, self.subspace.components
        self._columns = columns = _Columns.of(self.subspace, self._d, is_late)
        arrow = Arrow(columns.rows, components.inner, columns.shared_count)
        pinning = Pinning(matrix, apply, components.border, arrow) if arrow.shared else None
        v = arrow.packed(columns.rows) / s
        refined = pinning.refinement(v) if pinning else Refinement(matrix, apply, v, apply(v), 0)
        for error in _ERRORS:
            refined_to(refined, norm, error)
            found = refined.x.high / s, refined.x.low / s, refined.remainders, refined.lengths
            high, low, remainders, lengths = map(pinning.with_zeros, found) if pinning else found
            solutions = Solutions(Double(high, low), SKEW_MARGIN * math.sqrt(norm) * remainders)
            self._inner = inner = _inner_products(columns.rows, arrow, solutions, lengths)
            if pinning:
                pinning.fill_slack_rows(inner, solutions)
            (shift := np.zeros(inner.errors.shape))[arrow.diagonal] = columns.shift
            self._root = root = arrow_root(arrow, inner.values + Double(-shift, 0.0), inner.errors, columns.signs)
            if root.deviation < 30 * least_deviation(arrow.width):
                break
        self._form_terms(root, solutions, pinning, matrix.skew)

    def _form_terms(self, root: ArrowRoot, solutions: Solutions, pinning: Pinning | None, skew: float) -> None:
        arrow, signs, known = root.arrow, self._columns.signs, (self._grounded_norm, skew)
        if not pinning:
            self.terms = [SignedTerm(arrow.local, signs, solutions, root.local, root.local.deviations, *known)]
            return
        assert arrow.shared and root.shared
        packing, pins = pinning.pins(self._inner)
        self._pins, ones = pins, np.ones(packing.width)
        self._root_with_pins = pinning.with_pins(root.unpacked(), self._inner, pins.values)
        local, shared = solutions.part(slice(arrow.local.width)), shared_solutions(solutions, root)
        self.terms = [
            SignedTerm(arrow.local, signs[: arrow.split], local, root.local, root.deviations_of(root.local), *known),
            SignedTerm(
                arrow.shared, signs[arrow.split :], shared, root.shared, root.deviations_of(root.shared), *known
            ),
            SignedTerm(packing, ones, solutions.part(pinning.columns), pins, pins.deviations, *known),
        ]

    @property
    def has_border(self) -> bool:
        return len(self.subspace.components.border) > 0

    @property
    def extra(self) -> int:
        """The number of releases, which each take a normal number in a draw."""
        return int(np.count_nonzero(self._columns.signs < 0))

    @property
    def is_known(self) -> bool:
        """Whether S surely has one negative eigenvalue for each release, so that A is definite on the subspace."""
        return all(term.deviations.max() < 0.5 for term in self.terms)

    @property
    def has_wrong_inertia(self) -> bool:
        """Whether S surely has an eigenvalue of the wrong sign."""
        return self._root.has_wrong_inertia

    @cached_property
    def norm(self) -> float:
        """An upper bound on ‖Z‖₂."""
        return self._grounded_norm + sum(term.largest_sum(term.added + term.doubts()) for term in self.terms)

    def doubts(self, variances: np.ndarray) -> np.ndarray:
        """Numbers d such that entry (i, j) of `entries` is off by at most √(dᵢ·dⱼ). `variances` are at least G⁻¹'s."""
        return reduce(np.add, (term.doubts(variances) for term in self.terms))

    def total_error(self, inverse_norm: float) -> float:
        """The error of F·J·Fᵀ in the Frobenius norm. It and G⁻¹'s `inverse_norm` are in the unit of `Totals.xx`."""
        return sum(term.total_error(self.s, inverse_norm) for term in self.terms)

    def entries(self, places: Places) -> np.ndarray:
        """Those entries of F·J·Fᵀ."""
        return reduce(np.add, (term.entries(places) for term in self.terms))

    def offsets(self, products: Products) -> Offsets:
        """What takes those products of G⁻¹ to Z's, in the caller's units."""
        rows = sp.eye_array(len(self.s), format="csr") if products.rows is None else products.rows
        scaled, lengths = rows @ sp.diags_array(self.s, format="csr"), np.diff(rows.indptr)
        f, _, _, signs = self.unpacked
        signed = (images := scaled @ f) @ sp.diags_array(-signs)
        (left, right), own = products.pairs, (signed * images).sum(axis=1)
        pairs = [
            (signed[left[span]] * images[right[span]]).sum(axis=1) for span in column_spans(len(left), _PAIRS_AT_ONCE)
        ]
        roots = np.sqrt(self.doubts(np.full(len(self.s), self._grounded_norm)))
        doubts = np.square(abs(scaled) @ roots) * (1 + lengths)  # which covers the sums' rounding
        is_free = np.ones(len(self.s))
        is_free[self.subspace.fixed] = 0
        return Offsets(np.concatenate([own, *pairs]), doubts, abs(rows) @ is_free == 0)

    @cached_property
    def unpacked(self) -> tuple[Any, Any, sp.csr_array, np.ndarray]:
        """F, R, Uᵀ and J, with any pins last."""
        parts = [term.packing.unpacked(term.f, term.packing.of_unknown) for term in self.terms]
        u, signs, *_ = self._columns
        if not self.has_border:
            return parts[0], self._root.unpacked(), u, signs
        u = sp.vstack([u, unit_columns(len(self.s), border := self.subspace.components.border).T], format="csr")
        return side_by_side(*parts), self._root_with_pins, u, np.append(signs, np.ones(len(border)))

    @cached_property
    def constraint_blocks(self) -> ConstraintBlocks:
        return ConstraintBlocks(self.subspace.rows, sp.diags_array(self._d, format="csr"))

    def constrained(self, x: np.ndarray, wanted: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """The solution of A·x + Cᵀλ = v with C·x = `wanted`, and λ, from x = G⁻¹v."""
        f, r, u, signs = self.unpacked
        (sums := u @ x)[constraints := np.flatnonzero(signs > 0)[: self.p]] -= wanted
        weights = signs[:, None] * (r.T @ sums)
        return x - f @ weights, (r @ weights)[constraints]

    def covariance_error(self, size: float) -> float:
        """The relative error that the terms add to a draw's covariance, in any direction. `size` bounds ‖G‖."""
        if not self.has_border:
            return self.terms[0].covariance_error(size)
        # A shared constraint that the local ones nearly imply magnifies whatever strays from their subspace.
        arrow, (_, r, u, signs) = self._root.arrow, self.unpacked
        shared = np.flatnonzero(signs > 0)[self.subspace.arrow.split : self.p]
        lengths = np.sqrt(abs(self._inner.values.rounded()[arrow.diagonal][shared])) + row_norms(u[shared])
        gain = 1 + float(np.linalg.norm(lengths @ abs(r[shared][:, shared].toarray())))
        return gain * sum(term.covariance_error(size + 1) for term in self.terms)  # the slack rows ground by up to 1

    def logdet(self, plain: Subspace) -> tuple[float, float]:
        """logdet(NᵀA·N) − logdet(G) for an orthonormal N, with its error. `plain` is in the caller's units."""
        root, released = self._root, self._columns.released
        of_pins, pins_error = (self._pins.logdet, self._pins.logdet_error) if self.has_border else (0.0, 0.0)
        terms = root.logdet, 2 * self.subspace.log_sizes, -float(np.log(released).sum()), -plain.logdet, -of_pins
        error = root.logdet_error + pins_error + plain.logdet_error
        error += 64 * ROUNDOFF * (sum(map(abs, terms)) + len(released))
        return sum(terms), error if plain.is_known else math.inf


def _inner_products(u: sp.csr_array, arrow: Arrow, solutions: Solutions, lengths: np.ndarray) -> Inexact:
    """UᵀY, packed. `lengths` are those of Y's columns."""
    y, energies, _ = solutions
    inner = precise_times(u, y.high) + Double(u @ y.low, 0.0)
    sizes = np.sqrt(abs(inner.rounded()[arrow.diagonal])) + energies[arrow.diagonal[1]]  # of U's columns, in G⁻¹'s norm
    summing = 2 * precise_error(np.diff(u.indptr).max(), u.shape[1]) * np.outer(row_norms(u), lengths)
    return Inexact(inner, np.outer(sizes, energies) + summing)
