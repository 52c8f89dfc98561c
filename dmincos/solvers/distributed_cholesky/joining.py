"""For a pickle: the numbers of a distributed factor, brought to the driver as one process would hold them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from dmincos.factors.dense import STRIP
from dmincos.factors.distributed.cut import Bundle, Front, ranges
from dmincos.kernels import blas
from dmincos.solvers.distributed_cholesky.factor import DistributedFactor
from dmincos.steps import column_spans


def _fetched(factor: DistributedFactor, references: list[Any]) -> Iterator[Any]:
    for reference in references:
        yield factor.runner.gather({reference.key: factor.held[reference.key]})[0]


def _lower(factor: DistributedFactor, p: int, front: Front) -> np.ndarray:
    """The front's own columns of L."""
    lower = np.zeros((len(front.rows), front.width), order="F")
    places = [(i, j) for j in range(front.own) for i in front.column(j)]
    for (i, j), tile in zip(places, _fetched(factor, [factor.made.lower[p, i, j] for i, j in places])):
        top, bottom, left, right = front.window(i, j)
        lower[top:bottom, left:right] = np.tril(tile) if i == j else tile
    return lower


def numbers_of(factor: DistributedFactor, analysis: Any) -> Any:
    """A `DenseFactor`'s strips, or a `SupernodalFactor`'s values."""
    return _dense_strips(factor) if analysis.uses_blas else _supernodal_values(factor, analysis.layout)


def _dense_strips(factor: DistributedFactor) -> list[np.ndarray]:
    lower = _lower(factor, 0, *factor.cut.fronts)
    return [lower[span.start :, span].copy(order="F") for span in column_spans(factor.n, STRIP)]


def _supernodal_values(factor: DistributedFactor, layout: Any) -> np.ndarray:
    nodes, values = layout.nodes, np.zeros(layout.size)
    ends = nodes.offsets + nodes.widths * nodes.heights
    for p, piece in enumerate(factor.cut.pieces):
        if isinstance(piece, Bundle):
            (forest,), members = _fetched(factor, [factor.made.forests[p]]), piece.supernodes[::-1]
            values[ranges(nodes.offsets[members], ends[members])] = forest.values
            continue
        lower = _lower(factor, p, piece)
        for s in np.unique(nodes.of_column[piece.rows[: piece.width]]).tolist():
            rows = piece.rows.searchsorted(nodes.rows[nodes.pointers[s] : nodes.pointers[s + 1]])
            c = int(nodes.first[s + 1] - nodes.first[s])
            own, block = lower[:, rows[0] : rows[0] + c][rows], values[nodes.offsets[s] : ends[s]].reshape(c, -1).T
            block[:c], block[c:] = np.eye(c), -own[c:]
            blas.trsm(np.asfortranarray(own[:c]), block, "R")
    return values
