"""Selected inversion: Z = A⁻¹ on the factor's pattern, by Takahashi's recurrence from the root down.

Z_RC = Z_RR·W and Z_CC = TᵀT + WᵀZ_RC. A parent hands each child its Z_RR, in the very place of the arena where the
child handed up its share of the front.
"""

from __future__ import annotations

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


@inlined
def _invert_small(values: np.ndarray, z: np.ndarray, o: int, m: int, c: int, arena: np.ndarray, u: int) -> None:
    r = m - c
    for j in range(c):
        w = o + j * m + c
        for i in range(r):
            add_multiple(z, w + i, values[w + i], arena, u + i * r + i, r - i)
            z[w + i] += _dot(arena, u + i * r + i + 1, values, w + i + 1, r - i - 1)
        for i in range(j, c):
            own = _dot(values, o + i * m + i, values, o + j * m + i, c - i)
            z[o + j * m + i] = own + _dot(values, o + i * m + c, z, w, r)


@compiled
def invert_fronts(
    blas: np.ndarray,
    nodes: Supernodes,
    fronts: Fronts,
    chosen: np.ndarray,
    values: np.ndarray,
    z: np.ndarray,
    arena: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Fill the chosen supernodes of `z`, which starts at zero, from the last to the first."""
    local, places = scratch[0], scratch[1]
    for index in range(len(chosen) - 1, -1, -1):
        s = chosen[index]
        o, u = nodes.offsets[s], fronts.place[s]
        c, m = nodes.first[s + 1] - nodes.first[s], nodes.pointers[s + 1] - nodes.pointers[s]
        r, t, w = m - c, at(values, o), at(values, o + c)
        if c * m * m < SMALL:
            _invert_small(values, z, o, m, c, arena, u)
        else:
            call(blas[GEMM], (TRANSPOSED, PLAIN, c, c, c, 1.0, t, m, t, m, 0.0, at(z, o), m))
            if r:
                call(blas[SYMM], (LEFT, LOWER, r, c, 1.0, at(arena, u), r, w, m, 0.0, at(z, o + c), m))
                call(blas[GEMM], (TRANSPOSED, PLAIN, c, c, r, 1.0, w, m, at(z, o + c), m, 1.0, at(z, o), m))
        child = fronts.child[s]
        for k in range(m if child >= 0 else 0):
            local[nodes.rows[nodes.pointers[s] + k]] = k
        while child >= 0:
            count = locate_child(nodes, child, local, places)
            for j in range(count):
                source = z if places[j] < c else arena
                start = o + places[j] * m if places[j] < c else u + (places[j] - c) * r - c
                to = uint64(fronts.place[child] + j * count)
                for i in range(uint64(j), uint64(count)):
                    arena[to + i] = source[uint64(start + places[i])]
            child = fronts.sibling[child]


@compiled
def look_up(nodes: Supernodes, z: np.ndarray, rows: np.ndarray, columns: np.ndarray, found: np.ndarray) -> None:
    """Entries of Z by position in the elimination order, or NaN outside the factor's pattern."""
    for k in range(len(found)):
        i, j = max(rows[k], columns[k]), min(rows[k], columns[k])
        s = nodes.of_column[j]
        start, count = nodes.pointers[s], nodes.pointers[s + 1] - nodes.pointers[s]
        column, low = nodes.offsets[s] + (j - nodes.first[s]) * count - start, start
        if i < nodes.first[s + 1]:
            low, count = start + i - nodes.first[s], 1
        while count > 1:
            half = count // 2
            low, count = low + half * (nodes.rows[uint64(low + half)] <= i), count - half
        found[k] = z[column + low] if nodes.rows[low] == i else np.nan


@compiled
def add_products(
    nodes: Supernodes,
    z: np.ndarray,
    matrix: tuple[np.ndarray, np.ndarray, np.ndarray],
    local: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add the diagonal of A·Z to `sums`."""
    pointers, columns, entries = matrix
    for s in range(len(nodes.parent)):
        m = nodes.pointers[s + 1] - nodes.pointers[s]
        for k in range(m):
            local[uint64(nodes.rows[nodes.pointers[s] + k])] = k
        for j in range(nodes.first[s], nodes.first[s + 1]):
            column, own = nodes.offsets[s] + (j - nodes.first[s]) * m, 0.0
            for k in range(uint64(pointers[j]), uint64(pointers[j + 1])):
                i = columns[k]
                if i >= j:
                    product = entries[k] * z[uint64(column + local[uint64(i)])]
                    own += product
                    sums[uint64(i)] += product if i > j else 0.0
            sums[j] += own
