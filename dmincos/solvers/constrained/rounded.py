"""The null space of data that was rounded: tiny eigenvalues, of either sign, that a wide gap parts from the rest."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dmincos.kernels.arrays import squares
from dmincos.operators.preconditioned import FactorSystem
from dmincos.solvers.constrained.grounding import GAP, weak_bases

_ITERATIONS = 4  # of inverse iteration, for the first eigenvalue beyond the weak ones


class Gap(NamedTuple):
    """Between the eigenvalues that count as zero and the others, for a diagonal near 1."""

    nullity: int
    zero: float  # the largest of the first, in size
    following: float  # the least of the others, or a lower estimate

    def words(self) -> str:
        return (
            f"{self.nullity} eigenvalue(s), of up to {self.zero:.0e} times the diagonal, were taken for zero. "
            f"The next is {self.following / self.zero:.0e} times as large, or more"
        )


class RoundedNullSpace(NamedTuple):
    rows: sp.csr_array  # orthonormal in unit scale
    components: np.ndarray  # of each row
    eigenvalues: np.ndarray  # of each row
    gap: Gap


def rounded_null_space(
    system: FactorSystem, grounding: np.ndarray, components: np.ndarray, ceiling: float, most: float
) -> RoundedNullSpace | None:
    """The most eigenvectors, with eigenvalues up to the `ceiling`, that end at a wide gap; or None if there are none.

    They are those of the system's matrix less the diagonal `grounding`. A component may have about `most` weak ones.
    """
    matrix, s = system.matrix, system.matrix.s[:, None]

    def times(block: np.ndarray) -> np.ndarray:
        return s * matrix.precise_product(s * block, 2).rounded() - (grounding[:, None] * s * s) * block

    with np.errstate(all="ignore"):
        shifted = system.with_diagonal_shift(ceiling * (matrix.diagonal - grounding) - grounding)
        if shifted.failure or not (bases := weak_bases(shifted, ceiling, components, most)):
            return None
    block, found = bases
    image, values = times(block), []
    for own, count in found:
        square = block[own, :count].T @ image[own, :count]
        own_values, vectors = np.linalg.eigh((square + square.T) / 2)
        block[own, :count] = block[own, :count] @ vectors
        values.append(own_values)
    if not sum(map(len, values)):
        return None

    beyond = np.random.default_rng(0).standard_normal((matrix.n, 1))
    for step in range(_ITERATIONS + 1):
        beyond = shifted.precondition(beyond / s / np.linalg.norm(beyond)) / s if step else beyond
        for own, count in found:
            beyond[own] -= block[own, :count] @ (block[own, :count].T @ beyond[own])
    is_any_left = sum(map(len, values)) < matrix.n
    last = float(np.vdot(beyond, times(beyond)) / squares(beyond)[0]) if is_any_left else math.inf

    ordered = np.sort(np.concatenate(values))
    zeros, following = np.maximum.accumulate(abs(ordered)), np.append(ordered[1:], last)
    if not len(cuts := np.flatnonzero((ordered <= ceiling) & (following > GAP * zeros))):
        return None
    gap = Gap(int(cuts[-1]) + 1, max(float(zeros[cuts[-1]]), 1e-300), float(following[cuts[-1]]))
    parts = [(own, k) for (own, _), each in zip(found, values) for k in np.flatnonzero(each <= ordered[cuts[-1]])]
    pointers = np.cumsum([0, *(len(own) for own, _ in parts)])
    entries = np.concatenate([block[own, k] for own, k in parts]), np.concatenate([own for own, _ in parts])
    rows = sp.csr_array((*entries, pointers), (len(parts), matrix.n))
    taken = np.concatenate([each[each <= ordered[cuts[-1]]] for each in values])
    return RoundedNullSpace(rows, np.array([components[own[0]] for own, _ in parts]), taken, gap)
