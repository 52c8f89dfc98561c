"""The graph that factors: bundles alone, and each tile of a front from its children and the tiles to its left."""

from __future__ import annotations

import operator
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from dask.task_spec import DataNode, Task, TaskRef

from dmincos.factors.distributed import tiles
from dmincos.factors.distributed.cut import Bundle, Cut, Front, Tile
from dmincos.graphs import identity
from dmincos.solvers.distributed_cholesky.agenda import MOST_TILES, Agenda, Term, call
from dmincos.solvers.distributed_cholesky.placing import Placing
from dmincos.solvers.distributed_cholesky.sources import Source

# What leaves room for one product beside it, so that little waits for the tile that came last.
LAST = MOST_TILES - 2


class Made(NamedTuple):
    """The keys of a factor, by the numbers of its pieces."""

    lower: dict[tuple[int, int, int], TaskRef]  # the tiles of L
    forests: dict[int, TaskRef]
    corners: dict[int, TaskRef]
    logdets: list[TaskRef]  # each a share of the log-determinant, or `NotPositive`


class Factoring:
    """The graph that factors the matrix.

    `diagonal_shift` is added to the diagonal. It is in the elimination order, or empty.
    """

    def __init__(self, agenda: Agenda, cut: Cut, source: Source, placing: Placing, diagonal_shift: np.ndarray) -> None:
        self._agenda, self._cut, self._source, self._placing, self._boost = agenda, cut, source, placing, diagonal_shift
        self.made = self.lower, self.forests, self.corners, self.logdets = Made({}, {}, {}, [])
        self._handed: dict[tuple[int, ...], TaskRef] = {}
        parents = {bundle: front for front in cut.fronts for bundle in front.bundles}
        for p, piece in enumerate(cut.pieces):
            if isinstance(piece, Front):
                self._front(p, piece)
            else:
                self._bundle(p, piece, parents.get(piece))

    def _bundle(self, p: int, bundle: Bundle, parent: Front | None) -> None:
        from dmincos.factors.distributed import bundles  # importing Numba takes a noticeable time

        add, home = self._agenda.add, self._placing.home(bundle)
        sizes = {parent.window(*tile): size for tile, size in bundle.shares.items()} if parent else {}
        portion = self._source.portion_of(bundle, self._boost)
        self.corners[p] = add("corners", (p,), Task(None, identity, DataNode(None, bundle.corners)), home)
        both = add("subtrees", (p,), call(bundles.factored, portion, bundle.corners, sizes), home)
        self.forests[p] = add("forest", (p,), call(operator.getitem, both, 0), home)
        if parent:
            self._handed[p,] = add("update", (p,), call(operator.getitem, both, 1), home)
        self.logdets.append(add("logdet", (p, 0), call(getattr, self.forests[p], "logdet"), home))

    def _from_children(self, front: Front) -> dict[Tile, list[Term]]:
        terms: dict[Tile, list[Term]] = defaultdict(list)
        if not front.below:
            return terms
        from dmincos.factors.distributed import moves

        for child in front.children:
            p = self._cut.number_of[child]
            for k, rows in enumerate(child.overlaps):
                for columns in child.overlaps[: k + 1]:
                    handed = self._handed[p, rows.tile, columns.tile]
                    load = child.sizes[rows.tile] * child.sizes[columns.tile] / self._cut.tile**2
                    terms[rows.above, columns.above].append(Term(load, moves.add_from_child, (handed, rows, columns)))
        for bundle in front.bundles:
            p, load = self._cut.number_of[bundle], sum(bundle.shares.values()) / self._cut.tile**2
            for tile in bundle.shares:
                terms[tile].append(
                    Term(load, moves.add_share, (self.corners[p], front.window(*tile), self._handed[p,]))
                )
        return terms

    def _front(self, p: int, front: Front) -> None:
        given, assembly = self._source.tiles_of(front), self._from_children(front)
        for j in range(front.count):
            for i in front.column(j):
                home, is_own = self._placing.home(front, i, j), j < front.own
                start = (
                    call(tiles.copied, given[i, j])
                    if (i, j) in given
                    else call(tiles.zeros, front.sizes[i], front.sizes[j])
                )
                terms = [*assembly[i, j], *self._products(p, front, i, j)]
                if not is_own:
                    self._handed[p, i, j] = self._agenda.chain("schur", (p, i, j), start, terms, home)
                    continue
                terms += self._ending(p, front, i, j)
                self.lower[p, i, j] = tile = self._agenda.chain("cholesky", (p, i, j), start, terms, home)
                if i == j:
                    self.logdets.append(self._agenda.add("logdet", (p, j), call(tiles.log_determinant, tile), home))

    def _products(self, p: int, front: Front, i: int, j: int) -> list[Term]:
        earlier = np.flatnonzero((front.present[i] & front.present[j])[: min(j, front.own)]).tolist()
        if i == j:
            return [Term(1.5, tiles.subtract_square, (self.lower[p, j, k],)) for k in earlier]
        return [Term(2, tiles.subtract_product, (self.lower[p, i, k], self.lower[p, j, k], "right")) for k in earlier]

    def _ending(self, p: int, front: Front, i: int, j: int) -> list[Term]:
        if i > j:
            return [Term(LAST, tiles.trsm, (self.lower[p, j, j], "R", True))]
        rows = front.rows_of(j)
        diagonal_shift = [Term(0, tiles.add_to_diagonal, (self._boost[rows],))] if len(self._boost) else []
        return [*diagonal_shift, Term(LAST, tiles.factored, (rows,))]
