"""A sparse Cholesky factor: made front by front, applied panel by panel."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np

from dmincos import interrupts
from dmincos.factors import multifrontal, passes, selected
from dmincos.factors.base import LocalFactor, NotPositive, Selected
from dmincos.factors.layout import Layout
from dmincos.factors.supernodes import batches, fronts_of
from dmincos.kernels.blas_threads import serial_blas
from dmincos.kernels.fortran import routines
from dmincos.kernels.memory import fresh_zeros
from dmincos.kernels.panels import lanes_of

WIDTH = 32
_NARROW = 8
_THREADED_ABOVE = 2e9  # operations. BLAS's idle threads spin for a while, which would slow what comes next


class SupernodalFactor(LocalFactor):
    """`entries` are the matrix's, on the analysed pattern. They are factored, unless `values` are given."""

    def __init__(
        self,
        layout: Layout,
        entries: np.ndarray,
        threads: int,
        boost: np.ndarray | None = None,
        values: np.ndarray | None = None,
    ) -> None:
        self.order, self.position, self.nodes = layout.order, layout.position, layout.nodes
        self.n, self.nonzeros, self.threads = len(self.order), layout.size, threads
        self._fronts, self._diagonal_places = fronts_of(self.nodes, threads), layout.diagonal_places()
        self._entries = layout.pointers, layout.columns, entries.take(layout.sources)
        self.values = fresh_zeros((self.nonzeros,)) if values is None else values
        if values is None:
            lift = np.zeros(self.n) if boost is None else boost[self.order]
            self._on_fronts(multifrontal.factor_fronts, (self._entries, lift, self.values), upwards=True)

        pivots = self.values[self._diagonal_places]
        if len(unusable := np.flatnonzero(~(np.isfinite(pivots) & (pivots > 0)))):
            raise NotPositive(int(unusable[0]), self.order)
        self.logdet = -2 * float(np.log(pivots).sum())
        flush = 1e-100 * min(float(pivots.min()), 1 / float(pivots.max())) ** 2
        self.flush = flush if flush > 1e-290 else 0.0

    def _on_fronts(self, kernel: Callable[..., Any], arguments: tuple[Any, ...], upwards: bool) -> None:
        """Run a kernel on the subtrees, side by side, and on the top of the tree after or before them."""
        fronts, length, top_work = self._fronts
        blas, arena = routines(), fresh_zeros((length,))

        def run(owner: int) -> None:
            scratch = np.empty((2, self.n), np.int32)
            for chosen in batches(self.nodes, np.flatnonzero(fronts.owner == owner))[:: 1 if upwards else -1]:
                interrupts.check()
                failed = kernel(blas, self.nodes, fronts, chosen, *arguments, arena, scratch)
                if failed is not None and failed >= 0:
                    raise NotPositive(failed, self.order)

        def subtrees() -> None:
            with serial_blas(), interrupts.Crew(self.threads) as crew:
                others = crew.map(run, range(1, self.threads))
                run(0)
                list(others)

        def top() -> None:
            with nullcontext() if top_work > _THREADED_ABOVE else serial_blas():
                run(self.threads)

        for stage in (subtrees, top) if upwards else (top, subtrees):
            stage()

    def panel(self, columns: int = WIDTH) -> np.ndarray:
        return fresh_zeros((self.n, _NARROW if columns <= _NARROW else WIDTH))

    def solve_panel(self, panel: np.ndarray, forward: bool = True, backward: bool = True) -> None:
        """Apply K, Kᵀ or both, in place, to a panel in the elimination order."""
        factor = lanes_of(panel.shape[1]), self.nodes, self.values, self.flush, np.ones(len(self.nodes.parent), bool)
        if forward:
            passes.forward(*factor, panel)
        if backward:
            passes.backward(*factor, np.empty(self.n, np.int8), np.empty(0), panel)

    def _applied(self, block: np.ndarray, forward: bool, backward: bool) -> np.ndarray:
        panel, result = self.panel(block.shape[1]), np.empty(block.shape)
        for first in range(0, block.shape[1], panel.shape[1]):
            interrupts.check()
            part = block[:, first : first + panel.shape[1]]
            used = panel[:, : part.shape[1]]
            used[:] = part.take(self.order, axis=0) if forward else part
            self.solve_panel(panel, forward, backward)
            result[:, first : first + part.shape[1]] = used.take(self.position, axis=0) if backward else used
        return result

    def half(self, block: np.ndarray) -> np.ndarray:
        return self._applied(block, True, False)

    def half_transposed(self, block: np.ndarray) -> np.ndarray:
        return self._applied(block, False, True)

    def solve(self, block: np.ndarray) -> np.ndarray:
        return self._applied(block, True, True)

    def selected(self, rows: np.ndarray, columns: np.ndarray) -> Selected:
        z, defects = fresh_zeros((self.nonzeros,)), np.full(self.n, -1.0)
        self._on_fronts(selected.invert_fronts, (self.values, z), upwards=False)
        selected.add_products(self.nodes, z, self._entries, np.empty(self.n, np.int32), defects)
        diagonal = z[self._diagonal_places][self.position]
        tallest = int(np.diff(self.nodes.pointers).max())
        if rows is columns:
            return Selected(diagonal[rows], diagonal, defects[self.position], tallest)
        values = np.empty(len(rows))
        selected.look_up(self.nodes, z, self.position[rows], self.position[columns], values)
        return Selected(values, diagonal, defects[self.position], tallest)
