"""A shortcut for loops over a small sparse factor, where a call's fixed cost is several times its arithmetic.

It gives only what its first probes can vouch for, by the usual bounds. Anything else is left to the usual path. That
goes on with the same factor, unless the probes could not even show the matrix to be definite.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from dmincos.bounds.columns import LARGEST_ERROR, Sensitivity, errors_from_residuals, greater
from dmincos.bounds.factors import RecurrenceCheck, entries_bound, logdet_bound
from dmincos.bounds.probing import ResidualBound, probe_residual_bound
from dmincos.context import Context
from dmincos.factors.base import QUICK_FACTORING, Places
from dmincos.operators.preconditioned import FactorSystem
from dmincos.problem.posed import Problem
from dmincos.solvers.cholesky.factoring import factored
from dmincos.solvers.cholesky.planning import single_step
from dmincos.solvers.cholesky.state import Checked, Cholesky


class QuickFactor(NamedTuple):
    system: FactorSystem
    probed: ResidualBound
    seed: int

    @classmethod
    def of(cls, problem: Problem, context: Context) -> QuickFactor | None:
        """The factor; or None, unless the problem's template shows it to be quick, and it is plainly sound."""
        analysis: Any = problem.matrix.template and problem.matrix.template.analysis
        is_quick = analysis and not analysis.uses_blas and analysis.factoring_seconds < QUICK_FACTORING
        if not is_quick or problem.constraints is not None or context.forced_solver:
            return None
        matrix: Any = problem.matrix.local
        if not (context.runner.shares_memory and matrix.has_positive_diagonal):
            return None
        threads, seed = context.runner.threads, context.options.seed
        probed = probe_residual_bound(system := factored(matrix, analysis, threads).with_threads(threads), seed)
        return probed and cls(system, probed, seed)

    def logdet(self) -> tuple[float, float]:
        """The logarithm of the determinant, and a bound on its absolute error."""
        logdet = self.system.factor.logdet
        return logdet, logdet_bound(logdet, self.system.matrix, self.probed.residual, is_rough=True)

    def solve(self, block: np.ndarray, rtol: float) -> np.ndarray | None:
        """A⁻¹·block, if each column's residual meets `rtol`, and is enough to bound its error."""
        if not (fused := self.system.fused_solve(block)):
            return None
        x, sums = fused
        errors = errors_from_residuals(sums, Sensitivity.of(self.system.matrix, self.system.matrix.s, self.probed.norm))
        shortfalls = greater(errors.residual / rtol, errors.scaled_error / LARGEST_ERROR)
        return x if (shortfalls if isinstance(shortfalls, float) else shortfalls.max()) <= 1 else None

    def selected(self, places: Places, rtol: float) -> np.ndarray | None:
        """Entries on the matrix's own pattern, if their bound meets `rtol`."""
        if not self.probed.residual < rtol:
            return None
        recurrence = RecurrenceCheck(self.system, found := self.system.factor.selected(places), self.seed).measured()
        return found.values if entries_bound(self.probed.residual, recurrence, None) <= rtol else None

    def state(self, problem: Problem) -> Cholesky:
        """The same factor, as a factorisation would keep it."""
        system, (norm, deviation, square) = self.system.with_threads(None), self.probed
        known = Checked(single_step(system.n, square), norm, deviation)
        return Cholesky(problem=problem, matrix=system.matrix, analysis=system.analysis, known=known, system=system)
