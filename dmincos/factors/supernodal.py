"""A sparse Cholesky factor: made front by front, applied panel by panel."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np

from dmincos import interrupts
from dmincos.factors import multifrontal, passes, selected
from dmincos.factors.base import Factor, NotPositive, Selected
from dmincos.factors.layout import Layout
from dmincos.factors.supernodes import Supernodes, batches, fronts_of
from dmincos.kernels.blas_threads import serial_blas
from dmincos.kernels.fortran import routines
from dmincos.kernels.memory import aligned, fresh_zeros
from dmincos.kernels.panels import lanes_of

WIDTH = 32
_NARROW = 8
_THREADED_ABOVE = 2e9  # operations. BLAS's idle threads spin for a while, which would slow what comes next

Entries = tuple[np.ndarray, np.ndarray, np.ndarray]  # CSR, in the elimination order. Only the upper triangle is read


class Forest:
    """Whole subtrees of a factor. Of their `height` rows, those after the n of their own belong to ancestors."""

    values: np.ndarray
    order = np.empty(0, np.int64)  # for `NotPositive`, where it is known

    def __init__(self, nodes: Supernodes, entries: Entries, height: int, threads: int) -> None:
        self.nodes, self._entries, self.height, self.threads = nodes, entries, height, threads
        self.n, self.nonzeros = len(nodes.of_column), int(nodes.widths @ nodes.heights)
        self.fronts, self._arena_length, self._top_work = fronts_of(nodes, threads)

    def arena(self) -> np.ndarray:
        return fresh_zeros((self._arena_length,))

    def factor(self, boost: np.ndarray) -> np.ndarray:
        """Returns the arena, where the roots leave their updates."""
        self.values, arena = fresh_zeros((self.nonzeros,)), self.arena()
        arguments = self._entries, boost, self.values, arena
        self._on_fronts(multifrontal.factor_fronts, lambda _: arguments, upwards=True)
        self.take(self.values)
        return arena

    def take(self, values: np.ndarray) -> None:
        self.values, pivots = values, values[self.nodes.diagonal_places()]
        if len(unusable := np.flatnonzero(~(np.isfinite(pivots) & (pivots > 0)))):
            raise NotPositive(int(unusable[0]), self.order)
        self.logdet = -2 * float(np.log(pivots).sum())
        flush = 1e-100 * min(float(pivots.min()), 1 / float(pivots.max())) ** 2
        self.flush = flush if flush > 1e-290 else 0.0

    def invert(self, rows: np.ndarray, columns: np.ndarray, arena: np.ndarray) -> tuple[np.ndarray, ...]:
        """Those entries of Z's lower triangle, its diagonal, and these columns' share of the diagonal of A·Z.

        The roots find their Z_RR in the arena.
        """
        wanted, diagonal = selected.Wanted.at(rows, columns, self.n), np.empty(self.n)
        sums, sizes = np.zeros((self.threads + 1, self.height)), self.nodes.widths * self.nodes.heights

        def arguments(owner: int) -> tuple[Any, ...]:
            z = np.empty(sizes[self.fronts.owner == owner].max(initial=0))
            return self.values, self._entries, wanted, diagonal, sums[owner], z, arena

        self._on_fronts(selected.invert_fronts, arguments, upwards=False)
        return wanted.found, diagonal, sums.sum(axis=0)

    def _on_fronts(
        self, kernel: Callable[..., Any], arguments: Callable[[int], tuple[Any, ...]], upwards: bool
    ) -> None:
        """Run a kernel on the subtrees, side by side, and on the top of the tree after or before them."""
        blas = routines()

        def run(owner: int) -> None:
            own, scratch = arguments(owner), np.empty((2, self.height), np.int32)
            for chosen in batches(self.nodes, np.flatnonzero(self.fronts.owner == owner))[:: 1 if upwards else -1]:
                interrupts.check()
                failed = kernel(blas, self.nodes, self.fronts, chosen, *own, scratch)
                if failed is not None and failed >= 0:
                    raise NotPositive(failed, self.order)

        def subtrees() -> None:
            with serial_blas(), interrupts.Crew(self.threads) as crew:
                others = crew.map(run, range(1, self.threads))
                run(0)
                list(others)

        def top() -> None:
            with nullcontext() if self._top_work > _THREADED_ABOVE else serial_blas():
                run(self.threads)

        for stage in (subtrees, top) if upwards else (top, subtrees):
            stage()

    def panel(self, columns: int = WIDTH) -> np.ndarray:
        return fresh_zeros((self.height, _NARROW if columns <= _NARROW else WIDTH))

    def solve_panel(self, panel: np.ndarray, forward: bool = True, backward: bool = True) -> None:
        """Apply K, Kᵀ or both, in place, to a panel in the elimination order."""
        factor = lanes_of(panel.shape[1]), self.nodes, self.values, self.flush, np.ones(len(self.nodes.parent), bool)
        if forward:
            passes.forward(*factor, panel)
        if backward:
            passes.backward(*factor, np.empty(self.n, np.int8), np.empty(0), panel)

    def __sizeof__(self) -> int:
        return sum(each.nbytes for each in (self.values, *self.nodes, *self.fronts, *self._entries))


class SupernodalFactor(Forest, Factor):
    """`entries` are the matrix's, on the analysed pattern. They are factored, unless `values` are given."""

    def __init__(
        self,
        layout: Layout,
        entries: np.ndarray,
        threads: int,
        boost: np.ndarray | None = None,
        values: np.ndarray | None = None,
    ) -> None:
        self.order, self.position = layout.order, layout.position
        ordered = layout.pointers, layout.columns, entries.take(layout.sources)
        super().__init__(layout.nodes, ordered, len(self.order), threads)
        if values is None:
            self.factor(np.zeros(self.n) if boost is None else boost[self.order])
        else:
            self.take(values)

    def _applied(self, block: np.ndarray, forward: bool, backward: bool) -> np.ndarray:
        panel = self.panel(block.shape[1])
        if panel.shape == block.shape and block.dtype == panel.dtype:  # probes, which need no further copies
            interrupts.check()
            np.take(block, self.order if forward else np.arange(self.n), axis=0, out=panel, mode="clip")
            self.solve_panel(panel, forward, backward)
            return panel.take(self.position, axis=0) if backward else panel
        result = np.empty(block.shape)
        for first in range(0, block.shape[1], panel.shape[1]):
            interrupts.check()
            part = block[:, first : first + panel.shape[1]]
            used = panel[:, : part.shape[1]]
            used[:] = part.take(self.order, axis=0) if forward else part
            self.solve_panel(panel, forward, backward)
            result[:, first : first + part.shape[1]] = used.take(self.position, axis=0) if backward else used
        return result

    def in_order(self, block: np.ndarray) -> np.ndarray:
        return block.take(self.order, axis=0)

    def correlated(self, normals: np.ndarray) -> np.ndarray:
        """A whole panel takes no fresh pages, which would cost as much as the pass."""
        if normals.shape[1] != WIDTH or not normals.flags.c_contiguous:
            return super().correlated(normals)
        interrupts.check()
        panel = np.take(normals, self.order, axis=0, out=aligned(normals.shape, allocate=np.empty), mode="clip")
        self.solve_panel(panel, forward=False)
        return np.take(panel, self.position, axis=0, out=normals, mode="clip")

    def half(self, block: np.ndarray) -> np.ndarray:
        return self._applied(block, True, False)

    def half_transposed(self, block: np.ndarray) -> np.ndarray:
        return self._applied(block, False, True)

    def solve(self, block: np.ndarray) -> np.ndarray:
        return self._applied(block, True, True)

    def selected(self, rows: np.ndarray, columns: np.ndarray) -> Selected:
        i, j = (np.empty(0, np.int64),) * 2 if rows is columns else (self.position[rows], self.position[columns])
        values, diagonal, sums = self.invert(np.maximum(i, j), np.minimum(i, j), self.arena())
        diagonal, tallest = diagonal[self.position], int(self.nodes.heights.max())
        return Selected(diagonal[rows] if rows is columns else values, diagonal, sums[self.position] - 1, tallest)
