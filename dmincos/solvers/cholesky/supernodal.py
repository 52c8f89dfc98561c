"""A sparse matrix with a supernodal factor as M: solves and residuals on the compiled kernels, a panel at a time."""

from __future__ import annotations

import numpy as np

from dmincos import interrupts
from dmincos.caching import cached_property
from dmincos.factors.inverse_block import invert_block
from dmincos.factors.layout import reordered
from dmincos.factors.supernodal import WIDTH, SupernodalFactor, panel_width
from dmincos.kernels.measuring import Gauge
from dmincos.kernels.memory import aligned, fresh_zeros
from dmincos.kernels.panels import Rows, lanes_of, padded_rows
from dmincos.kernels.simd import SQUARE
from dmincos.solvers.cholesky.systems import LocalFactorSystem
from dmincos.steps import ColumnSums, Program, SolveSums, column_spans

# The fused kernel does not rescale its columns. Within these sizes, of S and of ‖v‖², no square can leave the range.
_FUSED_SCALES, _FUSED_SQUARES = 1e20, 1e60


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
        """The positions, padded to an odd number of cache lines, so that stored columns do not compete for its sets."""
        return np.append(self.factor.position, np.zeros((SQUARE - self.n) % (2 * SQUARE), np.int64))

    @cached_property
    def can_fuse(self) -> bool:  # type: ignore[override]
        least, most = self.matrix.s_range
        return not self.failure and 1 / _FUSED_SCALES < least <= most < _FUSED_SCALES

    def _fused(self, v: np.ndarray, x: np.ndarray, width: int) -> np.ndarray:
        """Solve into x, and return the sums that measure it. With an empty x, v is first divided by S."""
        return self.factor.measured_solve(self.matrix.entries(), self.matrix.s, v, x, width)

    def fused_probes(self, probes: np.ndarray) -> SolveSums:
        return SolveSums(*self._fused(probes, probes[:0], probes.shape[1]))

    def fused_solve(self, block: np.ndarray) -> tuple[np.ndarray, SolveSums] | None:
        if not self.can_fuse:
            return None
        width = 1 if (count := block.shape[1]) == 1 else panel_width(count)
        v = np.pad(block, ((0, 0), (0, -count % width))) if count % width else block
        v = v if v.flags.c_contiguous and v.flags.writeable else np.array(v, order="C")
        x = aligned(v.shape, allocate=np.empty) if width > 1 else np.empty(v.shape)
        sums = self._fused(v, x, width)
        if not all(1 / _FUSED_SQUARES < square < _FUSED_SQUARES for square in sums[0, :count].tolist()):
            return None
        vv, sv, ee, se, xx, sx = sums[:, :count] if count > 1 else sums[:, 0].tolist()
        found = SolveSums(vv, sv, ee, se, xx / self.matrix.s_range[1] ** 2, sx)
        return x if x.shape == block.shape else np.ascontiguousarray(x[:, :count]), found

    def _invert_by_panels(
        self, program: Program, columns: slice, *, keep: bool
    ) -> tuple[np.ndarray | None, ColumnSums]:
        """The results of `invert_columns` with extended-precision residuals, whose temporaries must stay small."""
        x, sums = np.empty((columns.stop - columns.start, self.n * keep)).T, []
        for span in column_spans(x.shape[1], WIDTH):
            interrupts.check()
            own = slice(columns.start + span.start, columns.start + span.stop)
            panel, found = super().invert_columns(program, own, keep=keep)
            sums.append(found)
            if keep:
                x[:, span] = panel
        return x if keep else None, ColumnSums(*np.concatenate(sums, axis=1))

    def invert_columns(self, program: Program, columns: slice, *, keep: bool) -> tuple[np.ndarray | None, ColumnSums]:
        if program[-1].precise:
            return self._invert_by_panels(program, columns, keep=keep)
        factor, s, (first, *corrections) = self.factor, self._s, program
        positions = factor.position[columns]
        neighbours = np.argsort(positions)  # columns that are eliminated together share their paths to the root
        transposed = fresh_zeros((len(positions), len(self._padded_position) if keep else 0))
        sums, x = np.empty((len(ColumnSums._fields), len(positions))), factor.panel()
        # Dropping an entry of row i moves the residual by at most 1 / (sᵢ·min s) times its size.
        gains = 1 / (first.negligible[0] * s.min() * s) if first.negligible and not corrections else np.empty(0)
        lengths = np.array([stage.steps[0].length for stage in corrections], float)
        gauge, panels = Gauge.of(self._rows, s, WIDTH, may_be_rough=keep), (x, factor.panel() if corrections else x)

        def run(chosen: np.ndarray, lengths: np.ndarray, *, is_begun: bool = False) -> None:
            invert_block(
                lanes_of(WIDTH), (factor.nodes, factor.values, factor.flush), gauge, bool(self.matrix.skew), is_begun,
                lengths, gains, self._padded_position, chosen, positions[chosen],
                np.zeros(len(factor.nodes.parent), bool), panels, sums, transposed,
            )  # fmt: skip

        if keep and corrections and (limits := corrections[0].negligible):
            run(neighbours, lengths[:0])
            rising = np.argsort(squares := ColumnSums(*sums).ee, kind="stable")
            run(rising[~(np.cumsum(squares[rising]) <= limits[0] ** 2 * len(rising))], lengths, is_begun=True)
        else:
            run(neighbours, lengths)
        return transposed[:, : self.n].T if keep else None, ColumnSums(*sums)
