"""Selected inversion: Z = A⁻¹ on the factor's pattern, by Takahashi's recurrence from the root down.

Z_RC = Z_RR·W and Z_CC = TᵀT + WᵀZ_RC. A parent hands each child its Z_RR, in the very place of the arena where the
child handed up its share of the front. What is wanted of a supernode's Z is read at once, and the rest is not kept.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy import uint64

from dmincos.factors.multifrontal import SMALL, add_multiple, locate_child
from dmincos.factors.supernodes import Fronts, Supernodes
from dmincos.kernels.compiling import compiled, inlined
from dmincos.kernels.fortran import GEMM, LEFT, LOWER, PLAIN, SYMM, TRANSPOSED, at, call


@inlined
def _dot(left: np.ndarray, a: int, right: np.ndarray, b: int, count: int) -> float:
    total = 0.0
    for k in range(uint64(count)):
        total += left[uint64(a) + k] * right[uint64(b) + k]
    return total


class Wanted(NamedTuple):
    """Entries of the lower triangle, as a linked list for each column. Their values go to `found`."""

    head: np.ndarray
    following: np.ndarray
    rows: np.ndarray
    found: np.ndarray

    @classmethod
    def at(cls, rows: np.ndarray, columns: np.ndarray, n: int) -> Wanted:
        wanted = cls(np.full(n, -1), np.empty(len(rows), np.int64), rows.astype(np.int64), np.full(len(rows), np.nan))
        if len(rows):
            _link(columns.astype(np.int64, copy=False), wanted.head, wanted.following)
        return wanted


@compiled
def _link(columns: np.ndarray, head: np.ndarray, following: np.ndarray) -> None:
    for k in range(len(columns)):
        following[k], head[columns[k]] = head[columns[k]], k


@inlined
def _invert_small(values: np.ndarray, o: int, z: np.ndarray, m: int, c: int, arena: np.ndarray, u: int) -> None:
    r = m - c
    for j in range(c):
        w = j * m + c
        for i in range(uint64(r)):
            z[uint64(w) + i] = 0
        for i in range(r):
            add_multiple(z, w + i, values[o + w + i], arena, u + i * r + i, r - i)
            z[w + i] += _dot(arena, u + i * r + i + 1, values, o + w + i + 1, r - i - 1)
        for i in range(j, c):
            own = _dot(values, o + i * m + i, values, o + j * m + i, c - i)
            z[j * m + i] = own + _dot(values, o + i * m + c, z, w, r)


@inlined
def _add_products(
    matrix: tuple[np.ndarray, np.ndarray, np.ndarray],
    j: int,
    z: np.ndarray,
    column: int,
    local: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add column j's share of the diagonal of A·Z."""
    (pointers, columns, entries), own = matrix, 0.0
    for k in range(uint64(pointers[j]), uint64(pointers[j + 1])):
        i = columns[k]
        if i >= j:
            product = entries[k] * z[uint64(column + local[uint64(i)])]
            own += product
            sums[uint64(i)] += product if i > j else 0.0
    sums[j] += own


@compiled
def invert_fronts(
    blas: np.ndarray,
    nodes: Supernodes,
    fronts: Fronts,
    chosen: np.ndarray,
    values: np.ndarray,
    matrix: tuple[np.ndarray, np.ndarray, np.ndarray],
    wanted: Wanted,
    diagonal: np.ndarray,
    sums: np.ndarray,
    z: np.ndarray,
    arena: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """The chosen supernodes, from the last to the first, each in `z`. The diagonal of A·Z is added to `sums`."""
    local, places = scratch[0], scratch[1]
    for index in range(len(chosen) - 1, -1, -1):
        s = chosen[index]
        first, p, o, u = nodes.first[s], nodes.pointers[s], nodes.offsets[s], fronts.place[s]
        c, m = nodes.first[s + 1] - first, nodes.pointers[s + 1] - p
        r, t, w = m - c, at(values, o), at(values, o + c)
        if c * m * m < SMALL:
            _invert_small(values, o, z, m, c, arena, u)
        else:
            call(blas[GEMM], (TRANSPOSED, PLAIN, c, c, c, 1.0, t, m, t, m, 0.0, at(z, 0), m))
            if r:
                call(blas[SYMM], (LEFT, LOWER, r, c, 1.0, at(arena, u), r, w, m, 0.0, at(z, c), m))
                call(blas[GEMM], (TRANSPOSED, PLAIN, c, c, r, 1.0, w, m, at(z, c), m, 1.0, at(z, 0), m))

        for k in range(m):
            local[uint64(nodes.rows[p + k])] = k
        for j in range(c):
            diagonal[first + j], entry = z[j * m + j], wanted.head[first + j]
            _add_products(matrix, first + j, z, j * m, local, sums)
            while entry >= 0:
                k = local[wanted.rows[entry]]  # which is stale, or was never set, for a row outside the pattern
                if 0 <= k < m and nodes.rows[p + k] == wanted.rows[entry]:
                    wanted.found[entry] = z[j * m + k]
                entry = wanted.following[entry]

        child = fronts.child[s]
        while child >= 0:
            count = locate_child(nodes, child, local, places)
            for j in range(count):
                source = z if places[j] < c else arena
                start = places[j] * m if places[j] < c else u + (places[j] - c) * r - c
                to = uint64(fronts.place[child] + j * count)
                for i in range(uint64(j), uint64(count)):
                    arena[to + i] = source[uint64(start + places[i])]
            child = fronts.sibling[child]
