"""Numbers on their way between a child and its parent's tiles. Tiles are column-major."""

from __future__ import annotations

import numpy as np
from numpy import uint64

from dmincos.factors.distributed.cut import Corners, Overlap
from dmincos.kernels.compiling import compiled

_FROM_ARENA, _TO_ARENA, _FROM_TILE, _ADD_TO_TILE = range(4)
_NO_STARTS = np.empty(0, np.int64)

Window = tuple[int, ...]  # a tile's first row and the one after its last, and the same for its columns


def _flat(tile: np.ndarray) -> np.ndarray:
    return np.require(tile.T, requirements=["C", "W"]).reshape(-1)


@compiled
def _move_corners(
    way: int,
    corners: Corners,
    window: tuple[int, int, int, int],
    starts: np.ndarray,
    held: np.ndarray,
    share: np.ndarray,
) -> None:
    """A `share` lists the lower entries of the roots' squares that fall in one tile. `held` is that, or the arena."""
    (top, bottom, left, right), at = window, 0
    for root in range(len(corners.pointers) - 1):
        places = corners.places[corners.pointers[root] : corners.pointers[root + 1]]
        first, stop = int(np.searchsorted(places, top)), int(np.searchsorted(places, bottom))
        for j in range(np.searchsorted(places, left), np.searchsorted(places, right) if first < stop else 0):
            low, column = max(first, j), (places[j] - left) * (bottom - top) - top
            shift, at = at - low, at + stop - low
            if way == _ADD_TO_TILE:
                for i in range(low, stop):
                    held[uint64(column + places[uint64(i)])] += share[uint64(shift + i)]
            elif way == _FROM_TILE:
                for i in range(low, stop):
                    share[uint64(shift + i)] = held[uint64(column + places[uint64(i)])]
            else:
                column = starts[root] + j * len(places)
                for i in range(low, stop):
                    if way == _FROM_ARENA:
                        share[uint64(shift + i)] = held[uint64(column + i)]
                    else:
                        held[uint64(column + i)] = share[uint64(shift + i)]


def share_of_arena(arena: np.ndarray, starts: np.ndarray, corners: Corners, window: Window, size: int) -> np.ndarray:
    _move_corners(_FROM_ARENA, corners, window, starts, arena, share := np.empty(size))
    return share


def put_in_arena(arena: np.ndarray, starts: np.ndarray, corners: Corners, window: Window, share: np.ndarray) -> None:
    _move_corners(_TO_ARENA, corners, window, starts, arena, share)


def share_of_tile(tile: np.ndarray, corners: Corners, window: Window, size: int) -> np.ndarray:
    _move_corners(_FROM_TILE, corners, window, _NO_STARTS, _flat(tile), share := np.empty(size))
    return share


def add_share(tile: np.ndarray, corners: Corners, window: Window, shares: dict[Window, np.ndarray]) -> np.ndarray:
    _move_corners(_ADD_TO_TILE, corners, window, _NO_STARTS, _flat(tile), shares[window])
    return tile


@compiled
def _move_block(
    is_up: bool,
    above: np.ndarray,
    tall: int,
    rows: np.ndarray,
    columns: np.ndarray,
    below: np.ndarray,
    start: int,
    height: int,
) -> None:
    for j in range(len(columns)):
        spread, close = uint64(columns[j] * tall), uint64(start + j * height)
        if is_up:
            for i in range(uint64(len(rows))):
                above[spread + uint64(rows[i])] += below[close + i]
        else:
            for i in range(uint64(len(rows))):
                below[close + i] = above[spread + uint64(rows[i])]


def _move(above: np.ndarray, below: np.ndarray, rows: Overlap, columns: Overlap, *, is_up: bool) -> None:
    start = rows.rows.start + columns.rows.start * len(below)
    _move_block(is_up, _flat(above), len(above), rows.places, columns.places, _flat(below), start, len(below))


def add_from_child(tile: np.ndarray, child: np.ndarray, rows: Overlap, columns: Overlap) -> np.ndarray:
    _move(tile, child, rows, columns, is_up=True)
    return tile


def take_from_parent(tile: np.ndarray, parent: np.ndarray, rows: Overlap, columns: Overlap) -> np.ndarray:
    """Copy the tile's share out of its parent, in a symmetric matrix whose tiles on the diagonal are whole."""
    _move(parent, tile, rows, columns, is_up=False)
    if rows.tile == columns.tile and rows.above != columns.above:
        tile[columns.rows, rows.rows] = tile[rows.rows, columns.rows].T
    return tile
