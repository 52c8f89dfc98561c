"""The shape of a distributed factor: bundles of subtrees below a cut, and dense fronts in tiles above it.

Rows are positions in the elimination order, and always ascend, so a child's lower triangle lands in its parent's.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dmincos.caching import cached_property

Tile = tuple[int, int]


class Overlap(NamedTuple):
    """Rows of a child that lie in one row of its parent's tiles."""

    tile: int  # the child's row of tiles. A bundle has only one
    rows: slice  # within that
    above: int  # the parent's row of tiles
    places: np.ndarray  # within that


class Corners(NamedTuple):
    """The places, in the front above, of the rows below each root of a bundle."""

    pointers: np.ndarray
    places: np.ndarray


@dataclass(eq=False)
class Bundle:
    """Subtrees under one front, or under none, which one task factors."""

    supernodes: np.ndarray
    own: np.ndarray
    boundary: np.ndarray  # the rows that it has in the front above
    corners: Corners
    numbers: int
    flops: float
    overlaps: list[Overlap] = field(default_factory=list)
    shares: dict[Tile, int] = field(default_factory=dict)  # how many numbers it hands to each tile above

    @property
    def below(self) -> list[Piece]:
        return []

    @property
    def work(self) -> float:
        return work_of(self)


@dataclass(eq=False)
class Front:
    """A dense matrix in square tiles. The first `own` columns of tiles are factored, and the rest is handed up."""

    rows: np.ndarray
    edges: np.ndarray  # of its tiles
    own: int
    present: np.ndarray  # the lower tiles that can be nonzero
    children: list[Front] = field(default_factory=list)
    bundles: list[Bundle] = field(default_factory=list)
    overlaps: list[Overlap] = field(default_factory=list)
    work: float = 0.0  # of its whole subtree

    @property
    def count(self) -> int:
        return len(self.edges) - 1

    @property
    def width(self) -> int:
        return int(self.edges[self.own])

    @cached_property
    def sizes(self) -> list[int]:
        return np.diff(self.edges).tolist()

    @property
    def below(self) -> list[Piece]:
        return [*self.children, *self.bundles]

    def rows_of(self, i: int) -> np.ndarray:
        return self.rows[self.edges[i] : self.edges[i + 1]]

    def window(self, i: int, j: int) -> tuple[int, ...]:
        return tuple(self.edges[[i, i + 1, j, j + 1]].tolist())

    def column(self, j: int) -> list[int]:
        """The rows of tiles in that column, from the diagonal down."""
        return np.flatnonzero(self.present[:, j]).tolist()

    @cached_property
    def numbers(self) -> int:
        return int(self.sizes @ self.present[:, : self.own] @ self.sizes[: self.own])

    @cached_property
    def flops(self) -> float:
        heights, widths = (self.sizes @ self.present)[: self.own].astype(float), self.sizes[: self.own]
        return float((heights**3 - (heights - widths) ** 3).sum() / 3)

    def by_tile(
        self, rows: np.ndarray, columns: np.ndarray
    ) -> Iterator[tuple[Tile, np.ndarray, np.ndarray, np.ndarray]]:
        """Each tile that has any of these entries of its own columns, which they are, and their places in it."""
        r, c = self.rows.searchsorted(rows).clip(max=len(self.rows) - 1), self.rows.searchsorted(columns)
        i, j = (self.edges.searchsorted(each, "right") - 1 for each in (r, c))
        inside = np.flatnonzero((self.rows[r] == rows) & self.present[i, j])
        for label, members in groups(i[inside] * self.count + j[inside]):
            tile, chosen = divmod(label, self.count), inside[members]
            yield tile, chosen, r[chosen] - self.edges[tile[0]], c[chosen] - self.edges[tile[1]]


Piece = Front | Bundle


@dataclass(eq=False)
class Cut:
    """Every piece comes after those below it."""

    order: np.ndarray
    position: np.ndarray
    pieces: list[Piece]
    tile: int  # no tile is wider

    @classmethod
    def dense(cls, sizes: tuple[int, ...], present: np.ndarray) -> Cut:
        """One front, with no rows below."""
        edges = np.cumsum([0, *sizes])
        order = np.arange(edges[-1])
        return cls(order, order, [Front(order, edges, len(sizes), present)], max(sizes))

    @property
    def fronts(self) -> list[Front]:
        return [piece for piece in self.pieces if isinstance(piece, Front)]

    @cached_property
    def numbers(self) -> int:
        return sum(piece.numbers for piece in self.pieces)

    @cached_property
    def flops(self) -> float:
        return sum(piece.flops for piece in self.pieces)

    @cached_property
    def segments(self) -> dict[tuple[int, int], np.ndarray]:
        """The rows that each bundle owns, and each row of a front's own tiles: by the piece's number and the tile's."""
        return {
            (p, i): piece.rows_of(i) if isinstance(piece, Front) else piece.own
            for p, piece in enumerate(self.pieces)
            for i in range(piece.own if isinstance(piece, Front) else 1)
        }

    @cached_property
    def number_of(self) -> dict[Piece, int]:
        return {piece: p for p, piece in enumerate(self.pieces)}

    def by_piece(self, columns: np.ndarray) -> dict[int, np.ndarray]:
        """Which of those columns each piece owns."""
        owner = np.empty(len(self.order), np.int32)
        for (p, _), rows in self.segments.items():
            owner[rows] = p
        return dict(groups(owner[columns]))


def work_of(piece: Piece) -> float:
    """A piece's work, in operations at a dense product's rate.

    A bundle's small supernodes are slower, and numbers must be moved.
    """
    return piece.flops * (1 if isinstance(piece, Front) else 1.5) + 100 * piece.numbers


def descendants(tops: list[Piece]) -> Iterator[Piece]:
    """The pieces under these, depth first, from the last: each piece before those below it."""
    waiting = list(tops)
    while waiting:
        yield (piece := waiting.pop())
        waiting += piece.below


def groups(labels: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each label, with the indices that have it."""
    order = np.argsort(labels, kind="stable")
    for members in np.split(order, 1 + np.flatnonzero(np.diff(labels[order]))) if len(labels) else ():
        yield int(labels[members[0]]), members


def ranges(starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """All those ranges, one after another."""
    lengths = stops - starts
    return np.arange(lengths.sum()) + np.repeat(starts - (np.cumsum(lengths) - lengths), lengths)


def filled_in(present: np.ndarray) -> np.ndarray:
    """The tiles of a factor that can be nonzero, from those of its matrix."""
    lower = np.tril(present | present.T | np.eye(len(present), dtype=bool))
    for j in range(len(lower)):
        lower[j + 1 :, j + 1 :] |= np.tril(np.outer(lower[j + 1 :, j], lower[j + 1 :, j]))
    return lower
