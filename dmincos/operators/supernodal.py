"""A sparse matrix with a supernodal factor as M: solves and residuals on the compiled kernels, a panel at a time."""

from __future__ import annotations

import numpy as np

from dmincos import interrupts
from dmincos.caching import cached_property
from dmincos.factors.inverse_block import invert_block
from dmincos.factors.layout import reordered
from dmincos.factors.supernodal import WIDTH, SupernodalFactor, panel_width
from dmincos.kernels.measuring import Gauge
from dmincos.kernels.memory import reused_zeros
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
        """To an odd number of cache lines, so that the columns being stored do not compete for the same sets."""
        return np.append(self.factor.position, np.zeros((SQUARE - self.n) % (2 * SQUARE), np.int64))

    @cached_property
    def can_fuse(self) -> bool:  # type: ignore[override]
        least, most = self.matrix.s_range
        return not self.failure and least > 1e-20 and most < 1e20

    def _fused(self, v: np.ndarray, x: np.ndarray, width: int) -> np.ndarray:
        """Without an `x`, v is first divided by S."""
        return self.factor.measured_solve(self.matrix.entries(), self.matrix.s, v, x, width)

    def fused_probes(self, probes: np.ndarray) -> SolveSums:
        return SolveSums(*self._fused(probes, probes[:0], probes.shape[1]))

    def fused_solve(self, block: np.ndarray) -> tuple[np.ndarray, SolveSums] | None:
        if not self.can_fuse:
            return None
        width = 1 if (count := block.shape[1]) == 1 else panel_width(count)
        v = np.pad(block, ((0, 0), (0, -count % width))) if count % width else block
        v = v if v.flags.c_contiguous and v.flags.writeable else np.array(v, order="C")
        sums = self._fused(v, x := np.empty(v.shape), width)
        if not all(1e-60 < square < 1e60 for square in sums[0, :count].tolist()):
            return None
        vv, sv, ee, se, xx, sx = sums[:, :count] if count > 1 else sums[:, 0].tolist()
        found = SolveSums(vv, sv, ee, se, xx / self.matrix.s_range[1] ** 2, sx)
        return x if x.shape == block.shape else np.ascontiguousarray(x[:, :count]), found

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
        transposed = reused_zeros((len(positions), len(self._padded_position) if keep else 0))
        sums, x = np.empty((len(ColumnSums._fields), len(positions))), factor.panel()
        # Dropping an entry of row i moves the residual by at most 1 / (sᵢ·min s) times its size.
        gains = 1 / (first.negligible[0] * s.min() * s) if first.negligible and not corrections else np.empty(0)
        lengths = np.array([stage.steps[0].length for stage in corrections], float)
        gauge, panels = Gauge.of(self._rows, s, WIDTH, keep), (x, factor.panel() if corrections else x)

        def run(chosen: np.ndarray, lengths: np.ndarray, is_begun: bool) -> None:
            invert_block(
                lanes_of(WIDTH), (factor.nodes, factor.values, factor.flush), gauge, bool(self.matrix.skew), is_begun,
                lengths, gains, self._padded_position, chosen, positions[chosen],
                np.zeros(len(factor.nodes.parent), bool), panels, sums, transposed,
            )  # fmt: skip

        if keep and corrections and (limits := corrections[0].negligible):
            run(neighbours, lengths[:0], False)
            rising = np.argsort(squares := ColumnSums(*sums).ee, kind="stable")
            run(rising[~(np.cumsum(squares[rising]) <= limits[0] ** 2 * len(rising))], lengths, True)
        else:
            run(neighbours, lengths, False)
        return transposed[:, : self.n].T if keep else None, ColumnSums(*sums)
