"""The supernodal factor of BᵀB from the rows of B, by Householder reflections front by front.

Its error grows like the condition number of B, where a Cholesky factor's grows like the square. A front holds the rows
of B that start in its columns, and the triangles that its children hand up.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from dmincos import interrupts
from dmincos.factors.layout import Layout
from dmincos.kernels import blas
from dmincos.kernels.memory import fresh_zeros

_LEAST_HEIGHT = 2048  # rows that are reflected at a time


def _by_first_supernode(tall: sp.csr_array, layout: Layout) -> tuple[sp.csr_array, np.ndarray]:
    """The rows, with their columns in the order of elimination; and where each supernode's begin."""
    tall = tall[np.diff(tall.indptr) > 0]
    tall = sp.csr_array((tall.data, layout.position[tall.indices], tall.indptr), tall.shape)
    owners = layout.nodes.of_column[np.minimum.reduceat(tall.indices, tall.indptr[:-1])]
    order = np.argsort(owners, kind="stable")
    return tall[order], owners[order].searchsorted(np.arange(len(layout.nodes.parent) + 1))


def _own_rows(tall: sp.csr_array, span: range, local: np.ndarray, width: int) -> Iterator[np.ndarray]:
    for first in span[::_LEAST_HEIGHT]:
        pointers = tall.indptr[first : min(first + _LEAST_HEIGHT, span.stop) + 1]
        piece, entries = np.zeros((len(pointers) - 1, width)), slice(pointers[0], pointers[-1])
        piece[np.repeat(np.arange(len(piece)), np.diff(pointers)), local[tall.indices[entries]]] = tall.data[entries]
        yield piece


def _reflected(pieces: list[np.ndarray]) -> Any:
    return np.linalg.qr(np.vstack(pieces), mode="r")


def _triangle(pieces: Iterator[np.ndarray], width: int) -> np.ndarray:
    waiting, height = list[np.ndarray](), 0
    for piece in pieces:
        if height > max(_LEAST_HEIGHT, 3 * width):
            interrupts.check()
            waiting, height = [_reflected(waiting)], width
        waiting, height = [*waiting, piece], height + len(piece)
    return _reflected(waiting)


def factor_of_rows(layout: Layout, tall: sp.csr_array, diagonal_shift: np.ndarray) -> np.ndarray:
    """The values of a `SupernodalFactor` of BᵀB + diag(diagonal_shift)², for a positive shift."""
    nodes, values, diagonal_shift = layout.nodes, fresh_zeros((layout.size,)), diagonal_shift[layout.order]
    (tall, starts), local = _by_first_supernode(tall, layout), np.empty(len(diagonal_shift), np.int64)
    handed: dict[int, list[tuple[np.ndarray, np.ndarray]]] = defaultdict(list)

    def pieces(s: int, m: int, c: int) -> Iterator[np.ndarray]:
        for columns, triangle in handed.pop(s, ()):
            piece = np.zeros((len(triangle), m))
            piece[:, local[columns]] = triangle
            yield piece
        yield from _own_rows(tall, range(starts[s], starts[s + 1]), local, m)
        yield np.eye(c, m) * diagonal_shift[nodes.first[s] : nodes.first[s + 1], None]

    for s, parent in enumerate(nodes.parent.tolist()):
        interrupts.check()
        rows = nodes.rows[nodes.pointers[s] : nodes.pointers[s + 1]]
        m, c = len(rows), int(nodes.first[s + 1] - nodes.first[s])
        local[rows] = np.arange(m)
        upper = _triangle(pieces(s, m, c), m)
        lower = (upper[:c] * np.copysign(1, upper.diagonal()[:c, None])).T
        block = values[nodes.offsets[s] : nodes.offsets[s] + m * c].reshape(c, m).T
        block[:c], block[c:] = np.eye(c), -lower[c:]
        blas.trsm(np.asfortranarray(lower[:c]), block, "R")
        if len(upper) > c:
            handed[parent].append((rows[c:], upper[c:, c:].copy()))
    return values
