"""Which worker should have each piece. A subtree gets workers in proportion to its operations, and keeps to them."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

from dmincos.factors.distributed.cut import Cut, Front, Piece, descendants, work_of

_MOST_MOVES = 64


class Placing:
    """The worker that each piece should run on.

    `slots` has a worker's address once for each of its threads. With none, nothing has a home.
    """

    def __init__(self, cut: Cut, slots: Sequence[Any]) -> None:
        self._pieces = cut.pieces
        self._workers: dict[Piece, list[Any]] = {}
        if len(set(slots)) < 2:
            return
        below = {child for piece in cut.pieces for child in piece.below}
        waiting = [([piece for piece in cut.pieces if piece not in below], 0.0, float(len(slots)))]
        while waiting:
            siblings, start, length = waiting.pop()
            total = sum(piece.work for piece in siblings)
            for piece in siblings:
                share = length * piece.work / total if total else length
                own = dict.fromkeys(slots[round(start) : round(start + share)] if isinstance(piece, Front) else [])
                if len(own) > 1:
                    self._workers[piece] = list(own)
                    waiting.append((piece.below, start, share))
                else:
                    self._give(piece, next(iter(own), slots[min(int(start + share / 2), len(slots) - 1)]))
                start += share
        self._even_out(Counter(slots))

    def _give(self, top: Piece, worker: Any) -> None:
        self._workers |= {piece: [worker] for piece in descendants([top])}

    def _even_out(self, threads: Counter[Any]) -> None:
        """Move whole subtrees from the busiest worker to the idlest. dask's stealing moves single tiles, and late."""
        for _ in range(min(4 * len(threads), _MOST_MOVES)):
            loads, is_whole = dict.fromkeys(threads, 0.0), dict[Piece, bool]()
            for piece in self._pieces:
                workers = self._workers[piece]
                is_whole[piece] = all(is_whole[child] and self._workers[child] == workers for child in piece.below)
                for worker in workers:
                    loads[worker] += work_of(piece) / len(workers) / threads[worker]
            busiest, idlest = max(loads, key=loads.__getitem__), min(loads, key=loads.__getitem__)
            wanted = (loads[busiest] - loads[idlest]) / (1 / threads[busiest] + 1 / threads[idlest])
            own = [piece for piece in self._pieces if is_whole[piece] and self._workers[piece] == [busiest]]
            chosen = min(own, key=lambda piece: abs(piece.work - wanted), default=None)
            if not chosen or chosen.work > 1.5 * wanted or wanted < loads[busiest] / 100:
                return
            self._give(chosen, idlest)

    def home(self, piece: Piece, i: int = 0, j: int = 0) -> Any:
        """A tile's worker.

        Tiles are dealt out over a grid of workers, so that each is needed by one row and column of them.
        """
        if not (workers := self._workers.get(piece)):
            return None
        columns = math.isqrt(len(workers))
        return workers[(i * columns + j % columns) % len(workers)]
