"""The inverse square root of a packed matrix with known signs, measured, however ill-conditioned it is."""

from __future__ import annotations

from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from dmincos.kernels.precise.splitting import Double
from dmincos.solvers.constrained.packing import Packing
from dmincos.steps import ROUNDOFF

_MOST_PASSES = 3
_ROUGH = 300  # times the rounding of a well-conditioned matrix's root, from which another pass pays


class SignedRoot(NamedTuple):
    """R, packed, for which RᵀS·R = J + Δ. J is a diagonal of signs, and R is block triangular by their runs."""

    factors: list[np.ndarray]  # whose exact product is R
    values: np.ndarray  # that product, rounded
    sizes: np.ndarray  # at least |R|
    deviations: np.ndarray  # at least each group's ‖Δ‖. Below 1, it proves that S has the inertia of J
    has_wrong_inertia: bool  # some eigenvalue has the wrong sign, beyond S's errors
    logdet: float  # of |S|
    logdet_error: float


def least_deviation(size: Any) -> Any:
    """That is worth aiming for, with so many rows."""
    return _ROUGH * (size + 3) ** 1.5 * ROUNDOFF


def _inverse_root(stack: np.ndarray) -> np.ndarray:
    """The inverse square root of each matrix's absolute value. It is unique, and so does not jump with the rounding."""
    tiny = np.finfo(float).tiny ** 0.125
    scale = abs(np.einsum("gii->gi", stack)).clip(tiny)[:, :, None] ** -0.5
    values, vectors = np.linalg.eigh(np.nan_to_num((stack + stack.mT) / 2 * scale * scale.mT))
    return scale * (vectors * abs(values).clip(ROUNDOFF)[:, None] ** -0.5) @ vectors.mT


class _Pass(NamedTuple):
    """A root in float64. For each group, the norms of three parts of Δ."""

    values: np.ndarray
    logs: np.ndarray
    shown: np.ndarray
    rounded: np.ndarray
    inherited: np.ndarray  # from the errors of S


def _one_pass(packing: Packing, square: np.ndarray, errors: np.ndarray, signs: np.ndarray) -> _Pass:
    values, figures = np.zeros(square.shape), np.zeros((4, packing.count))
    for groups, members in packing.alike(signs > 0):
        size, j = members.shape[1], signs[members[0]]
        s, r = square[members, :size], np.zeros((len(groups), size, size))
        for p, q in pairwise([0, *np.flatnonzero(np.diff(j)) + 1, size]):
            coupling = (earlier := r[:, :p, :p]).mT @ s[:, :p, p:q]
            signed = j[:p, None] * coupling
            r[:, p:q, p:q] = own = _inverse_root(j[p] * (s[:, p:q, p:q] - coupling.mT @ signed))
            r[:, :p, p:q] = -earlier @ signed @ own
        shown = r.mT @ s @ r - np.diag(j)
        hidden = (abs(r).mT @ each @ abs(r) for each in (2 * (size + 3) * ROUNDOFF * abs(s), errors[members, :size]))
        values[members, :size], figures[0, groups] = r, -2 * np.linalg.slogdet(r)[1]
        figures[1:, groups] = np.nan_to_num(np.linalg.norm([shown, *hidden], axis=(2, 3)), nan=np.inf)
    return _Pass(values, *figures)


def _congruent(packing: Packing, square: Double, errors: np.ndarray, r: np.ndarray) -> tuple[Double, np.ndarray]:
    """RᵀS·R, precisely, with its errors."""
    errors = errors + 2 * packing.product_unit * abs(square.rounded())
    for _ in range(2):
        square = Double(*map(packing.turned, packing.times(square, packing.of_row, r)))
        errors = packing.turned(packing.unpacked(errors, packing.of_row) @ abs(r))
    return square, errors


def signed_root(packing: Packing, square: Double, errors: np.ndarray, signs: np.ndarray) -> SignedRoot:
    """The signed root for a packed S whose entries are off by at most `errors`.

    With several groups, the positive signs must come first. Each pass takes the root of what the last one left.
    """
    passes = [last := _one_pass(packing, square.rounded(), errors, signs)]
    least = least_deviation(packing.sizes)
    while len(passes) < _MOST_PASSES and (last.rounded > np.maximum(least, last.inherited)).any():
        square, errors = _congruent(packing, square, errors, last.values)
        passes.append(last := _one_pass(packing, square.rounded(), errors, signs))

    def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return packing.unpacked(left, packing.of_row) @ right

    factors, logs = [each.values for each in passes], np.array([each.logs for each in passes])
    deviations = last.shown + (hidden := last.rounded + last.inherited)
    # A factor's determinant is as well conditioned as the root of the matrix that it was made for.
    doubts = 2 * np.sqrt(packing.sizes) * (deviations + sum(np.sqrt(each.rounded * least) for each in passes))
    return SignedRoot(
        factors,
        reduce(product, factors),
        reduce(product, map(abs, factors)),
        deviations,
        bool(((last.shown > 1.5) & (hidden < 0.1)).any()),
        float(logs.sum()),
        float(doubts.sum() + 64 * ROUNDOFF * abs(logs).sum()),
    )
