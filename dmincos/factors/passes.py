"""The forward and backward passes of a supernodal solve, on one panel.

`loaded` marks the supernodes where the right-hand side may be nonzero. For columns of the identity those are
only the paths to the root, and the rest of the panel need not even be cleared.
"""

from __future__ import annotations

import numpy as np

from dmincos.factors.supernodes import Supernodes
from dmincos.kernels.compiling import compiled
from dmincos.kernels.panels import Lanes
from dmincos.kernels.simd import filled, store
from dmincos.kernels.strips import HEIGHT, combine

_STREAMS = 24  # columns that the forward pass reads side by side


@compiled
def load_identity(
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


@compiled
def forward(
    lanes: Lanes, nodes: Supernodes, values: np.ndarray, flush: float, loaded: np.ndarray, panel: np.ndarray
) -> None:
    """Y_C = T·B_C and B_R += W·B_C, from the leaves up."""
    for s in range(len(loaded)):
        if not loaded[s]:
            continue
        p, o = nodes.pointers[s], nodes.offsets[s]
        c, m = nodes.first[s + 1] - nodes.first[s], nodes.pointers[s + 1] - p
        # From the last columns back, so that each group's own rows are overwritten only after their use.
        for j in range((c - 1) // _STREAMS * _STREAMS, -1, -_STREAMS):
            last, i = min(j + _STREAMS, c), m
            while i > j:
                low = max(i - HEIGHT, last if i > last else j)
                targets, sources = (p + low, p + i), (p + j, p + min(last, i))
                combine(lanes, panel, nodes.rows, targets, sources, values, (o + j * m + low, 1, m), i > last, flush)
                i = low


@compiled
def backward(
    lanes: Lanes,
    nodes: Supernodes,
    values: np.ndarray,
    flush: float,
    loaded: np.ndarray,
    span: tuple[int, int],
    panel: np.ndarray,
) -> None:
    """X_C = Tᵀ·Y_C + Wᵀ·X_R, from the root down, for the rows in `span`. It clears `loaded`."""
    for s in range(nodes.of_column[span[1] - 1], nodes.of_column[span[0]] - 1, -1):
        p, o = nodes.pointers[s], nodes.offsets[s]
        c, m = nodes.first[s + 1] - nodes.first[s], nodes.pointers[s + 1] - p
        for j in range(0, c, HEIGHT):
            i = j if loaded[s] else c
            targets = p + j, p + min(j + HEIGHT, c)
            combine(lanes, panel, nodes.rows, targets, (p + i, p + m), values, (o + j * m + i, m, 1), False, flush)
        loaded[s] = False
