"""The numbers of a supernodal factor, front by front.

A supernode with columns C and rows R below has the front F. It stores T = L_CC⁻¹ above W = −L_RC·T, so that both
passes of a solve are plain products, and hands F_RR − L_RC·L_RCᵀ to its parent. Only lower triangles are read.
"""

from __future__ import annotations

import math

import numpy as np
from numpy import uint64

from dmincos.factors.supernodes import Fronts, Supernodes
from dmincos.kernels.compiling import compiled, inlined
from dmincos.kernels.fortran import GEMM, LOWER, PLAIN, POTRF, RIGHT, SYRK, TRANSPOSED, TRMM, TRSM, TRTRI, at, call

SMALL = 8000  # operations, below which loops beat the overhead of calling BLAS
_STRIP = 2048  # OpenBLAS's threaded syrk can crash on very large squares


@inlined
def add_multiple(target: np.ndarray, to: int, factor: float, source: np.ndarray, start: int, count: int) -> None:
    for k in range(uint64(count)):
        target[uint64(to) + k] += factor * source[uint64(start) + k]


@inlined
def _factor_small(values: np.ndarray, o: int, m: int, c: int, arena: np.ndarray, u: int) -> int:
    r = m - c
    for k in range(uint64(r * r)):
        arena[uint64(u) + k] = 0
    for j in range(c):
        column = o + j * m
        if not values[column + j] > 0:
            return j
        scale = 1 / math.sqrt(values[column + j])
        values[column + j] = scale
        for k in range(uint64(column + j + 1), uint64(column + m)):
            values[k] *= scale
        for i in range(j + 1, c):
            add_multiple(values, o + i * m + i, -values[column + i], values, column + i, m - i)
        for i in range(r):
            add_multiple(arena, u + i * r + i, -values[column + c + i], values, column + c + i, r - i)
    for j in range(c - 1, -1, -1):  # column j of [T; W] from the later ones
        column, scale = o + j * m, values[o + j * m + j]
        for k in range(uint64(column + c), uint64(column + m)):
            values[k] *= -scale
        for i in range(c - 1, j, -1):
            factor, values[column + i] = -scale * values[column + i], 0
            add_multiple(values, column + i, factor, values, o + i * m + i, m - i)
    return -1


@inlined
def _factor_large(blas: np.ndarray, values: np.ndarray, o: int, m: int, c: int, arena: np.ndarray, u: int) -> int:
    r, top, rest = m - c, at(values, o), at(values, o + c)
    failed = call(blas[POTRF], (LOWER, c, top, m, 0)) - 1
    if failed >= 0:
        return failed
    call(blas[TRSM], (RIGHT, LOWER, TRANSPOSED, PLAIN, r, c, 1.0, top, m, rest, m))
    for j in range(0, r, _STRIP):
        w, strip, corner = min(_STRIP, r - j), at(values, o + c + j), u + j * r + j
        call(blas[SYRK], (LOWER, PLAIN, w, c, -1.0, strip, m, 0.0, at(arena, corner), r))
        if j + w < r:
            lower, target = at(values, o + c + j + w), at(arena, corner + w)
            call(blas[GEMM], (PLAIN, TRANSPOSED, r - j - w, w, c, -1.0, lower, m, strip, m, 0.0, target, r))
    call(blas[TRTRI], (LOWER, PLAIN, c, top, m, 0))
    call(blas[TRMM], (RIGHT, LOWER, PLAIN, PLAIN, r, c, -1.0, top, m, rest, m))
    return -1


@inlined
def locate_child(nodes: Supernodes, child: int, local: np.ndarray, places: np.ndarray) -> int:
    """Find the child's rows below in its parent's front, whose rows are numbered in `local`. Returns their count."""
    start = nodes.pointers[child] + nodes.first[child + 1] - nodes.first[child]
    count = nodes.pointers[child + 1] - start
    for k in range(count):
        places[k] = local[nodes.rows[start + k]]
    return count


@compiled
def factor_fronts(
    blas: np.ndarray,
    nodes: Supernodes,
    fronts: Fronts,
    chosen: np.ndarray,
    matrix: tuple[np.ndarray, np.ndarray, np.ndarray],
    boost: np.ndarray,
    values: np.ndarray,
    arena: np.ndarray,
    scratch: np.ndarray,
) -> int:
    """Factor the chosen supernodes, in order. Returns the position of a pivot that is not positive, or else -1."""
    pointers, columns, entries = matrix
    local, places = scratch[0], scratch[1]
    for s in chosen:
        first, o, u = nodes.first[s], nodes.offsets[s], fronts.place[s]
        c, m = nodes.first[s + 1] - first, nodes.pointers[s + 1] - nodes.pointers[s]
        for k in range(m):
            local[nodes.rows[nodes.pointers[s] + k]] = k
        for j in range(c):
            values[o + j * m + j] = boost[first + j]
            for k in range(pointers[first + j], pointers[first + j + 1]):
                if columns[k] >= first + j:
                    values[o + j * m + local[columns[k]]] += entries[k]
        # The children's shares of F_RR come last, so that nothing need clear it first.
        for is_late in range(2):
            target, child = arena if is_late else values, fronts.child[s]
            while child >= 0:
                count = locate_child(nodes, child, local, places)
                for j in range(count):
                    if (places[j] >= c) == is_late:
                        to = u + (places[j] - c) * (m - c) - c if is_late else o + places[j] * m
                        source = uint64(fronts.place[child] + j * count)
                        for i in range(uint64(j), uint64(count)):
                            target[uint64(to + places[i])] += arena[source + i]
                child = fronts.sibling[child]
            if is_late:
                break
            if c * m * m < SMALL:
                failed = _factor_small(values, o, m, c, arena, u)
            else:
                failed = _factor_large(blas, values, o, m, c, arena, u)
            if failed >= 0:
                return first + failed
    return -1
