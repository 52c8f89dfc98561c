"""A sparse matrix times a block, with every rounding carried along (Ogita, Rump and Oishi, 2005).

With k terms a sum, the error is at most (k + 2)²·u² times the sum of the terms' sizes.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from numpy import uint64

from dmincos.kernels.compiling import compiled
from dmincos.kernels.csr_checks import compressed
from dmincos.kernels.memory import aligned
from dmincos.kernels.panels import Lanes, lanes_of
from dmincos.kernels.precise.splitting import Double
from dmincos.kernels.simd import exact_fma, load, store

_WIDE, _NARROW = 8, 2  # lanes


@compiled
def _accumulate(
    lanes: Lanes,
    matrix: tuple[np.ndarray, np.ndarray, np.ndarray],
    is_turned: bool,
    count: int,
    block: np.ndarray,
    high: np.ndarray,
    low: np.ndarray,
) -> None:
    """Each row of the three arrays is cut into `count` rows of a panel."""
    pointers, columns, values = matrix
    for i in range(len(pointers) - 1):
        for at in range(uint64(pointers[i]), uint64(pointers[i + 1])):
            j = np.int64(columns[at])
            source, target = (i * count, j * count) if is_turned else (j * count, i * count)
            for k in range(count):
                row, before = load(block, source + k, lanes), load(high, target + k, lanes)
                term = values[at] * row
                total = before + term
                share = total - before
                lost = (before - (total - share)) + (term - share) + exact_fma(values[at], row, 0.0 - term)
                store(high, target + k, total)
                store(low, target + k, load(low, target + k, lanes) + lost)


def sparse_product(matrix: sp.csr_array, block: np.ndarray, is_turned: bool = False) -> Double:
    """The matrix, or its transpose, times the block."""
    lanes = _WIDE if (width := block.shape[1]) > _NARROW else _NARROW
    padded, count = np.pad(block, ((0, 0), (0, -width % lanes))) if width % lanes else block, -(-width // lanes)
    high, low = aligned((2, matrix.shape[is_turned], count * lanes))
    arrays = compressed(matrix, np.int32)
    cut = (np.require(each, np.float64, ["C", "W"]).reshape(-1, lanes) for each in (padded, high, low))
    _accumulate(lanes_of(lanes), arrays, is_turned, count, *cut)
    return Double(high[:, :width], low[:, :width])


def long_product(matrix: sp.csr_array, block: np.ndarray, terms: int) -> Double:
    """The same product, with a long row summed in stretches of at most so many terms, so that it errs less."""
    pointers = np.sort(np.append(matrix.indptr, np.arange(terms, matrix.indptr[-1], terms)))
    count, firsts = len(pointers) - 1, pointers.searchsorted(matrix.indptr)
    high, low = sparse_product(sp.csr_array((matrix.data, matrix.indices, pointers), (count, matrix.shape[1])), block)
    summing = sp.csr_array((np.ones(count), np.arange(count), firsts), (matrix.shape[0], count))
    return sparse_product(summing, high) + Double(0.0, summing @ low)
