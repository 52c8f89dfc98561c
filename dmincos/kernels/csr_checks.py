"""Passes over a square CSR array, which learn at once what would take SciPy a dozen."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from dmincos.kernels.compiling import compiled
from dmincos.kernels.dense.addresses import at

Compressed = tuple[np.ndarray, np.ndarray, np.ndarray]  # pointers, columns and values

_NEAR_A_TIE = 2**12  # last digits from a power of two, within which a logarithm may round to that of the power


def compressed(matrix: Any, index_type: type = np.int64) -> Compressed:
    """A CSR or CSC matrix's arrays in one set of types, so that a kernel is compiled once."""
    return matrix.indptr.astype(np.int64), matrix.indices.astype(index_type, copy=False), matrix.data


@compiled
def count_zeros(matrix: Compressed, diagonal: np.ndarray) -> int:
    """Fills in the diagonal. Returns -1 unless every row is in order, without repeats, and every value is finite."""
    (pointers, columns, values), n, size = matrix, len(diagonal), len(matrix[1])
    columns, values, zeros, faults, descents = at(columns, 0), at(values, 0), 0, 0, 0
    for k in range(size):
        zeros += values[k] == 0
        faults += not abs(values[k]) < math.inf
        faults += (columns[k] < 0) | (columns[k] >= n)
    for k in range(1, size):
        descents += columns[k] <= columns[k - 1]
    if faults or pointers[0] != 0 or pointers[n] != size:
        return -1
    for i in range(n):
        low, end = pointers[i] + 0, pointers[i + 1] + 0  # in 64 bits
        if not low <= end <= size:
            return -1
        descents -= 0 < low < end and columns[low] <= columns[low - 1]
        count = end - low
        while count > 1:
            half = count >> 1
            low, count = low + (half if columns[low + half] <= i else 0), count - half
        diagonal[i] = values[low] if count and columns[low] == i else 0.0
    return -1 if descents else zeros


@compiled
def compare_mirrored(
    matrix: Compressed, s: np.ndarray, cursors: np.ndarray, squares: np.ndarray, mirrored: np.ndarray
) -> int:
    """How many entries below the diagonal differ from their mirror images, or -1 if the pattern is not symmetric.

    `cursors` starts as the pointers. `squares` gets those of A·S's rows, and `mirrored`, unless empty, Aᵀ's values.
    """
    pointers, columns, values = at(matrix[0], 0), at(matrix[1], 0), at(matrix[2], 0)
    scale, cursor, differences, last = at(s, 0), at(cursors, 0), 0, len(matrix[1]) - 1
    for i in range(len(s)):
        total = 0.0
        for lower in range(pointers[i], cursor[i]):  # the earlier rows have matched these
            total += (values[lower] * scale[columns[lower]]) ** 2
        if cursor[i] < pointers[i + 1] and columns[cursor[i]] < i:
            return -1
        for k in range(cursor[i], pointers[i + 1]):
            j = columns[k]
            other = min(cursor[j], last)
            if columns[other] != i or cursor[j] >= pointers[j + 1]:
                return -1
            cursor[j], differences = other + 1, differences + (values[k] != values[other])
            total += (values[k] * scale[j]) ** 2
            if len(mirrored):
                mirrored[k], mirrored[other] = values[other], values[k]
        squares[i] = total
    return differences


@compiled
def is_plainly_symmetric(values: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> bool:
    """Whether the values at those pairs of places agree, and all are finite and not zero."""
    size, values, lower_at, upper_at, faults = len(values), at(values, 0), at(lower, 0), at(upper, 0), 0
    for k in range(size):
        faults += (values[k] == 0) | (not abs(values[k]) < math.inf)
    for k in range(len(lower)):
        faults += values[lower_at[k]] != values[upper_at[k]]
    return not faults


@compiled
def scale_diagonal(values: np.ndarray, places: np.ndarray, diagonal: np.ndarray, s: np.ndarray) -> tuple[float, float]:
    """Take the diagonal from its places, and return its range. If that is positive, `s` gets its `unit_scale`."""
    numbers, powers, least, most = diagonal.view(np.int64), s.view(np.int64), math.inf, -math.inf
    for i in range(len(places)):
        diagonal[i] = size = at(values, 0)[at(places, 0)[i]]
        least, most = min(least, size), max(most, size)
        exponent, fraction = (numbers[i] >> 52) - 1023, numbers[i] & (2**52 - 1)
        half = (exponent + 1) >> 1
        if fraction == 0:
            half -= exponent & half & 1  # ties go to the even one
        elif not _NEAR_A_TIE < fraction < 2**52 - _NEAR_A_TIE and size > 0:
            half = np.int64(np.rint(math.log2(size) / 2))
        powers[i] = (1023 - half) << 52
    return least, most


@compiled
def row_squares(matrix: Compressed, s: np.ndarray) -> tuple[float, float, int]:
    """The largest squared norm of a row of S·A·S times its length, the sum of those norms, and the greatest length."""
    pointers, columns, values, scale = at(matrix[0], 0), at(matrix[1], 0), at(matrix[2], 0), at(s, 0)
    widest, every, longest = 0.0, 0.0, 0
    for i in range(len(s)):
        total, length = 0.0, pointers[i + 1] - pointers[i]
        for k in range(pointers[i], pointers[i + 1]):
            total += (values[k] * scale[columns[k]]) ** 2
        total = total * scale[i] * scale[i]
        widest, every, longest = max(widest, length * total), every + total, max(longest, length)
    return widest, every, longest


@compiled
def spread_over(pointers: np.ndarray, columns: np.ndarray, matrix: Compressed, out: np.ndarray) -> int:
    """Put the matrix's values at their places in a wider pattern. Returns the first that has none, or else -1."""
    their_pointers, their_columns, values, columns = (
        at(matrix[0], 0),
        at(matrix[1], 0),
        at(matrix[2], 0),
        at(columns, 0),
    )
    for i in range(len(pointers) - 1):
        place, end = np.int64(pointers[i]), pointers[i + 1]
        for k in range(their_pointers[i], their_pointers[i + 1]):
            while place < end and columns[place] < their_columns[k]:
                place += 1
            if place == end or columns[place] != their_columns[k]:
                return k
            at(out, 0)[place], place = values[k], place + 1
    return -1
