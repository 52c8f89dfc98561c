"""Which worker should have each piece. A subtree gets workers in proportion to its operations, and keeps to them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from dmincos.factors.pieces.cut import Cut, Front, Piece


class Placing:
    """`slots` has a worker's address once for each of its threads. With none, nothing has a home."""

    def __init__(self, cut: Cut, slots: Sequence[Any]) -> None:
        self._workers: dict[Piece, list[Any]] = {}
        if len(set(slots)) < 2:
            return
        below, tops = dict[Piece, float](), dict.fromkeys(cut.pieces)
        for piece in cut.pieces:
            below[piece] = piece.flops + 1e3 * piece.numbers / 8 + sum(below[child] for child in _children(piece))
            for child in _children(piece):
                del tops[child]
        waiting = [(list(tops), 0.0, float(len(slots)))]
        while waiting:
            siblings, start, length = waiting.pop()
            total = sum(below[piece] for piece in siblings)
            for piece in siblings:
                share = length * below[piece] / total
                middle = min(int(start + share / 2), len(slots) - 1)
                own = slots[round(start) : round(start + share)] if isinstance(piece, Front) else []
                self._workers[piece] = list(dict.fromkeys(own or [slots[middle]]))
                waiting.append((_children(piece), start, share))
                start += share

    def home(self, piece: Piece, i: int = 0, j: int = 0) -> Any:
        """Tiles are dealt out over a grid of workers, so that each is needed by one row and column of them."""
        if not (workers := self._workers.get(piece)):
            return None
        columns = math.isqrt(len(workers))
        return workers[(i * columns + j % columns) % len(workers)]


def _children(piece: Piece) -> list[Piece]:
    return piece.below if isinstance(piece, Front) else []
