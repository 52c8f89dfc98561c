"""Columns under constraints. They are refined on the bordered matrix, so no cancellation is left in them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dmincos.bounds.columns import Solved
from dmincos.bounds.fits import Correction
from dmincos.context import Context
from dmincos.kernels.arrays import squares
from dmincos.operators.base import Operator
from dmincos.operators.preconditioned import System
from dmincos.solvers.columns import Block, ColumnSolver, Job
from dmincos.solvers.constrained.bordered import Bordered
from dmincos.solvers.constrained.low_rank import LowRank
from dmincos.solvers.constrained.packing import precise_times
from dmincos.steps import ROUNDOFF, Program


def _hidden_by(distances: np.ndarray, size: float) -> np.ndarray:
    """The error in a residual that is as bad as x being that far from the subspace. `size` bounds ‖A‖."""
    return 3 * size * distances


class _ConstrainedBlock(Block):
    """Its columns have the multipliers below the unknowns, and are in unit scale."""

    def __init__(self, low_rank: LowRank, size: float, *given: Any) -> None:
        self.low_rank, self.size = low_rank, size
        super().__init__(*given)

    def _begin(self, system: System, program: Program) -> None:
        self.matrix = Bordered(system.matrix, self.low_rank.constraint_blocks)
        self.apply = partial(_applied, self.low_rank, system, program)
        reduced, self.doubts = self.low_rank.subspace.reduced(self.s * self.v)
        self.v, self.given = reduced / self.s, np.pad(reduced, ((0, self.low_rank.p), (0, 0)))
        self.x = self.apply(self.given)

    def _in_callers_units(self, solved: Solved) -> Solved:
        (_, x, e, r, hidden, _, s, is_refined), n, subspace = solved, len(self.s), self.low_rank.subspace
        unseen = (
            hidden if is_refined else self.low_rank.constraint_blocks.noise * np.sqrt(squares(x))
        )  # C·x is precise anyway
        distances, lengths = subspace.reach * (np.sqrt(squares(r[n:])) + unseen), np.sqrt(squares(x[:n]))
        pulls = np.sqrt(squares(self.given)) / np.where(lengths > 0, lengths, 1)  # vᵀx feels the distance too
        hidden = hidden + 2 * self.doubts + _hidden_by(distances, self.size) + pulls * distances
        (x := s * x[:n])[subspace.fixed] = 0
        plain = e[:n] / s
        return solved._replace(x=x, e=plain, r=r[:n] / s if is_refined else plain, hidden=hidden)


def _applied(low_rank: LowRank, system: System, program: Program, block: np.ndarray) -> np.ndarray:
    n, s = system.n, system.matrix.s[:, None]
    return np.vstack(low_rank.constrained(system.applied(program, block[:n] / s) / s, block[n:]))


@dataclass(kw_only=True)
class _ConstrainedSolver(ColumnSolver):
    low_rank: LowRank
    size: float

    def _work(self, job: Job) -> tuple[Job, None]:
        # Refinement is as precise as can be, since an unknown that is nearly fixed magnifies what it hides.
        block = partial(_ConstrainedBlock, self.low_rank, self.size)
        return job._replace(block=block, from_sums=None, allowed=0.0), None

    def _bordered(self, scaled: np.ndarray, wanted: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        s = self.low_rank.s[:, None]
        x, multipliers = self.low_rank.constrained(super().applied(scaled / s) / s, wanted)
        x[self.low_rank.subspace.fixed] = 0
        return x, multipliers

    def applied(self, block: np.ndarray) -> np.ndarray:
        s = self.low_rank.s[:, None]
        return s * self._bordered(s * block, 0)[0]

    def newton_step(self, matrix: Operator, x: np.ndarray, gradient: np.ndarray) -> Correction:
        # The gradient's share along the rows is taken out first, since it does not vanish at the solution.
        subspace, s = self.low_rank.subspace, self.low_rank.s[:, None]
        reduced = subspace.less(s * gradient, first := self._bordered(s * gradient, 0)[1])
        unmet = precise_times(subspace.rows, x / s)
        step, last = self._bordered(reduced, -unmet.rounded())
        left = (unmet + precise_times(subspace.rows, step)).rounded()
        left, moved, pulled, before, whole = (
            np.sqrt(squares(each)) for each in (left, x / s, first + last, reduced, s * gradient)
        )
        distances = subspace.reach * (left + subspace.noise * (moved + np.sqrt(squares(step))))
        hidden = _hidden_by(distances, self.size) + 2 * subspace.noise * pulled + 4 * ROUNDOFF * (before + whole)
        return Correction(s * step, subspace.less(reduced, last) / s, matrix.multiply(s * step), hidden)


def constrained_solver(plain: ColumnSolver, context: Context, grounded: Operator, low_rank: LowRank) -> ColumnSolver:
    """The solver on the subspace, from that for the grounded matrix."""
    by = plain.sensitivity._replace(norm=low_rank.norm, slack=1 / grounded.size)
    own: dict[str, Any] = vars(plain) | {"context": context, "sensitivity": by}
    return _ConstrainedSolver(**own, low_rank=low_rank, size=grounded.size)
