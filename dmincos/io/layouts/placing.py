"""Compiled loops that give millions of entries their places: a number for each name, and a row of a matrix."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import scipy.sparse as sp
from numpy import uint64

from dmincos.kernels.compiling import compiled, inlined
from dmincos.kernels.csr_checks import compare_mirrored
from dmincos.kernels.dense.addresses import Bytes, at, prefetch

_AHEAD = 64  # names, whose slots are fetched together
_PACKED = 15  # bytes of a name that its slot holds, beside its length
_MIXER = 0x9E3779B97F4A7C15


@inlined
def _packed(text: Bytes, low: int, high: int) -> tuple[np.int64, np.int64, np.int64]:
    """Two words that tell short names apart, and a hash of all of it."""
    first = second = mixed = uint64(0)
    for p in range(low, min(low + 8, high)):
        first = first << uint64(8) | uint64(text[p])
    for p in range(low + 8, high):
        mixed = (mixed + (second >> uint64(56))) * uint64(_MIXER)
        second = second << uint64(8) | uint64(text[p])
    mixed = (mixed + (second >> uint64(56))) * uint64(_MIXER)
    second = second << uint64(8) | uint64(min(high - low, 255))
    for word in first, second:
        mixed = (mixed ^ mixed >> uint64(32) ^ word) * uint64(_MIXER)
    return np.int64(first), np.int64(second), np.int64((mixed ^ mixed >> uint64(29)) * uint64(_MIXER) >> uint64(24))


@inlined
def _is_same(text: Bytes, one: Bytes, other: Bytes) -> bool:
    k = 0
    while k < min(one[1] - one[0], other[1] - other[0]) and text[one[0] + k] == text[other[0] + k]:
        k += 1
    return k == one[1] - one[0] == other[1] - other[0]


@compiled
def _number_names(data: np.ndarray, spans: np.ndarray, slots: np.ndarray, codes: np.ndarray) -> int:
    """Their count, or -1 if the slots run out. A slot has a name's words, its number and where it first came."""
    text, count, mask, ahead = at(data, 0), 0, len(slots) - 1, np.empty((_AHEAD, 3), np.int64)
    for start in range(0, len(spans), _AHEAD):
        for k in range(start, min(start + _AHEAD, len(spans))):
            row = at(ahead, 3 * (k - start))
            row[0], row[1], row[2] = _packed(text, spans[k, 0], spans[k, 1])
            prefetch(at(slots, 4 * (row[2] & mask)))
        for k in range(start, min(start + _AHEAD, len(spans))):
            row, is_short = at(ahead, 3 * (k - start)), spans[k, 1] - spans[k, 0] <= _PACKED
            place = row[2] & mask
            slot = at(slots, 4 * place)
            while slot[2]:
                is_alike = slot[0] == row[0] and slot[1] == row[1]
                if is_alike and (is_short or _is_same(text, at(spans, 2 * k), at(spans, 2 * slot[3]))):
                    break
                place = (place + 1) & mask
                slot = at(slots, 4 * place)
            if not slot[2]:
                if 2 * count > mask:
                    return -1
                count += 1
                slot[0], slot[1], slot[2], slot[3] = row[0], row[1], count, k
            codes[k] = slot[2] - 1
    return count


@compiled
def _joined(data: np.ndarray, spans: np.ndarray, codes: np.ndarray, lines: np.ndarray) -> int:
    """Each name on a line, where it first comes. Returns their length; with no `lines`, it only finds that."""
    count = end = 0
    for k in range(len(codes)):
        if codes[k] == count:
            for p in range(spans[k, 0], spans[k, 1] + 1 if len(lines) else 0):
                lines[end + p - spans[k, 0]] = data[p] if p < spans[k, 1] else ord("\n")
            count, end = count + 1, end + spans[k, 1] - spans[k, 0] + 1
    return end


def numbered(data: bytes, spans: np.ndarray) -> tuple[bytes, np.ndarray]:
    """The distinct cells, a line each, in the order in which they come; and each cell's place among them."""
    text, codes = np.frombuffer(data, np.uint8), np.empty(len(spans), np.int32)
    size = 2 ** max(len(spans).bit_length() - 4, 10)
    while _number_names(text, spans, np.zeros((size, 4), np.int64), codes) < 0:
        size *= 4
    lines = np.empty(_joined(text, spans, codes, np.empty(0, np.uint8)), np.uint8)
    _joined(text, spans, codes, lines)
    return lines.tobytes(), codes


@compiled
def _place(
    keys: np.ndarray, given: np.ndarray, mirrors: bool, ends: np.ndarray, columns: np.ndarray, values: np.ndarray
) -> None:
    """Append each entry to its row, in whichever of `columns` and `values` is not empty, and move the row's end on."""
    key, end = at(keys, 0), at(ends, 0)
    for k in range(len(given)):
        i, j = np.int64(key[2 * k]), np.int64(key[2 * k + 1])
        for _ in range(2 if mirrors and i != j else 1):
            if len(columns):
                at(columns, 0)[end[i]] = j
            if len(values):
                at(values, 0)[end[i]] = given[k]
            end[i] += 1
            i, j = j, i


def assembled(keys: np.ndarray, values: np.ndarray, n: int, mirrors: bool) -> sp.csr_array:
    """`keys` has each row and column in turn. A triangle that is listed by rows or by columns then needs no sorting."""
    kind = np.int32 if 2 * len(values) < 2**31 else np.int64
    pointers, place = np.zeros(n + 1, kind), partial(_place, keys, values, mirrors)
    place(pointers[1:], np.empty(0, kind), np.empty(0))
    out = np.empty(np.cumsum(pointers, out=pointers)[-1], kind), np.empty(pointers[-1])
    with ThreadPoolExecutor(1) as pool:
        beside = pool.submit(place, pointers[:-1].copy(), out[0], out[1][:0])
        place(pointers[:-1].copy(), out[0][:0], out[1])
    beside.result()
    matrix = sp.csr_array((out[1], out[0], pointers), (n, n))
    matrix.sum_duplicates()
    return matrix


def is_symmetric(matrix: sp.csr_array) -> bool:
    arrays, n = (matrix.indptr, matrix.indices, matrix.data), matrix.shape[0]
    return compare_mirrored(arrays, np.zeros(n), matrix.indptr.copy(), np.empty(n), np.empty(0)) == 0
