"""The arithmetic of a front's tiles, which are column-major. Each function changes its first argument, and returns it.

For a column of tiles j, with T = L_jj⁻¹ and sums over k > j: Z_ij = −(Σ Z_ik·L_kj)·T, and Z_jj = (Tᵀ − Σ Z_kjᵀ·L_kj)·T.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from dmincos.factors.base import NotPositive
from dmincos.kernels import blas
from dmincos.kernels.memory import fresh_zeros
from dmincos.steps import column_spans

_STRIP = 192


def zeros(height: int, width: int) -> np.ndarray:
    """A tile of zeros from the system, which gets it back at once. malloc would keep freed tiles in its heap."""
    return fresh_zeros((width, height)).T


def copied(tile: Any) -> np.ndarray:
    copy = zeros(*tile.shape)
    if sp.issparse(tile):
        entries = sp.coo_array(tile)
        copy[entries.coords] = entries.data
    else:
        copy[:] = tile
    return copy


def symmetric_part(tile: Any, mirror: Any) -> Any:
    return (tile + mirror.T) / 2


def add_to_diagonal(tile: np.ndarray, diagonal_shift: np.ndarray) -> np.ndarray:
    tile[np.diag_indices(len(tile))] += diagonal_shift
    return tile


def add_rows(block: np.ndarray, places: Any, source: np.ndarray, rows: Any) -> np.ndarray:
    block[places] += source[rows]
    return block


def subtract_product(tile: np.ndarray, left: np.ndarray, right: np.ndarray, turned: str = "") -> np.ndarray:
    """tile −= left·right. `turned` names the factor to transpose, if any."""
    blas.add_product(tile, -1, left.T if turned == "left" else left, right.T if turned == "right" else right)
    return tile


def subtract_square(tile: np.ndarray, left: np.ndarray) -> np.ndarray:
    blas.subtract_square(tile, left)
    return tile


def factored(tile: np.ndarray, rows: np.ndarray) -> np.ndarray | NotPositive:
    """The tile's Cholesky factor, or the pivot that failed.

    Above its diagonal, the tile keeps numbers that mean nothing.
    """
    failed = blas.cholesky(tile)
    return NotPositive(int(rows[failed]), np.empty(0)) if failed >= 0 else tile


def log_determinant(triangle: np.ndarray) -> float:
    return 2 * float(np.log(triangle.diagonal()).sum())


def trsm(tile: np.ndarray, triangle: np.ndarray, side: str, transposed: bool) -> np.ndarray:
    blas.trsm(np.asfortranarray(triangle), tile, side, transposed)
    return tile


def subtract_lower_product(tile: np.ndarray, z: np.ndarray, lower: np.ndarray) -> np.ndarray:
    """tile −= zᵀ·lower, only in the strips that `inverted` reads."""
    for strip in column_spans(len(tile), _STRIP):
        blas.add_product(tile[strip.start :, strip], -1, z[:, strip.start :].T, lower[:, strip])
    return tile


def inverted(tile: np.ndarray, triangle: np.ndarray) -> np.ndarray:
    """Z_jj, whole, from −Σ Z_kjᵀ·L_kj: the same recurrence again, on strips."""
    triangle = np.asfortranarray(triangle)
    for strip in reversed(column_spans(len(tile), _STRIP)):
        later = slice(strip.stop, None)
        own, below, corner = tile[strip, strip], tile[later, strip], triangle[strip, strip]
        blas.add_product(below, -1, tile[later, later], triangle[later, strip])
        blas.trsm(corner, below, "R")
        blas.add_product(own, -1, below.T, triangle[later, strip])
        own += trsm(np.eye(len(own), order="F"), corner, "L", transposed=True)
        blas.trsm(corner, own, "R")
        own[:], tile[strip, later] = np.tril(own) + np.tril(own, -1).T, below.T
    return tile


def read_off(z: np.ndarray, entries: Any, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, ...]:
    """Those entries of a tile of Z, its diagonal, and the sums of its products with A's tile: by row and by column."""
    sums: list[np.ndarray]
    if entries is None:
        sums = [np.zeros(size) for size in z.shape]
    elif sp.issparse(entries):
        given = sp.coo_array(entries)
        products = given.data * z[given.row, given.col]
        sums = [np.bincount(index, products, size) for index, size in zip(given.coords, z.shape)]
    else:
        sums = [np.einsum("ij,ij->i", z, entries), np.einsum("ij,ij->j", z, entries)]
    return z[rows, columns], z.diagonal().copy(), *sums
