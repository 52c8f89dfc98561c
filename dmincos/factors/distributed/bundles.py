"""A bundle's arithmetic, on the kernels of a factor in one piece. Its own rows come first, and then its boundary."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from dmincos.factors.base import NotPositive
from dmincos.factors.distributed import moves
from dmincos.factors.distributed.cut import Bundle, Corners, ranges
from dmincos.factors.distributed.moves import Window
from dmincos.factors.fronts.structure import Structure
from dmincos.factors.layout import Layout
from dmincos.factors.supernodal import Forest
from dmincos.factors.supernodes import Supernodes


class Portion(NamedTuple):
    """All that a bundle's task needs of the analysis and of the matrix."""

    nodes: Supernodes
    entries: tuple[np.ndarray, np.ndarray, np.ndarray]  # its columns of the lower triangle
    height: int
    own: np.ndarray
    diagonal_shift: np.ndarray


def entries_in(layout: Layout, values: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows, columns and values of the matrix's entries in those columns. `values` are on the analysed pattern."""
    starts, stops = layout.pointers[columns], layout.pointers[columns + 1]
    places = ranges(starts, stops)
    return layout.columns[places], np.repeat(columns, stops - starts), values[layout.sources[places]]


def portion_of(bundle: Bundle, layout: Layout, values: np.ndarray, diagonal_shift: np.ndarray) -> Portion:
    nodes, members, own = layout.nodes, bundle.supernodes, bundle.own
    height, local = len(own) + len(bundle.boundary), np.empty(len(layout.order), np.int32)
    local[own], local[bundle.boundary] = np.arange(len(own)), np.arange(len(own), height)
    widths, heights = (each[members + 1] - each[members] for each in (nodes.first, nodes.pointers))
    ends, steps = np.cumsum(widths * heights), np.arange(len(members)) - members
    parent = nodes.parent[members]
    is_inner = members[members.searchsorted(parent).clip(max=len(members) - 1)] == parent
    renumbered = Supernodes(
        np.append(0, np.cumsum(widths)),
        np.append(0, np.cumsum(heights)),
        local[nodes.rows[ranges(nodes.pointers[members], nodes.pointers[members + 1])]],
        ends[-1] - ends,
        np.where(is_inner, parent + steps, -1),
        nodes.lowest[members] + steps,
        np.repeat(np.arange(len(members), dtype=np.int32), widths),
    )
    rows, columns, entries = entries_in(layout, values, own)
    is_lower = rows >= columns
    pointers = np.append(0, np.cumsum(np.bincount(local[columns[is_lower]], minlength=len(own))))
    lower = pointers, local[rows[is_lower]], entries[is_lower]
    return Portion(
        renumbered, lower, height, own.astype(np.int32), diagonal_shift[own] if len(diagonal_shift) else diagonal_shift
    )


def _starts(forest: Forest) -> np.ndarray:
    return forest.structure.shares.sharing.place[forest.nodes.parent < 0]


def factored(portion: Portion, corners: Corners, sizes: dict[Window, int]) -> tuple[Any, Any]:
    """The bundle's part of the factor, and its share of each tile above. Both may be `NotPositive`."""
    pointers, rows, entries = portion.entries
    structure = Structure(portion.nodes, (pointers, rows, np.arange(len(rows), dtype=np.int32)), portion.height, 1)
    forest, arena = Forest(structure, entries), structure.arena()
    try:
        forest.factor(portion.diagonal_shift, arena)
    except NotPositive as failure:
        return (NotPositive(int(portion.own[failure.position]), forest.order),) * 2
    starts = _starts(forest)
    return forest, {at: moves.share_of_arena(arena, starts, corners, at, size) for at, size in sizes.items()}


def inverted(
    forest: Forest, corners: Corners, windows: list[Window], rows: np.ndarray, columns: np.ndarray, *shares: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The results of `Forest.invert`, given the share of Z in each window above."""
    arena, starts = forest.structure.arena(), _starts(forest)
    for window, share in zip(windows, shares):
        moves.put_in_arena(arena, starts, corners, window, share)
    return forest.invert(rows, columns, arena)


def passed(block: np.ndarray, forest: Forest, is_forward: bool) -> np.ndarray:
    """One pass, in place, over a block with all the bundle's rows."""
    panel = forest.panel(block.shape[1])
    for first in range(0, block.shape[1], panel.shape[1]):
        part = block[:, first : first + panel.shape[1]]
        panel[:, : part.shape[1]] = part
        forest.solve_panel(panel, forward=is_forward, backward=not is_forward)
        part[:] = panel[:, : part.shape[1]]
    return block
