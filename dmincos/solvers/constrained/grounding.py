"""Which unknowns to ground, by doubling their diagonal entries, so that a semidefinite matrix becomes definite.

Any choice that does so gives the same answer. A poor one costs digits, and one too many costs a column.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from dmincos.bounds.probing import FEW, MANY, gaussian_probes, root_mean_square
from dmincos.bounds.refinement import Refinement
from dmincos.kernels.arrays import squares
from dmincos.operators.base import Operator
from dmincos.operators.local import SparseOperator
from dmincos.operators.preconditioned import FactorSystem
from dmincos.solvers.constrained.arrow import Arrow
from dmincos.solvers.constrained.components import Components
from dmincos.solvers.constrained.packing import has_room, require_room

WEAK = 100  # times the level of rounding: eigenvalues up to here are looked at
_CLEAR = 5  # and from here on are not zero
GAP = 100  # by which one that is not zero must exceed those that are
_SPARE = 4  # columns beyond the weak directions, which show that none was missed
_ROUGH = 1e-7  # the relative error of G⁻¹ from which more unknowns are grounded
_FADED = 1e-4  # the length to which inverse iteration takes a direction that is not weak


def rounding_level(matrix: Operator) -> float:
    """The eigenvalues of S·A·S that its last digits could make zero."""
    return 4 * matrix.rounding.last_digits + matrix.entry_error + matrix.skew


def level_components(
    matrix: Operator, components: np.ndarray, perturbation: float, signs: np.ndarray | float = 1.0
) -> tuple[np.ndarray, float]:
    """Marks for those whose rows sum to zero, as a Laplacian's do: to rounding, or to within the `perturbation`.

    Also the largest residual of a constant that only the perturbation excuses. Columns are summed with these `signs`.
    """
    sums, s = matrix.precise_product((np.ones(matrix.n) * signs)[:, None], 2).rounded()[:, 0], matrix.s
    lengths = np.bincount(components, 1 / s / s)
    residuals = np.sqrt(np.bincount(components, np.square(s * sums)) / lengths)
    is_exact = residuals <= rounding_level(matrix)
    is_centred = abs(np.bincount(components, sums)) / lengths <= perturbation / np.sqrt(np.bincount(components))
    is_excused = ~is_exact & (residuals <= perturbation) & is_centred  # which a ridge is not
    return is_exact | is_excused, float(residuals.max(initial=0, where=is_excused))


def heaviest(matrix: Operator, components: np.ndarray, is_wanted: np.ndarray) -> np.ndarray:
    """The first unknown with the largest diagonal entry, in each wanted component."""
    largest, first = np.full(len(is_wanted), -np.inf), np.full(len(is_wanted), matrix.n)
    np.maximum.at(largest, components, matrix.diagonal)
    best = np.flatnonzero(matrix.diagonal >= (1 - 1e-9) * largest[components])
    np.minimum.at(first, components[best], best)
    return first[is_wanted]


def guessed_in_sets(matrix: Operator, sets: Components) -> np.ndarray:
    """An unknown in each inner set that has a null vector of ones and minus ones, as two fixed effects do.

    That spares the search two factorings. The signs come from the double cover of the graph: each unknown has a node
    for either sign, and a positive entry links opposite signs.
    """
    if not (len(sets.border) and isinstance(matrix, SparseOperator)):
        return np.zeros(0, np.int64)
    inside = sp.diags_array(1.0 * ~sets.is_border, format="csr")
    links = sp.triu(inside @ matrix.matrix @ inside, 1, "csr")
    like, unlike = links < 0, links > 0
    labels = connected_components(sp.block_array([[like, unlike], [unlike, like]]), directed=False)[1]
    signs, s = np.sign(np.subtract(*np.split(labels, 2))) * ~sets.is_border, matrix.s
    is_level = level_components(matrix, sets.inner, 0.0, signs)[0] & (np.bincount(sets.inner, signs == 0) == 0)
    # That product has only the sum of all the sets' images on the border.
    images = matrix.matrix[sets.border] @ sp.csr_array((signs, (np.arange(matrix.n), sets.inner)))
    is_level &= s[sets.border] ** 2 @ images.power(2) <= rounding_level(matrix) ** 2 * np.bincount(sets.inner, s**-2)
    return heaviest(matrix, sets.inner, is_level)


def _members(labels: np.ndarray, wanted: np.ndarray) -> Iterator[np.ndarray]:
    order, stops = np.argsort(labels, kind="stable"), np.cumsum(sizes := np.bincount(labels))
    return (order[stops[label] - sizes[label] : stops[label]] for label in wanted.tolist())


def _pivots(basis: np.ndarray) -> np.ndarray:
    """Rows of an orthonormal basis that are far apart. Fixed weights break ties, so that rounding does not."""
    weights = 1 + 0.05 * np.random.default_rng(0).random(len(basis))
    return scipy.linalg.qr(basis.T * weights, mode="r", pivoting=True, check_finite=False)[1][: basis.shape[1]]


def suggested_by(rows: sp.csr_array, s: np.ndarray, components: Components, grounded: np.ndarray) -> np.ndarray:
    """More unknowns, where there are more constraints than grounded ones, as if the rows spanned the null space."""
    rows, arrow = Arrow.of(rows, components := components.for_rows(rows))
    packing, found = arrow.local, [components.border if arrow.shared else grounded[:0]]
    short = np.flatnonzero(np.bincount(packing.of_unknown[grounded], minlength=packing.count) < packing.sizes)
    if not len(short):
        return found[0]
    vectors = arrow.packed(rows)
    for group, own in zip(short, _members(packing.of_unknown, short)):
        block = vectors[own, : packing.sizes[group]]
        found.append(own[_pivots(np.linalg.qr(block / abs(block).max(axis=0) / s[own, None])[0])])
    return np.concatenate(found)


class Weakness(NamedTuple):
    """What a search found of the least eigenvalues of S·G·S."""

    unknowns: np.ndarray  # to ground, one for each that is within the limit
    zero: float = 0.0  # the largest of those, in size
    least: float = math.inf  # of the others: about, and perhaps only if it is weak too
    sizes: np.ndarray | None = None  # of that one's eigenvector, if it is weak
    is_indefinite: bool = False  # beyond what the last digits explain

    def is_clear(self, level: float) -> bool:
        return self.least >= max(_CLEAR * level, GAP * self.zero) or self.sizes is None


def least_eigenvalue(system: FactorSystem, power: int = 1) -> float:
    """An estimate of the least eigenvalue of S·G·S. If many are near it, it is too low, by up to n^(1 / 2·power)."""
    if system.failure:
        return 0.0
    s, probes = system.matrix.s[:, None], np.random.default_rng(0).random((system.n, FEW))
    probes -= 0.5  # uniform ones are cheaper than Gaussian ones, and no bound rests on these
    probes *= math.sqrt(12) / s
    with np.errstate(all="ignore"):
        x = system.precondition(probes)
        for _ in range(power - 1):
            x = system.precondition(x / s / s)
        return float(np.power(root_mean_square(np.divide(x, s, out=x)), -1 / power))


def _iterated(shifted: FactorSystem, shift: float, width: int) -> np.ndarray:
    s, block = shifted.matrix.s[:, None], gaussian_probes(shifted.n, width, 0, 3)
    for _ in range(3):
        block = shift * shifted.precondition(block / s) / s
    return block


def weak_bases(
    shifted: FactorSystem, shift: float, components: np.ndarray, most: float
) -> tuple[np.ndarray, list[tuple[np.ndarray, int]]] | None:
    """An orthonormal basis of each component's weak directions, packed; and its unknowns, with their number."""
    width = FEW
    while width < 4 * (most + FEW):
        require_room(shifted.n, width)
        block, found = _iterated(shifted, shift, width), []
        weak = np.flatnonzero(np.bincount(components, squares(block.T)) > _FADED**2 * width)
        for own in _members(components, weak):
            vectors, values, _ = np.linalg.svd(block[own], full_matrices=False)
            count = int(np.count_nonzero(values > _FADED * math.sqrt(width)))
            if count > width - _SPARE:
                break
            block[own, :count] = vectors[:, :count]
            found.append((own, count))
        else:
            return block, found
        width *= 2 if width > FEW else 4
    return None


def inner_weakness(system: FactorSystem, sets: Components, limit: float, most: float) -> Weakness:
    """As `weakness`, for each inner set alone: the border is held still."""
    return weakness(system, Components.without_border(sets.inner), limit, most, held=sets.border)


def weakness(system: FactorSystem, sets: Components, limit: float, most: float, held: Any = slice(0)) -> Weakness:
    """The eigenvalues up to `limit`, by inverse iteration on each component. It grounds border unknowns if it can.

    Any `held` unknowns are left out of the search.
    It finds none if G is indefinite, or if one component has over `most`.
    """
    matrix, s, components, is_border = system.matrix, system.matrix.s[:, None], sets.whole, sets.is_border
    shift, nothing = 25 * rounding_level(matrix), Weakness(np.zeros(0, np.int64))
    with np.errstate(all="ignore"):
        if not system.failure:
            nothing = nothing._replace(least=least_eigenvalue(system))
            if nothing.least > 10 * shift:
                return nothing
        (shifts := np.full(matrix.n, shift))[held] = 1
        shifted = system.with_diagonal_shift(shifts / matrix.s / matrix.s)
        if shifted.failure or not (bases := weak_bases(shifted, shift, components, most)):
            return nothing._replace(is_indefinite=bool(shifted.failure))
    block, found = bases
    image = s * matrix.precise_product(s * block, 2).rounded()
    unknowns, zero, least, sizes = [nothing.unknowns], 0.0, math.inf, None
    for own, count in found:
        square = block[own, :count].T @ image[own, :count]
        values, vectors = np.linalg.eigh((square + square.T) / 2)
        if null := int(np.count_nonzero(values <= limit)):
            rows = own[is_border[own]] if np.count_nonzero(is_border[own]) >= null else own
            unknowns.append(rows[_pivots(block[rows, :count] @ vectors[:, :null])])
            zero = max(zero, float(abs(values[:null]).max()))
        if null < count and values[null] < least:
            least, sizes = float(values[null]), np.zeros(matrix.n)
            sizes[own] = abs(block[own, :count] @ vectors[:, null])
    return Weakness(np.concatenate(unknowns), zero, nothing.least if sizes is None else least, sizes)


def steadying(system: FactorSystem, components: np.ndarray) -> np.ndarray:
    """More unknowns, spread over the components that are still so ill-conditioned that G⁻¹'s entries would be rough.

    Their weakest directions then go to the term of low rank, which is found in twice the precision.
    """
    matrix, s, found = system.matrix, system.matrix.s[:, None], [np.zeros(0, np.int64)]
    if system.failure or not has_room(matrix.n, 2 * MANY):
        return found[0]
    v = gaussian_probes(matrix.n, MANY, 0, 3) / s
    with np.errstate(all="ignore"):  # refined, so that the factor's rounding does not decide the pivots
        refined = Refinement(matrix, system.precondition, v, system.precondition(v), 0)
        refined.refine_until(lambda: False, 3)
    block = np.nan_to_num(refined.x.rounded() / s)
    gains = np.sqrt(np.bincount(components, squares(block.T)) / MANY)
    for own in _members(components, np.flatnonzero(is_rough(matrix, 1 / gains))):
        found.append(own[_pivots(np.linalg.qr(block[own, : max(len(own) // 8, 1)])[0])])
    return np.concatenate(found)


def is_rough(matrix: Operator, least: Any) -> Any:
    """Whether G⁻¹ would lose too many digits, where S·G·S has about that least eigenvalue."""
    return matrix.rounding.last_digits > _ROUGH * least
