"""The forward and backward passes of a supernodal solve, on one panel.

`loaded` marks the supernodes where the right-hand side may be nonzero. For columns of the identity those are
only the paths to the root, and the rest of the panel need not even be cleared.
"""

from __future__ import annotations

import numpy as np
from numpy import uint64

from dmincos.factors.supernodes import Supernodes
from dmincos.kernels.compiling import compiled, inlined
from dmincos.kernels.measuring import LIVE, UNREACHED, ZERO
from dmincos.kernels.panels import Lanes
from dmincos.kernels.simd import filled, lane_sum, load, store
from dmincos.kernels.strips import HEIGHT, combine

_STREAMS = 24  # columns that the forward pass reads side by side


@inlined
def forward_at(
    lanes: Lanes, nodes: Supernodes, rows: np.ndarray, values: np.ndarray, flush: float, s: int, panel: np.ndarray
) -> None:
    """Y_C = T·B_C and B_R += W·B_C. `rows` stand in for those of the supernodes."""
    p, o = nodes.pointers[s], nodes.offsets[s]
    c, m = nodes.first[s + 1] - nodes.first[s], nodes.pointers[s + 1] - p
    # From the last columns back, so that each group's own rows are overwritten only after their use.
    for j in range((c - 1) // _STREAMS * _STREAMS, -1, -_STREAMS):
        last, i = min(j + _STREAMS, c), m
        while i > j:
            low = max(i - HEIGHT, last if i > last else j)
            targets, sources = (p + low, p + i), (p + j, p + min(last, i))
            combine(lanes, panel, rows, targets, sources, values, (o + j * m + low, 1, m, -16, 0), i > last, flush)
            i = low


@inlined
def backward_at(
    lanes: Lanes, nodes: Supernodes, values: np.ndarray, flush: float, s: int, is_loaded: bool, panel: np.ndarray
) -> None:
    """X_C = Tᵀ·Y_C + Wᵀ·X_R."""
    p, o = nodes.pointers[s], nodes.offsets[s]
    c, m = nodes.first[s + 1] - nodes.first[s], nodes.pointers[s + 1] - p
    for j in range(0, c, HEIGHT):
        i, targets = j if is_loaded else c, (p + j, p + min(j + HEIGHT, c))
        combine(
            lanes,
            panel,
            nodes.rows,
            targets,
            (p + i, p + m),
            values,
            (o + j * m + i, m, 1, HEIGHT * m, HEIGHT - 1),
            keep=False,
            flush=flush,
        )


@compiled
def forward(
    lanes: Lanes, nodes: Supernodes, values: np.ndarray, flush: float, loaded: np.ndarray, panel: np.ndarray
) -> None:
    """Forward substitution on a panel, from the leaves up."""
    for s in range(len(loaded)):
        if loaded[s]:
            forward_at(lanes, nodes, nodes.rows, values, flush, s, panel)


@compiled
def unit_forms(
    lanes: Lanes, nodes: Supernodes, values: np.ndarray, flush: float, positions: np.ndarray, panel: np.ndarray
) -> None:
    """Write ‖K·e‖², for those columns of the identity, into the first row of a panel that starts as zeros."""
    loaded, squares = np.zeros(len(nodes.parent), np.bool_), filled(panel, 0.0, lanes)
    for lane in range(len(positions)):
        panel[positions[lane], lane], loaded[nodes.of_column[positions[lane]]] = 1.0, True
    for s in range(len(loaded)):
        if loaded[s]:
            forward_at(lanes, nodes, nodes.rows, values, flush, s, panel)
            loaded[max(nodes.parent[s], s)] = True
            for row in range(uint64(nodes.first[s]), uint64(nodes.first[s + 1])):
                found = load(panel, row, lanes)
                squares = squares + found * found
    store(panel, 0, squares)


@inlined
def _is_reached(nodes: Supernodes, s: int, state: np.ndarray) -> bool:
    for k in range(nodes.pointers[s] + nodes.first[s + 1] - nodes.first[s], nodes.pointers[s + 1]):  # noqa: SIM110
        if state[uint64(nodes.rows[uint64(k)])] == LIVE:
            return True
    return False


@compiled
def backward(
    lanes: Lanes,
    nodes: Supernodes,
    values: np.ndarray,
    flush: float,
    loaded: np.ndarray,
    state: np.ndarray,
    gains: np.ndarray,
    panel: np.ndarray,
) -> int:
    """Back substitution on a panel, from the root down.

    It clears `loaded`, and returns the rows that it skipped or dropped.

    A row is dropped, as zero, if its entry of `gains`, where there are any, leaves it shorter than 1. A subtree that
    only zeros feed is zero, and so is its residual. `state` records both, and must be true of the panel on entry.
    """
    zero, s, spared = filled(panel, 0.0, lanes), len(loaded) - 1, 0
    while s >= 0:
        first, c = nodes.first[s], nodes.first[s + 1] - nodes.first[s]
        if not (loaded[s] or _is_reached(nodes, s, state)):
            s = nodes.lowest[s] - 1
            for row in range(uint64(nodes.first[s + 1]), uint64(first + c)):
                if state[row] == LIVE:
                    store(panel, row, zero)
                state[row] = UNREACHED
            spared += first + c - nodes.first[s + 1]
            continue
        backward_at(lanes, nodes, values, flush, s, loaded[s], panel)
        for row in range(uint64(first), uint64(first + c)):
            state[row] = LIVE
            if len(gains):
                scaled = load(panel, row, lanes) * gains[row]
                if lane_sum(scaled * scaled) < 1:
                    store(panel, row, zero)
                    state[row], spared = ZERO, spared + 1
        loaded[s], s = False, s - 1
    return spared
