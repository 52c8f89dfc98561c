"""A block of the inverse from a supernodal factor: solved, measured and stored a panel at a time, in one kernel."""

from __future__ import annotations

import numpy as np
from numpy import uint64

from dmincos.factors.passes import backward, forward
from dmincos.factors.supernodes import Supernodes
from dmincos.kernels.compiling import compiled, inlined
from dmincos.kernels.measuring import LIVE, ZERO, Gauge, measure
from dmincos.kernels.panels import Lanes
from dmincos.kernels.simd import SQUARE, filled, fma, load, store, stream_square

_WORTH_DROPPING = 0.2  # the share of a panel's rows that must be spared for the test of each row to pay


@inlined
def _load_identity(
    lanes: Lanes, nodes: Supernodes, positions: np.ndarray, loaded: np.ndarray, panel: np.ndarray
) -> None:
    for lane in range(len(positions)):
        s = np.int64(nodes.of_column[positions[lane]])
        while s >= 0 and not loaded[s]:
            loaded[s] = True
            for i in range(nodes.first[s], nodes.first[s + 1]):
                store(panel, i, filled(panel, 0.0, lanes))
            s = nodes.parent[s]
        panel[positions[lane], lane] = 1


@inlined
def _load_stored(transposed: np.ndarray, position: np.ndarray, columns: np.ndarray, n: int, panel: np.ndarray) -> None:
    for i in range(n):
        for k in range(len(columns)):
            panel[uint64(position[i]), k] = transposed[uint64(columns[k]), i]


@inlined
def _store(
    panel: np.ndarray, position: np.ndarray, state: np.ndarray, columns: np.ndarray, transposed: np.ndarray
) -> None:
    """transposed[columns[k], i] = panel[position[i], k], but for squares of zeros."""
    whole = len(columns) // SQUARE * SQUARE
    for i in range(0, len(position), SQUARE):
        states = 0
        for a in range(SQUARE):
            states |= state[uint64(position[uint64(i + a)])]
        if states & LIVE:
            for k in range(0, whole, SQUARE):
                stream_square(panel, position, i, transposed, columns, k)
            for k in range(whole, len(columns)):
                for a in range(SQUARE):
                    transposed[columns[k], i + a] = panel[position[i + a], k]


@compiled
def invert_block(
    lanes: Lanes,
    factor: tuple[Supernodes, np.ndarray, float],
    gauge: Gauge,
    is_uneven: bool,
    is_begun: bool,
    lengths: np.ndarray,
    gains: np.ndarray,
    position: np.ndarray,
    columns: np.ndarray,
    positions: np.ndarray,
    loaded: np.ndarray,
    panels: tuple[np.ndarray, np.ndarray],
    sums: np.ndarray,
    transposed: np.ndarray,
) -> None:
    """The block's `columns` have these `positions`. `lengths` are those of the steps of refinement.

    `position` is padded to whole squares, and so are the rows of `transposed`, which may also be empty. It holds the
    first step already if the block `is_begun`.
    """
    (nodes, values, flush), (x, negated), state, n = factor, panels, gauge.state, len(gauge.state)
    for first in range(0, len(columns), len(lanes)):
        chosen, ones = columns[first : first + len(lanes)], positions[first : first + len(lanes)]
        if is_begun:
            _load_stored(transposed, position, chosen, n, x)
        else:
            _load_identity(lanes, nodes, ones, loaded, x)
            forward(lanes, nodes, values, flush, loaded, x)
            if backward(lanes, nodes, values, flush, loaded, state, gains, x) < _WORTH_DROPPING * n:
                gains = gains[:0]
        for i in range(n if is_uneven or len(lengths) else 0):  # A may link rows that its symmetric part does not
            state[i] = LIVE if len(lengths) else max(state[i], ZERO)
        for length in lengths:
            measure(lanes, gauge, x, ones, (np.int64(0), n), negated)
            for s in range(len(loaded)):
                loaded[s] = True
            forward(lanes, nodes, values, flush, loaded, negated)
            backward(lanes, nodes, values, flush, loaded, state, gains[:0], negated)
            for i in range(n):
                store(x, i, fma(-length, load(negated, i, lanes), load(x, i, lanes)))
        measure(lanes, gauge, x, ones, (np.int64(0), n), x[:0])
        for field in range(len(sums)):
            for lane in range(len(chosen)):
                sums[field, chosen[lane]] = gauge.sums[field, lane]
        if transposed.size:
            _store(x, position, state, chosen, transposed)
