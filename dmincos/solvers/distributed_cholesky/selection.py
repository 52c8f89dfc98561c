"""The graph of selected inversion, down the same fronts. A tile of Z lasts until its children have their share."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import TaskRef

from dmincos.factors.base import Selected
from dmincos.factors.distributed import tiles
from dmincos.factors.distributed.cut import Bundle, Cut, Front, Tile
from dmincos.solvers.distributed_cholesky.agenda import Agenda, Term, call
from dmincos.solvers.distributed_cholesky.factoring import LAST, Made
from dmincos.solvers.distributed_cholesky.placing import Placing
from dmincos.solvers.distributed_cholesky.sources import Source

_NONE = np.empty(0, np.int64)


class Reading(NamedTuple):
    """A task that gives wanted entries, a diagonal and sums for diag(A·Z); and where each of those belongs."""

    task: TaskRef
    wanted: np.ndarray
    diagonal: np.ndarray | None
    summed: tuple[np.ndarray, ...]


class Selection:
    """The graph of selected inversion. `rows` and `columns` are positions in the lower triangle."""

    def __init__(
        self,
        agenda: Agenda,
        cut: Cut,
        source: Source,
        placing: Placing,
        made: Made,
        rows: np.ndarray,
        columns: np.ndarray,
    ) -> None:
        self._agenda, self._cut, self._source, self._placing, self._made = agenda, cut, source, placing, made
        self._rows, self._columns, self._wanted = rows, columns, cut.by_piece(columns)
        self.readings: list[Reading] = []
        self._rests: dict[Front, dict[Tile, TaskRef]] = {}
        self._shares: dict[Bundle, dict[tuple[int, ...], TaskRef]] = {}

    def add(self, p: int) -> None:
        """The tasks of a piece, after those of all later ones."""
        if isinstance(piece := self._cut.pieces[p], Front):
            self._hand_down(piece, self._front(p, piece))
        else:
            self._bundle(p, piece)

    def _front(self, p: int, front: Front) -> dict[Tile, TaskRef]:
        z, lower, given = self._rests.pop(front, {}), self._made.lower, self._source.tiles_of(front)
        own = self._wanted.get(p, _NONE)
        wanted = {tile: (own[k], r, c) for tile, k, r, c in front.by_tile(self._rows[own], self._columns[own])}
        for j in reversed(range(front.own)):
            below = front.column(j)[:0:-1]
            for i in [*below, j]:
                home, start = self._placing.home(front, i, j), call(tiles.zeros, front.sizes[i], front.sizes[j])
                if i == j:
                    terms = [Term(2, tiles.subtract_lower_product, (z[k, j], lower[p, k, j])) for k in below]
                    terms = self._agenda.side_by_side("summand", (p, i, j), start, terms, home)
                    terms.append(Term(LAST, tiles.inverted, (lower[p, j, j],)))
                else:
                    pairs = ((z[k, i], lower[p, k, j], "left") if k > i else (z[i, k], lower[p, k, j]) for k in below)
                    terms = [Term(2, tiles.subtract_product, pair) for pair in pairs]
                    terms.append(Term(1, tiles.trsm, (lower[p, j, j], "R", False)))
                z[i, j] = self._agenda.chain("inverse", (p, i, j), start, terms, home)
                if (i, j) in given or (i, j) in wanted or i == j:
                    chosen, *places = wanted.get((i, j), (_NONE,) * 3)
                    task = self._agenda.add(
                        "entries", (p, i, j), call(tiles.read_off, z[i, j], given.get((i, j)), *places), home
                    )
                    summed = (front.rows_of(i),) if i == j else (front.rows_of(i), front.rows_of(j))
                    self.readings.append(Reading(task, chosen, summed[0] if i == j else None, summed))
        return z

    def _hand_down(self, front: Front, z: dict[Tile, TaskRef]) -> None:
        if not front.below:
            return
        from dmincos.factors.distributed import moves  # importing Numba takes a noticeable time

        for bundle in front.bundles:
            p, self._shares[bundle] = self._cut.number_of[bundle], {}
            for tile, size in bundle.shares.items():
                task = call(moves.share_of_tile, z[tile], self._made.corners[p], front.window(*tile), size)
                home = self._placing.home(front, *tile)
                self._shares[bundle][front.window(*tile)] = self._agenda.add("share", (p, *tile), task, home)
        for child in front.children:
            p, terms = self._cut.number_of[child], dict[Tile, list[Term]]()
            for k, rows in enumerate(child.overlaps):
                for columns in child.overlaps[: k + 1]:
                    term = Term(1, moves.take_from_parent, (z[rows.above, columns.above], rows, columns))
                    terms.setdefault((rows.tile, columns.tile), []).append(term)
            self._rests[child] = {}
            for (i, j), own in reversed(terms.items()):
                start, home = call(tiles.zeros, child.sizes[i], child.sizes[j]), self._placing.home(child, i, j)
                self._rests[child][i, j] = self._agenda.chain("handed", (p, i, j), start, own, home)

    def _bundle(self, p: int, bundle: Bundle) -> None:
        from dmincos.factors.distributed import bundles

        own, shares = self._wanted.get(p, _NONE), self._shares.pop(bundle, {})
        listed = np.concatenate([bundle.own, bundle.boundary])
        by_size = np.argsort(listed)
        rows = by_size[listed.searchsorted(self._rows[own], sorter=by_size).clip(max=len(listed) - 1)]
        is_inside = listed[rows] == self._rows[own]
        places = rows[is_inside], bundle.own.searchsorted(self._columns[own[is_inside]])
        task = call(
            bundles.inverted, self._made.forests[p], self._made.corners[p], list(shares), *places, *shares.values()
        )
        added = self._agenda.add("invert-subtrees", (p,), task, self._placing.home(bundle))
        self.readings.append(Reading(added, own[is_inside], bundle.own, (listed,)))

    def gathered(self, results: list[Any], longest_sum: int) -> Selected:
        """The selected entries, from the results of the `readings`.

        The diagonal and the defects are in the elimination order.
        """
        n = len(self._cut.order)
        values, diagonal, defects = np.full(len(self._rows), np.nan), np.empty(n), np.full(n, -1.0)
        for reading, (found, own, *sums) in zip(self.readings, results):
            values[reading.wanted] = found
            if reading.diagonal is not None:
                diagonal[reading.diagonal] = own
            for rows, part in zip(reading.summed, sums):
                defects[rows] += part
        return Selected(values, diagonal, defects, longest_sum)
