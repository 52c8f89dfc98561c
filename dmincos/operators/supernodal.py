"""A sparse matrix with a supernodal factor as M: solves and residuals on the compiled kernels, a panel at a time."""

from __future__ import annotations

import numpy as np

from dmincos import interrupts
from dmincos.caching import cached_property
from dmincos.factors.inverse_block import invert_block
from dmincos.factors.layout import reordered
from dmincos.factors.solved_block import solve_block
from dmincos.factors.supernodal import WIDTH, SupernodalFactor
from dmincos.kernels.measuring import Gauge
from dmincos.kernels.memory import fresh_zeros
from dmincos.kernels.panels import Rows, lanes_of, padded_rows
from dmincos.kernels.simd import SQUARE
from dmincos.operators.factored import LocalFactorSystem
from dmincos.steps import ColumnSums, Program, SolveSums, column_spans


class SupernodalSystem(LocalFactorSystem):
    uses_blas = False
    factor: SupernodalFactor

    @cached_property
    def _rows(self) -> Rows:
        return padded_rows(reordered(self.matrix.entries(), self.factor.order, self.factor.position))

    @cached_property
    def _s(self) -> np.ndarray:
        return self.matrix.s[self.factor.order]

    @cached_property
    def _padded_position(self) -> np.ndarray:
        return np.append(self.factor.position, np.zeros(-self.n % SQUARE, np.int64))

    @cached_property
    def _is_moderate(self) -> bool:
        return bool(1e-20 < self._s.min() <= self._s.max() < 1e20)

    def fused_solve(self, block: np.ndarray) -> tuple[np.ndarray, SolveSums] | None:
        if not self._is_moderate:
            return None
        factor, count = self.factor, block.shape[1]
        width = (panel := factor.panel(count)).shape[1]
        v = np.pad(block, ((0, 0), (0, -count % width))) if count % width else block
        x, sums = np.empty(v.shape), np.empty((len(SolveSums._fields), v.shape[1]))
        scratch = panel, np.empty(len(factor.nodes.parent), bool), np.empty(self.n, np.int8)
        cut = (np.require(each, requirements=["C", "W"]).reshape(-1, width) for each in (v, x, sums))
        solve_block(
            lanes_of(width),
            (factor.nodes, factor.values, factor.flush),
            self._rows,
            self._s,
            factor.order,
            scratch,
            *cut,
        )
        found = SolveSums(*sums[:, :count])
        if not 1e-60 < found.vv.min() <= found.vv.max() < 1e60:
            return None
        return np.ascontiguousarray(x[:, :count]), found._replace(xx=found.xx / self._s.max() ** 2)

    def _invert_precisely(self, program: Program, columns: slice, keep: bool) -> tuple[np.ndarray | None, ColumnSums]:
        """A panel at a time, so that the residuals' temporaries stay small."""
        x, sums = np.empty((columns.stop - columns.start, self.n * keep)).T, []
        for span in column_spans(x.shape[1], WIDTH):
            interrupts.check()
            own = slice(columns.start + span.start, columns.start + span.stop)
            panel, found = super().invert_columns(program, own, keep)
            sums.append(found)
            if keep:
                x[:, span] = panel
        return x if keep else None, ColumnSums(*np.concatenate(sums, axis=1))

    def invert_columns(self, program: Program, columns: slice, keep: bool) -> tuple[np.ndarray | None, ColumnSums]:
        if program[-1].precise:
            return self._invert_precisely(program, columns, keep)
        factor, s, (first, *corrections) = self.factor, self._s, program
        positions = factor.position[columns]
        neighbours = np.argsort(positions)  # columns that are eliminated together share their paths to the root
        transposed = fresh_zeros((len(positions), len(self._padded_position) if keep else 0))
        sums, x = np.empty((len(ColumnSums._fields), len(positions))), factor.panel()
        # Dropping an entry of row i moves the residual by at most 1 / (sᵢ·min s) times its size.
        gains = 1 / (first.negligible[0] * s.min() * s) if first.negligible and not corrections else np.empty(0)
        invert_block(
            lanes_of(WIDTH), (factor.nodes, factor.values, factor.flush), Gauge.of(self._rows, s, WIDTH, keep),
            bool(self.matrix.skew), np.array([stage.steps[0].length for stage in corrections], float), gains,
            self._padded_position, neighbours, positions[neighbours], np.zeros(len(factor.nodes.parent), bool),
            (x, factor.panel() if corrections else x), sums, transposed,
        )  # fmt: skip
        return transposed[:, : self.n].T if keep else None, ColumnSums(*sums)
