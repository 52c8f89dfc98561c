"""The vectors whose products with a polynomial are wanted, arranged for Â."""

from __future__ import annotations

from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from numpy.polynomial import Chebyshev

from dmincos.bounds.sampling import variance_spread
from dmincos.kernels.arrays import positions_of, power_of_two, unit_columns
from dmincos.solvers.monte_carlo.scaled import GROUP, GroupSeconds, ScaledMatrix
from dmincos.solvers.work import Products

_SAMPLED_GROUPS = 24
# Neighbourhoods are not measured once finding them all would take so many steps on a panel, or one so many seconds.
_MOST_STEPS, _LONGEST_SAMPLE = 2000, 0.005
_PAIRS_AT_ONCE = 2**15


class Vectors(NamedTuple):
    """Sparse vectors of norm 1, in an order that keeps neighbours together; and pairs, sorted by the `left` one.

    Their *products* are listed as in `Products`.
    """

    count: int  # type: ignore[assignment]
    rows: sp.csr_array | None = None  # None stands for the identity
    left: np.ndarray = np.empty(0, np.int64)
    right: np.ndarray = np.empty(0, np.int64)

    @property
    def nonzeros(self) -> int:
        return self.count if self.rows is None else self.rows.nnz

    @property
    def longest(self) -> int:
        return 1 if self.rows is None else int(np.diff(self.rows.indptr).max())

    def taken(self, numbers: np.ndarray) -> sp.csr_array:
        return unit_columns(self.count, numbers).T if self.rows is None else self.rows[numbers]

    def with_partners(self, chosen: Any) -> tuple[sp.csr_array, sp.csr_array, np.ndarray]:
        """The arguments of `ScaledMatrix.products`. A vector's first partner is itself.

        `chosen` must be sorted, and skip no vector that is the left one of a pair.
        """
        chosen = np.arange(chosen.start, chosen.stop) if isinstance(chosen, range) else chosen
        starts = self.left.searchsorted(np.append(chosen, chosen[-1] + 1))
        partners = np.insert(self.right[starts[0] : starts[-1]], starts[:-1] - starts[0], chosen)
        return self.taken(chosen), self.taken(partners), starts - starts[0] + np.arange(len(starts))

    def owned_by(self, is_owner: np.ndarray) -> tuple[Self, np.ndarray]:
        """These vectors with only the pairs that have a marked one, on the left; and the numbers of those pairs."""
        pairs = np.flatnonzero(is_owner[self.left] | is_owner[self.right])
        left, right = self.left[pairs], self.right[pairs]
        left, right = np.where(is_owner[left], [left, right], [right, left])
        order = np.argsort(left, kind="stable")
        return self._replace(left=left[order], right=right[order]), pairs[order]

    def add_products(self, draws: np.ndarray, sums: np.ndarray) -> None:
        """Add each product's terms from a panel of draws."""
        images = draws if self.rows is None else self.rows @ draws
        sums[: self.count] += np.einsum("ij,ij->i", images, images)
        for first in range(0, len(self.left), _PAIRS_AT_ONCE):
            left, right = (
                images.take(each[first : first + _PAIRS_AT_ONCE], axis=0) for each in (self.left, self.right)
            )
            sums[self.count + first :][: len(left)] += np.einsum("ij,ij->i", left, right)

    def geometric_means(self, values: np.ndarray) -> np.ndarray:
        """A value for each product, from one for each vector."""
        return np.append(values, np.sqrt(values[self.left] * values[self.right]))

    def spread(self, draws: Any, risk: float, deviation: float) -> tuple[Any, Any]:
        """The `variance_spread` that holds for all the products at once. A pair rests on two mean squares."""
        pairs = len(self.left)
        return variance_spread(draws, risk / (self.count + 2 * pairs), deviation, has_pairs=bool(pairs))

    def group_seconds(self, scaled: ScaledMatrix) -> GroupSeconds:
        centres = [self.with_partners(group)[1] for group in self.sampled_groups()]
        return scaled.group_seconds(centres, min(_MOST_STEPS * scaled.step_seconds / self.groups, _LONGEST_SAMPLE))

    @property
    def groups(self) -> int:
        return -(-self.count // GROUP)

    def members(self, groups: np.ndarray) -> np.ndarray:
        numbers = (GROUP * groups[:, None] + np.arange(GROUP)).ravel()
        return numbers[numbers < self.count]

    def sampled_groups(self, most: int = _SAMPLED_GROUPS) -> list[np.ndarray]:
        chosen = np.random.default_rng(0).choice(self.groups, min(self.groups, most), replace=False)
        return [self.members(group) for group in np.sort(chosen)[:, None]]


class Arrangement(NamedTuple):
    """The caller's products as `Vectors`."""

    products: Products
    vectors: Vectors
    sizes: np.ndarray  # that each vector was divided by
    places: np.ndarray  # of the caller's products, among those of the vectors

    @classmethod
    def of(cls, products: Products, scaled: ScaledMatrix) -> Arrangement:
        if products.rows is None:
            rows, position, sizes = None, scaled.position, np.empty(scaled.n)
            sizes[position] = scaled.scale
        else:
            rows, position, sizes = _unit_rows(products.rows, scaled)
        # A vector with many partners takes them all, so that they need not each take it into their neighbourhood.
        first, second = np.sort(position[products.pairs], axis=0)
        counts = np.bincount(np.append(first, second), minlength=len(sizes))
        left, right = np.where(counts[first] >= counts[second], [first, second], [second, first])
        order = np.argsort(left, kind="stable")
        places = np.append(position, len(sizes) + positions_of(order))
        return cls(products, Vectors(len(sizes), rows, left[order], right[order]), sizes, places)

    def _factors(self) -> tuple[np.ndarray, np.ndarray]:
        """The sizes of each product's two vectors."""
        sizes, vectors = self.sizes, self.vectors
        return np.append(sizes, sizes[vectors.left]), np.append(sizes, sizes[vectors.right])

    def for_caller(self, values: np.ndarray) -> np.ndarray:
        left, right = self._factors()
        return (values * left * right)[self.places]

    def from_caller(self, values: np.ndarray) -> np.ndarray:
        """The values for all the products, or for only the first of them, which are the vectors' own."""
        arranged, (left, right) = np.empty(len(values)), self._factors()
        arranged[self.places[: len(values)]] = values
        return np.nan_to_num(arranged / left[: len(values)] / right[: len(values)])


def _unit_rows(rows: sp.csr_array, scaled: ScaledMatrix) -> tuple[sp.csr_array, np.ndarray, np.ndarray]:
    """The rows for Â, in order; the place of each; and their sizes, which are zero for an empty one."""
    lengths = np.diff(rows.indptr)
    unit = sp.csr_array(
        (rows.data * scaled.scale[rows.indices], scaled.position[rows.indices], rows.indptr), rows.shape
    )
    largest = power_of_two(abs(unit.copy()).max(axis=1).toarray().ravel())
    unit.data /= largest.repeat(lengths)
    norms = np.sqrt(unit.power(2).sum(axis=1))
    unit.data /= np.where(norms > 0, norms, 1).repeat(lengths)
    last = np.zeros(len(lengths), np.int64)
    np.maximum.at(last, np.arange(len(lengths)).repeat(lengths), unit.indices)
    order = np.argsort(last, kind="stable")
    return unit[order], positions_of(order), (largest * norms)[order]


class ExactJob(NamedTuple):
    """The job of finding a series's products without draws."""

    vectors: Vectors
    series: Chebyshev
    is_local: bool = True


def exact_products(scaled: ScaledMatrix, job: ExactJob, chosen: Any) -> tuple[np.ndarray, np.ndarray]:
    """The products of those vectors with themselves, and those of the pairs that they are the left one of."""
    *_, first_partner = arguments = job.vectors.with_partners(chosen)
    found = (scaled.products if job.is_local else scaled.swept_products)(job.series, *arguments)
    return found[first_partner[:-1]], np.delete(found, first_partner[:-1])
