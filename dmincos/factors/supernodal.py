"""A sparse Cholesky factor: made front by front, applied panel by panel."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from dmincos import interrupts
from dmincos.caching import cached_property, shallow_copy
from dmincos.factors import passes
from dmincos.factors.base import Factor, NotPositive, Places, Selected
from dmincos.factors.fronts import factoring, selection
from dmincos.factors.fronts.paths import path_forms
from dmincos.factors.fronts.solving import Paths, fill, solve_block, substitute
from dmincos.factors.fronts.structure import Structure
from dmincos.factors.layout import Layout
from dmincos.kernels.memory import aligned
from dmincos.kernels.panels import lanes_of
from dmincos.kernels.teams import run_as_team
from dmincos.steps import SolveSums

WIDTH = 32
_NARROW = 8
_TEAM_WIDTHS = 1, _NARROW, 16
_WORTH_SHARING = 2e5  # numbers that a solve reads
_OUT_OF_CACHE = 4e6  # numbers, from which one thread's bare pass waits for memory
_NO_SHIFT = np.empty(0)


def panel_width(columns: int) -> int:
    return _NARROW if columns <= _NARROW else WIDTH


class Forest:
    """Whole subtrees of a factor. Of their `height` rows, those after the n of their own belong to ancestors."""

    values: np.ndarray
    order = np.empty(0, np.int64)  # for `NotPositive`, where it is known

    structure: Structure

    def __init__(self, structure: Structure, entries: np.ndarray) -> None:
        self.structure, self._entries, self.nodes, self.height = structure, entries, structure.nodes, structure.height
        self.n, self.nonzeros = len(self.nodes.of_column), structure.size

    def factor(self, diagonal_shift: np.ndarray, arena: np.ndarray) -> None:
        """The roots leave their updates in the arena. `diagonal_shift` may be empty."""
        values, pivots, failures = np.empty(self.nonzeros), np.empty(self.n), self.structure.no_failures.copy()
        numbers = factoring.Numbers(self._entries, diagonal_shift, values, pivots, arena, failures)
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
        sums, room = np.zeros((len(sizes), self.height)), (np.empty(int(sizes.sum())), np.cumsum(sizes) - sizes)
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
        return aligned((self.height, panel_width(columns)))

    def solve_panel(self, panel: np.ndarray, *, forward: bool = True, backward: bool = True) -> None:
        """Apply K, Kᵀ or both, in place, to a panel in the elimination order."""
        factor = lanes_of(panel.shape[1]), self.nodes, self.values, self.flush, np.ones(len(self.nodes.parent), bool)
        if forward:
            passes.forward(*factor, panel)
        if backward:
            passes.backward(*factor, np.empty(self.n, np.int8), np.empty(0), panel)

    def __sizeof__(self) -> int:
        return self.values.nbytes + self._entries.nbytes + self.structure.nbytes


class SupernodalFactor(Forest, Factor):
    """A whole sparse factor. The matrix's `entries`, on the analysed pattern, are factored unless `values` are given.

    `structure_for` shares the fronts out among a number of threads. Each call asks it anew, with its own threads.
    """

    def __init__(
        self,
        layout: Layout,
        structure_for: Callable[[int], Structure],
        threads: int | None,
        entries: np.ndarray,
        diagonal_shift: np.ndarray = _NO_SHIFT,
        values: np.ndarray | None = None,
    ) -> None:
        self.order, self.position, self._structure_for = layout.order, layout.position, structure_for
        self._entries, self.nodes, self.nonzeros = entries, layout.nodes, layout.size
        self.n = self.height = len(layout.order)
        if threads:
            self.structure = structure_for(threads)
        if values is None:
            self.factor(diagonal_shift[self.order] if diagonal_shift.any() else _NO_SHIFT, self.structure.arena())
        else:
            self.take(values, values[self.nodes.diagonal_places()])

    @cached_property
    def structure(self) -> Structure:  # type: ignore[override]
        """The structure for one thread, unless `with_threads` has said otherwise."""
        return self._structure_for(1)

    def with_threads(self, threads: int | None) -> SupernodalFactor:
        other = shallow_copy(self)
        vars(other).pop("structure", None)
        if threads:
            other.structure = self._structure_for(threads)
        return other

    def __sizeof__(self) -> int:
        return self.values.nbytes + self._entries.nbytes + 3 * self.nodes.rows.nbytes  # the last, for its structure

    def _room(self, paths: Paths, width: int) -> tuple[np.ndarray, np.ndarray]:
        """A panel for a team, flat, and each owner's scratch."""
        panel = aligned((paths.height * width,), allocate=np.empty) if width > 1 else np.empty(paths.height)
        return panel, np.empty((len(paths.edges) - 1, self.structure.tallest + 16))

    def _applied_by_team(self, block: np.ndarray, *, forward: bool, backward: bool) -> np.ndarray:
        """What `_applied` gives, for the few columns of one panel."""
        paths, (n, count) = self.structure.paths(self.order, self.position), block.shape
        room = self._room(paths, width := next(width for width in _TEAM_WIDTHS if width >= count))
        panel = room[0].reshape(-1, width)[:n]
        fill(panel, np.asarray(block, np.float64), self.position if forward else np.arange(n))
        for first in [0] * forward + [2] * backward:
            interrupts.check()
            work = partial(substitute, lanes_of(width), paths, (self.values, self.flush), first, room)
            run_as_team(self.structure.shares.threads, work)
        return (panel.take(self.position, axis=0) if backward else panel)[:, :count]

    def _applied(self, block: np.ndarray, *, forward: bool = True, backward: bool = True) -> np.ndarray:
        if block.shape[1] <= _TEAM_WIDTHS[-1] and self.nonzeros > _OUT_OF_CACHE and self.structure.shares.threads > 1:
            return self._applied_by_team(block, forward=forward, backward=backward)
        panel = self.panel(block.shape[1])
        if panel.shape == block.shape and block.dtype == panel.dtype:  # probes, which need no further copies
            interrupts.check()
            np.take(block, self.order if forward else np.arange(self.n), axis=0, out=panel, mode="clip")
            self.solve_panel(panel, forward=forward, backward=backward)
            return panel.take(self.position, axis=0) if backward else panel
        result = np.empty(block.shape)
        for first in range(0, block.shape[1], panel.shape[1]):
            interrupts.check()
            part = block[:, first : first + panel.shape[1]]
            used = panel[:, : part.shape[1]]
            used[:] = part.take(self.order, axis=0) if forward else part
            self.solve_panel(panel, forward=forward, backward=backward)
            result[:, first : first + part.shape[1]] = used.take(self.position, axis=0) if backward else used
        return result

    def measured_solve(self, matrix: Any, s: np.ndarray, v: np.ndarray, x: np.ndarray, width: int) -> np.ndarray:
        """Solve into x, in panels of that width, and return the `SolveSums` as an array. See `solve_block`."""
        # Wide panels are left to one thread, since the others have blocks of their own.
        structure, paths = self.structure, self.structure.paths(self.order, self.position)
        owners, is_shared = len(paths.edges) - 2, width < WIDTH and self.nonzeros * min(width, 3) > _WORTH_SHARING
        room = self._room(paths, width)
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
        affordable = max(2, self.nonzeros // (2 * 3 * self.n))  # each thread takes three rows of n numbers
        run_as_team(min(self.structure.shares.threads, affordable), work)
        return found

    def solve_lower_beside(self, block: np.ndarray, unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # The identity's columns touch only their paths to the root.
        panel, positions = self.panel(len(unknowns)), self.position[unknowns]
        passes.unit_forms(lanes_of(panel.shape[1]), self.nodes, self.values, self.flush, positions, panel)
        return self.solve_lower(block) if block.size else block, panel[0, : len(unknowns)].copy()

    def in_order(self, block: np.ndarray) -> np.ndarray:
        return block.take(self.order, axis=0)

    def correlated(self, normals: np.ndarray) -> np.ndarray:
        # A whole panel is worked on in place, since fresh pages would cost as much as the pass.
        if normals.shape[1] != WIDTH or not normals.flags.c_contiguous:
            return super().correlated(normals)
        interrupts.check()
        panel = np.take(normals, self.order, axis=0, out=aligned(normals.shape, allocate=np.empty), mode="clip")
        self.solve_panel(panel, forward=False)
        return np.take(panel, self.position, axis=0, out=normals, mode="clip")

    def solve_lower(self, block: np.ndarray) -> np.ndarray:
        return self._applied(block, backward=False)

    def solve_upper(self, block: np.ndarray) -> np.ndarray:
        return self._applied(block, forward=False)

    def solve(self, block: np.ndarray) -> np.ndarray:
        return self._applied(block)

    def selected(self, places: Places) -> Selected:
        values, diagonal, sums = self.invert(*places.off_diagonal_work(self.position), self.structure.arena())
        diagonal = diagonal[self.position]
        values = diagonal[places.rows] if places.is_diagonal else values
        return Selected(values, diagonal, sums[self.position] - 1, self.structure.tallest)
