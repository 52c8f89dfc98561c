"""Conjugate gradients on a panel, with each column's own inner products, for a matrix whose diagonal is 1."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from dmincos.kernels.compiling import compiled, inlined
from dmincos.kernels.csr_checks import Compressed
from dmincos.kernels.dense.addresses import LANES, at
from dmincos.kernels.panels import Lanes
from dmincos.kernels.simd import filled, fma, load, store
from dmincos.kernels.teams import Member, join, step_of, takes_step

RESIDUAL, WEIGHTED, CURVATURE = range(3)  # rᵀr, the same with weights, and pᵀA·p
_VECTOR = (0,) * LANES
_TINY = 1e-300  # so that a column that is zero stays so


class Panels(NamedTuple):
    x: np.ndarray
    r: np.ndarray
    p: np.ndarray
    q: np.ndarray


@compiled
def scale_off_diagonal(matrix: Compressed, scale: np.ndarray, out: Compressed) -> None:
    """Each row must store its diagonal entry, which is left out."""
    pointers, columns, values, used = at(matrix[0], 0), at(matrix[1], 0), at(matrix[2], 0), 0
    for i in range(len(scale)):
        out[0][i] = used
        for k in range(pointers[i], pointers[i + 1]):
            if columns[k] != i:
                at(out[1], used)[0], at(out[2], used)[0] = columns[k], values[k] * scale[i] * at(scale, 0)[columns[k]]
                used += 1
    out[0][len(scale)] = used


@inlined
def _quotient(lanes: Lanes, top: np.ndarray, bottom: np.ndarray, panel: np.ndarray, room: np.ndarray) -> Any:
    """Each column's, in every lane that it has."""
    for lane in range(LANES):
        above, below = 0.0, _TINY
        for k in range(lane % len(lanes), top.size, len(lanes)):
            above, below = above + at(top, k)[0], below + at(bottom, k)[0]
        room[lane] = above / below
    return filled(panel, load(room, 0, _VECTOR), _VECTOR)


@compiled
def take_steps(
    lanes: Lanes,
    matrix: Compressed,
    weights: np.ndarray,
    panels: Panels,
    sums: np.ndarray,
    room: np.ndarray,
    member: Member,
) -> None:
    """One thread's share of some steps of conjugate gradients.

    `sums[k, kind, part]` is that range of rows' share, for the k-th residual. Those for k = 0 must be given.

    The panels have 1 column or LANES. They and the weights are padded with zeros to whole vectors, and one column's
    sums are spread over the lanes. `matrix` is without its diagonal, and `room` has a vector for each part.
    """
    pointers, columns, values = at(matrix[0], 0), at(matrix[1], 0), at(matrix[2], 0)
    (x, r, p, q), n, parts, zero = panels, len(matrix[0]) - 1, len(room), filled(room, 0.0, _VECTOR)
    vectors = x.size // LANES
    for step in range(len(sums) - 1):
        old, new = sums[step], sums[step + 1]
        while takes_step(member, parts):
            part, curvature = step_of(member), filled(room, 0.0, lanes)
            for i in range(part * n // parts, (part + 1) * n // parts):
                own = image = load(p, i, lanes)
                k = np.int64(pointers[i])
                while k < pointers[i + 1]:
                    image, k = fma(values[k], load(p, columns[k], lanes), image), k + 1
                store(q, i, image)
                curvature = fma(own, image, curvature)
            store(old[CURVATURE, part], 0, curvature)
        while takes_step(member, parts):
            part, total, weighted = step_of(member), zero, zero
            back = 0.0 - _quotient(lanes, old[RESIDUAL], old[CURVATURE], x, room[part])
            for i in range(part * vectors // parts, (part + 1) * vectors // parts):
                left = fma(back, load(q, i, _VECTOR), load(r, i, _VECTOR))
                store(r, i, left)
                square = filled(room, left * left, _VECTOR)
                weight = load(weights, i, _VECTOR) if len(lanes) == 1 else filled(room, at(weights, i)[0], _VECTOR)
                total, weighted = total + square, fma(weight, square, weighted)
            store(new[RESIDUAL], part, total)
            store(new[WEIGHTED], part, weighted)
        while takes_step(member, parts):
            part = step_of(member)
            length = _quotient(lanes, old[RESIDUAL], old[CURVATURE], x, room[part])
            momentum = _quotient(lanes, new[RESIDUAL], old[RESIDUAL], x, room[part])
            for i in range(part * vectors // parts, (part + 1) * vectors // parts):
                direction = load(p, i, _VECTOR)
                store(x, i, fma(length, direction, load(x, i, _VECTOR)))
                store(p, i, fma(momentum, direction, load(r, i, _VECTOR)))
    join(member)
