"""A sparse Cholesky factor: made front by front, applied panel by panel."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from dmincos import interrupts
from dmincos.factors import passes
from dmincos.factors.base import Factor, NotPositive, Selected
from dmincos.factors.fronts import factoring, selection
from dmincos.factors.fronts.paths import path_forms
from dmincos.factors.fronts.solving import solve_block
from dmincos.factors.fronts.structure import Structure
from dmincos.factors.layout import Layout
from dmincos.kernels.memory import aligned, reused_zeros, uncleared
from dmincos.kernels.panels import lanes_of
from dmincos.kernels.teams import run_as_team
from dmincos.steps import SolveSums

WIDTH = 32
_NARROW = 8
_WORTH_SHARING = 2e5  # numbers that a solve reads
_NO_BOOST = np.empty(0)


def panel_width(columns: int) -> int:
    return _NARROW if columns <= _NARROW else WIDTH


class Forest:
    """Whole subtrees of a factor. Of their `height` rows, those after the n of their own belong to ancestors."""

    values: np.ndarray
    order = np.empty(0, np.int64)  # for `NotPositive`, where it is known

    def __init__(self, structure: Structure, entries: np.ndarray) -> None:
        self.structure, self._entries, self.nodes, self.height = structure, entries, structure.nodes, structure.height
        self.n, self.nonzeros = len(self.nodes.of_column), structure.size

    def factor(self, boost: np.ndarray, arena: np.ndarray) -> None:
        """The roots leave their updates in the arena. `boost` may be empty."""
        values, pivots, failures = uncleared(self.nonzeros), np.empty(self.n), self.structure.no_failures.copy()
        numbers = factoring.Numbers(self._entries, boost, values, pivots, arena, failures)
        for stint in self.structure.shares.stints:
            self._run(factoring.factor_fronts, numbers, stint)
            if failed := [position for position in failures.tolist() if position >= 0]:
                raise NotPositive(min(failed), self.order)
        self.take(values, pivots)

    def take(self, values: np.ndarray, pivots: np.ndarray) -> None:
        least, most = float(pivots.min()), float(pivots.max())
        if not 0 < least <= most < np.inf:
            raise NotPositive(int(np.argmin(np.isfinite(pivots) & (pivots > 0))), self.order)
        self.values, self.logdet = values, -2 * float(np.log(pivots).sum())
        flush = 1e-100 * min(least, 1 / most) ** 2
        self.flush = flush if flush > 1e-290 else 0.0

    def invert(self, rows: np.ndarray, columns: np.ndarray, arena: np.ndarray) -> tuple[np.ndarray, ...]:
        """Those entries of Z's lower triangle, its diagonal, and these columns' share of the diagonal of A·Z.

        The roots find their Z_RR in the arena.
        """
        wanted, diagonal = selection.Wanted.at(rows, columns, self.n), np.empty(self.n)
        sizes = 2 * self.structure.shares.largest
        sums, room = np.zeros((len(sizes), self.height)), (uncleared(int(sizes.sum())), np.cumsum(sizes) - sizes)
        numbers = selection.Numbers(
            self._entries, self.values, arena, diagonal, sums, np.empty(sums.shape, np.int32), *room
        )
        for stint in reversed(self.structure.shares.stints):
            self._run(selection.invert_fronts, numbers, wanted, stint)
        return wanted.found, diagonal, sums.sum(axis=0)

    def _run(self, kernel: Callable[..., None], *arguments: Any) -> None:
        interrupts.check()
        run_as_team(self.structure.shares.threads, partial(kernel, self.structure.skeleton, *arguments))

    def panel(self, columns: int = WIDTH) -> np.ndarray:
        return reused_zeros((self.height, panel_width(columns)))

    def solve_panel(self, panel: np.ndarray, forward: bool = True, backward: bool = True) -> None:
        """Apply K, Kᵀ or both, in place, to a panel in the elimination order."""
        factor = lanes_of(panel.shape[1]), self.nodes, self.values, self.flush, np.ones(len(self.nodes.parent), bool)
        if forward:
            passes.forward(*factor, panel)
        if backward:
            passes.backward(*factor, np.empty(self.n, np.int8), np.empty(0), panel)

    def __sizeof__(self) -> int:
        return self.values.nbytes + self._entries.nbytes + self.structure.nbytes


class SupernodalFactor(Forest, Factor):
    """`entries` are the matrix's, on the analysed pattern. They are factored, unless `values` are given."""

    def __init__(
        self,
        layout: Layout,
        structure: Structure,
        entries: np.ndarray,
        boost: np.ndarray | None = None,
        values: np.ndarray | None = None,
    ) -> None:
        self.order, self.position = layout.order, layout.position
        super().__init__(structure, entries)
        if values is None:
            self.factor(boost[self.order] if boost is not None and boost.any() else _NO_BOOST, structure.arena())
        else:
            self.take(values, values[self.nodes.diagonal_places()])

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

    def measured_solve(self, matrix: Any, s: np.ndarray, v: np.ndarray, x: np.ndarray, width: int) -> np.ndarray:
        """As `solve_block`, in panels of that width. Wide ones are left to one thread, since others have blocks too."""
        structure, paths = self.structure, self.structure.paths(self.order, self.position)
        owners, is_shared = len(paths.edges) - 2, width < WIDTH and self.nonzeros * min(width, 3) > _WORTH_SHARING
        room = uncleared(paths.height * width), np.empty((owners + 1, structure.tallest + 16))
        sums, entries = (
            np.empty((owners, len(SolveSums._fields), v.shape[1])),
            (matrix.indptr, matrix.indices, matrix.data),
        )
        work = partial(solve_block, lanes_of(width), paths, (self.values, self.flush), entries, (v, x, s), room, sums)
        run_as_team(structure.shares.threads if is_shared else 1, work)
        return np.add.reduce(sums)

    def path_forms(self, rows: Any, roots: np.ndarray) -> np.ndarray:
        found, placed = super().path_forms(rows, roots), (rows.indptr, self.position[rows.indices], rows.data)
        work = partial(path_forms, self.nodes, self.values, placed, roots[self.order], found)
        run_as_team(self.structure.shares.threads, work)
        return found

    def half_beside(self, block: np.ndarray, unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those columns touch only their paths to the root."""
        image, panel, loaded = self.half(block), self.panel(len(unknowns)), np.zeros(len(self.nodes.parent), bool)
        panel[positions := self.position[unknowns], range(len(unknowns))] = 1
        for s in self.nodes.of_column[positions].tolist():
            loaded[s:] |= self.nodes.lowest[s:] <= s
        passes.forward(lanes_of(panel.shape[1]), self.nodes, self.values, self.flush, loaded, panel)
        columns = panel[loaded[self.nodes.of_column], : len(unknowns)]
        return image, np.einsum("ij,ij->j", columns, columns)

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
        values, diagonal, sums = self.invert(np.maximum(i, j), np.minimum(i, j), self.structure.arena())
        diagonal, tallest = diagonal[self.position], self.structure.tallest
        return Selected(diagonal[rows] if rows is columns else values, diagonal, sums[self.position] - 1, tallest)
