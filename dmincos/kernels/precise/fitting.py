"""One block of rows' share of a least-squares fit. Its rows are `tall`, `y` and the square roots of their weights."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from dmincos.kernels.precise.splitting import product_terms

_ENTRIES = 2**16  # of a piece, which stays in cache


def weighted(tall: Any, roots: np.ndarray | None) -> Any:
    if roots is None:
        return tall
    return sp.diags_array(roots, format="csr") @ tall if sp.issparse(tall) else roots[:, None] * tall


def _pieces(tall: Any, width: int) -> list[slice]:
    height = max(1024, width, _ENTRIES // max(width, 1 if sp.issparse(tall) else tall.shape[1]))
    return [slice(first, first + height) for first in range(0, tall.shape[0], height)]


def _precise(tall: Any, y: np.ndarray, s: np.ndarray, z: np.ndarray) -> np.ndarray:
    """tall·z, subtracted from y in its last columns, with an error that cancellation does not magnify."""
    scaled = (
        sp.csr_array((tall.data * s[tall.indices], tall.indices, tall.indptr), tall.shape)
        if sp.issparse(tall)
        else tall * s
    )
    leading, small = product_terms(scaled, z / s[:, None])
    if sides := y.shape[1]:
        leading[:, -sides:], small[:, -sides:] = y - leading[:, -sides:], -small[:, -sides:]
    return np.add(leading, small, out=leading)


def misfit(
    tall: Any, y: np.ndarray, roots: np.ndarray | None, s: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """BᵀW·r and each column's rᵀW·r, for r = y − B·x."""
    if not (isinstance(tall, np.ndarray) or sp.issparse(tall)):
        residual = weighted(y - tall @ x, roots)
        return tall.T @ weighted(residual, roots), np.einsum("ij,ij->j", residual, residual)
    gradient, squares = np.zeros(x.shape), np.zeros(x.shape[1])
    for rows in _pieces(tall, x.shape[1]):
        part, factors = tall[rows], None if roots is None else roots[rows]
        residual = weighted(_precise(part, y[rows], s, x), factors)
        gradient += part.T @ weighted(residual, factors)
        squares += np.einsum("ij,ij->j", residual, residual)
    return gradient, squares


def rotated(tall: Any, y: np.ndarray, roots: np.ndarray | None, s: np.ndarray, z: np.ndarray) -> tuple[np.ndarray]:
    """QᵀW·Q for Q = [B·T, y − B·x], where z = [T, x]."""
    total, lost = np.zeros((2, z.shape[1], z.shape[1]))
    for rows in _pieces(tall, z.shape[1]):
        part = weighted(_precise(tall[rows], y[rows], s, z), None if roots is None else roots[rows])
        term = part.T @ part - lost  # Kahan's summation, so that the error does not grow with the rows
        lost, total = ((longer := total + term) - total) - term, longer
    return (total,)
