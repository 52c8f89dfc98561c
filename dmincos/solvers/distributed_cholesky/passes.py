"""The graphs that send a block of columns up the tree and down again, in `Cut.segments`."""

from __future__ import annotations

import operator
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from dmincos.factors.distributed import tiles
from dmincos.factors.distributed.cut import Bundle, Cut, Front
from dmincos.solvers.distributed_cholesky.agenda import MOST_TILES, Agenda, Term, call
from dmincos.solvers.distributed_cholesky.factoring import Made
from dmincos.solvers.distributed_cholesky.placing import Placing

Segments = dict[tuple[int, int], Any]  # nodes of a graph. Those that are zero are left out

_ALL = slice(None)


class Passes:
    """A block that is much smaller than a tile gets a task for each tile, at that tile's home.

    Left to itself, dask would send the tile to the block whenever the tile's worker is busy.
    """

    def __init__(
        self, agenda: Agenda, cut: Cut, made: Made, placing: Placing, width: int, *, tiles_travel: bool
    ) -> None:
        self._agenda, self._cut, self._made, self._placing, self._width = agenda, cut, made, placing, width
        self._load = 0.6 * MOST_TILES if tiles_travel and 4 * width < cut.tile else 2

    def _by_tile(self, function: Callable[..., Any], p: int, i: int, j: int, *arguments: Any) -> Term:
        home = self._placing.home(self._cut.pieces[p], i, j)
        return Term(self._load, function, (self._made.lower[p, i, j], *arguments), home)

    def _start(self, given: Any, height: int) -> Any:
        return call(tiles.zeros, height, self._width) if given is None else call(tiles.copied, given)

    def _through(self, p: int, bundle: Bundle, given: Any, boundary: list[Term], *, is_forward: bool) -> Any:
        """One pass through a bundle. Its result has the boundary's rows too."""
        from dmincos.factors.distributed.bundles import passed  # importing Numba takes a noticeable time

        own = [] if given is None else [Term(0, tiles.add_rows, (slice(len(bundle.own)), given, _ALL))]
        terms = [*own, *boundary, Term(0, passed, (self._made.forests[p], is_forward))]
        start = self._start(None, len(bundle.own) + len(bundle.boundary))
        kind = "up-subtrees" if is_forward else "down-subtrees"
        return self._agenda.chain(kind, (p,), start, terms, self._placing.home(bundle))

    def forward(self, given: Segments) -> Segments:
        """L⁻¹·block."""
        found, rows = Segments(), Segments()
        for p, piece in enumerate(self._cut.pieces):
            if isinstance(piece, Bundle):
                if (p, 0) in given:
                    rows[p, 0] = self._through(p, piece, given[p, 0], [], is_forward=True)
                    found[p, 0] = call(operator.getitem, rows[p, 0], slice(len(piece.own)))
                continue
            handed = self._handed_up(piece, rows)
            for i in range(piece.count):
                left = [k for k in np.flatnonzero(piece.present[i, : min(i, piece.own)]).tolist() if (p, k) in found]
                terms = handed[i] + [self._by_tile(tiles.subtract_product, p, i, k, found[p, k]) for k in left]
                if not (terms or (p, i) in given):
                    continue
                if i < piece.own:
                    terms.append(self._by_tile(partial(tiles.trsm, side="L", transposed=False), p, i, i))
                start = self._start(given.get((p, i)), piece.sizes[i])
                (found if i < piece.own else rows)[p, i] = self._agenda.chain("up", (p, i), start, terms)
        return found

    def _handed_up(self, front: Front, rows: Segments) -> dict[int, list[Term]]:
        terms = defaultdict(list)
        for child in front.below:
            for overlap in child.overlaps:
                if (source := rows.get((self._cut.number_of[child], overlap.tile))) is not None:
                    terms[overlap.above].append(Term(0, tiles.add_rows, (overlap.places, source, overlap.rows)))
        return terms

    def backward(self, given: Segments) -> Segments:
        """L⁻ᵀ·block."""
        return {key: node for found in self.backward_by_piece(given) for key, node in found.items()}

    def backward_by_piece(self, given: Segments) -> Iterator[Segments]:
        """The segments of L⁻ᵀ·block, a piece at a time, from the last."""
        handed: dict[tuple[int, int], list[Term]] = defaultdict(list)
        for p, piece in reversed(list(enumerate(self._cut.pieces))):
            if isinstance(piece, Bundle):
                whole = self._through(p, piece, given.get((p, 0)), handed[p, 0], is_forward=False)
                yield {(p, 0): call(operator.getitem, whole, slice(len(piece.own)))}
                continue
            x: dict[int, Any] = {}
            for j in reversed(range(piece.count)):
                terms = handed[p, j]
                if j < piece.own:
                    below = piece.column(j)[:0:-1]
                    terms += [self._by_tile(tiles.subtract_product, p, i, j, x[i], "left") for i in below]
                    terms.append(self._by_tile(partial(tiles.trsm, side="L", transposed=True), p, j, j))
                x[j] = self._agenda.chain("down", (p, j), self._start(given.get((p, j)), piece.sizes[j]), terms)
            for child in piece.below:
                for overlap in child.overlaps:
                    term = Term(0, tiles.add_rows, (overlap.rows, x[overlap.above], overlap.places))
                    handed[self._cut.number_of[child], overlap.tile].append(term)
            yield {(p, j): x[j] for j in range(piece.own)}
