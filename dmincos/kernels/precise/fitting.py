"""One block of rows' share of a least-squares fit. Its rows are `tall`, `y` and the square roots of their weights."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from dmincos import interrupts
from dmincos.kernels.arrays import power_of_two
from dmincos.kernels.precise.splitting import Double, product

_ENTRIES = 2**16  # of a piece, which stays in cache
LEAST_HEIGHT = 1024  # of a piece


def weighted(tall: Any, roots: np.ndarray | None) -> Any:
    if roots is None:
        return tall
    return sp.diags_array(roots, format="csr") @ tall if sp.issparse(tall) else roots[:, None] * tall


def misfit_height(columns: int) -> int:
    """The most terms that `misfit` sums at once."""
    return max(LEAST_HEIGHT, _ENTRIES // columns)


def is_wide_and_sparse(tall: Any) -> bool:
    """Whether a piece would have far fewer entries than columns. `misfit` then takes all rows at once, precisely."""
    return sp.issparse(tall) and tall.shape[1] > LEAST_HEIGHT


def _pieces(tall: Any, height: int) -> Iterator[slice]:
    for first in range(0, tall.shape[0], height):
        interrupts.check()
        yield slice(first, first + height)


def _height(tall: Any, sides: int) -> int:
    """A sparse piece may be taller, if no column has more entries in it."""
    most = misfit_height(tall.shape[1])
    if sp.issparse(tall) and np.bincount(tall.indices, minlength=1).max() <= most:
        return max(most, _ENTRIES // sides)
    return max(LEAST_HEIGHT, most // sides)


def _precise(tall: Any, y: np.ndarray, s: np.ndarray, z: np.ndarray, depth: int) -> np.ndarray:
    """tall·z, subtracted from y in its last columns, with an error that cancellation does not magnify."""
    leading, small = product(tall, z, depth, s)
    if sides := y.shape[1]:
        leading[:, -sides:], small[:, -sides:] = y - leading[:, -sides:], -small[:, -sides:]
    return np.add(leading, small, out=leading)


def _sparse_misfit(
    tall: sp.csr_array, y: np.ndarray, roots: np.ndarray | None, x: np.ndarray
) -> tuple[Double, np.ndarray]:
    from dmincos.kernels.precise.compensated import long_product, sparse_product  # importing Numba takes a while

    residual = weighted(sparse_product(tall, x).subtracted_from(y), roots)
    gradient = long_product(sp.csr_array(tall.T), weighted(residual, roots), LEAST_HEIGHT)
    return gradient, np.einsum("ij,ij->j", residual, residual)


def misfit(
    tall: Any, y: np.ndarray, roots: np.ndarray | None, s: np.ndarray, x: np.ndarray, is_precise: bool = False
) -> tuple[Double, np.ndarray]:
    """BᵀW·r and each column's rᵀW·r, for r = y − B·x. Unless `is_precise`, a piece's share of the first is rounded."""
    gradient, squares = Double(np.zeros(x.shape), 0.0), np.zeros(x.shape[1])
    if not (isinstance(tall, np.ndarray) or sp.issparse(tall)):
        residual = weighted(y - tall @ x, roots)
        return Double(tall.T @ weighted(residual, roots), 0.0), np.einsum("ij,ij->j", residual, residual)
    if is_wide_and_sparse(tall):
        return _sparse_misfit(tall, y, roots, x)
    for rows in _pieces(tall, _height(tall, x.shape[1])):
        part, factors = tall[rows], None if roots is None else roots[rows]
        residual = weighted(_precise(part, y[rows], s, x, 1 + is_precise), factors)
        squares += np.einsum("ij,ij->j", residual, residual)
        if is_precise:
            turned = sp.csr_array(part.T) if sp.issparse(part) else part.T
            gradient += product(turned, weighted(residual, factors), 2, 1 if factors is None else power_of_two(factors))
        else:
            gradient += Double(part.T @ weighted(residual, factors), 0.0)
    return gradient, squares


def transformed_height(width: int) -> int:
    return max(LEAST_HEIGHT, width)


def transformed_gram(
    tall: Any, y: np.ndarray, roots: np.ndarray | None, s: np.ndarray, z: np.ndarray, depth: int
) -> tuple[np.ndarray]:
    """QᵀW·Q for Q = [B·T, y − B·x], where z = [T, x]."""
    total, lost = np.zeros((2, z.shape[1], z.shape[1]))
    for rows in _pieces(tall, transformed_height(z.shape[1])):
        part = weighted(_precise(tall[rows], y[rows], s, z, depth), None if roots is None else roots[rows])
        term = part.T @ part - lost  # Kahan's summation, so that the error does not grow with the rows
        lost, total = ((longer := total + term) - total) - term, longer
    return (total,)
