"""All that the fronts' kernels need to know of a pattern. Every factor of that pattern shares it."""

from __future__ import annotations

import numpy as np

from dmincos.factors.fronts.assembly import Assembly, Skeleton
from dmincos.factors.fronts.sharing import Shares
from dmincos.factors.fronts.solving import Paths
from dmincos.factors.supernodes import Supernodes


class Structure:
    """The supernodes, with how threads share them and how they are assembled.

    `pattern` and `height` are as in `Assembly.of`.
    """

    def __init__(
        self, nodes: Supernodes, pattern: tuple[np.ndarray, np.ndarray, np.ndarray], height: int, threads: int
    ) -> None:
        self.nodes, self.height, self.size = nodes, height, int(nodes.widths @ nodes.heights)
        self.shares = Shares.of(nodes, threads)
        self.skeleton: Skeleton = nodes, self.shares.sharing, Assembly.of(nodes, self.shares.sharing, pattern, height)
        self.no_failures, self.tallest = np.full(threads + 1, -1), int(nodes.heights.max())
        self._paths: Paths | None = None

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for part in self.skeleton for array in part)

    def arena(self) -> np.ndarray:
        return np.empty(self.shares.arena_length)

    def paths(self, order: np.ndarray, position: np.ndarray) -> Paths:
        self._paths = self._paths or Paths.of(self.nodes, self.shares, order, position)
        return self._paths
