"""A route for the grounded matrix, with every ability that it has carried over to the subspace."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dmincos.bounds.inverse import Certificate
from dmincos.bounds.low_rank import LowRank
from dmincos.bounds.probing import FEW, gaussian_probes, root_mean_square
from dmincos.bounds.refining import Apply
from dmincos.methods.driver import Accuracy
from dmincos.operators.base import Operator
from dmincos.operators.factored import FactorSystem
from dmincos.operators.subspace import Subspace
from dmincos.planners import diagnosis
from dmincos.planners.plans import Plan
from dmincos.problem.matrix import Problem
from dmincos.problem.options import Options
from dmincos.routes.answers import Answer, Inverse, V, corrected
from dmincos.routes.base import Determines, Inverts, NoRoute, Roots, Route, Selects, Solves, Sweeps
from dmincos.routes.constraints.solving import constrained_solver
from dmincos.routes.factor import CholeskyRoute
from dmincos.routes.roots import Root
from dmincos.routes.solving import CONTRACTION, Solver
from dmincos.routes.sweeping import SweepRoute
from dmincos.schedules import lowering
from dmincos.schedules.spread import symmetric_part
from dmincos.steps import ROUNDOFF, ColumnSums
from dmincos.stores.checkpoint import Checkpoint
from dmincos.stores.result import ResultStore

_MOST_SOLVED = 256  # unknowns whose variances cancel, and are left to be solved for
_SELECTING, _SWEEPING = 30, 10  # how much more accurate G's inverse should be, since the subtraction loses some


@dataclass
class Grounding:
    """`problem` has A + diag(`lift`), which is definite. A factorisation keeps all this."""

    problem: Problem
    lift: np.ndarray
    components: np.ndarray
    subspace: Subspace
    low_rank: LowRank | None = None


class ConstrainedRoute(Inverts, Solves, Sweeps):
    """`inner` serves the call. `solving` is the same, unless that cannot solve."""

    def __init__(self, problem: Problem, options: Options, grounding: Grounding, inner: Route, solving: Any) -> None:
        super().__init__(problem, options)
        self.grounding, self.inner, self.solving, self.factored = grounding, inner, solving, inner.factored
        self.grounded = grounding.problem.matrix

    def report(self, steps: Sequence[Accuracy]) -> None:
        self.inner.report(steps)

    def gauge(self) -> Operator:
        return self.grounded

    def kept(self) -> Grounding | None:
        if self.obstacle.name:
            return None
        return replace(self.grounding, problem=self.inner.problem.detached(self.inner.kept()))

    def _low_rank(self, apply: Apply, norm: float) -> LowRank | None:
        """Nothing, and an obstacle, unless A is definite on the subspace."""
        grounding = self.grounding
        with np.errstate(all="ignore"):
            found = grounding.low_rank = grounding.low_rank or LowRank(
                self.grounded, apply, norm, grounding.subspace, grounding.lift, grounding.components
            )
            self.obstacle = diagnosis.on_subspace(found, self.grounded, self.subject) or self.obstacle
        return None if self.obstacle.name else found

    def solver(self, target: float) -> Solver:
        plain = self.solving.solver(target / _SWEEPING)
        if not plain.is_vouched_for:
            wants_null_space = isinstance(self.problem.asked_constraints, str)
            self.obstacle = diagnosis.despite_constraints(plain.obstacle, self.factored, wants_null_space)
        elif low_rank := self._low_rank(plain.applied, plain.sensitivity.norm):
            return constrained_solver(plain, self.options, self.grounded, low_rank)
        return replace(
            plain, plan=Plan.unstarted(self.problem.n), sensitivity=plain.sensitivity._replace(norm=math.inf)
        )

    def expect_columns(self, count: int) -> None:
        self.solving.expect_columns(count)

    def _variances(self, low_rank: LowRank, grounded: np.ndarray, bound: float) -> tuple[np.ndarray, np.ndarray]:
        """Z's diagonal from that of G⁻¹, and each entry's relative error."""
        s, everything, fixed = low_rank.s, np.arange(self.problem.n), low_rank.subspace.fixed
        with np.errstate(all="ignore"):
            values = (scaled := grounded / s / s) - low_rank.entries(everything, everything)
            largest = abs(scaled) / (1 - bound)
            doubts = low_rank.doubts(largest) + (bound + 2 * ROUNDOFF) * largest
            errors = np.where((values > doubts) & (bound < 1), doubts / (values - doubts), math.inf)
        values[fixed] = errors[fixed] = 0
        return values * s * s, errors

    def _left_to_solve(self, errors: np.ndarray) -> tuple[np.ndarray, float]:
        """Marks for the unknowns that miss `rtol`, if they are few, and the bound for the others."""
        is_missed = errors > self.options.goal.residual
        is_missed &= np.count_nonzero(is_missed) <= _MOST_SOLVED
        return is_missed, float(errors.max(where=~is_missed, initial=0))

    def sweep_sums(self, judge: Callable[[ColumnSums, Operator, Any], tuple[Answer[V], float]]) -> Answer[V]:
        """For the diagonal, which alone is swept."""
        rtol, low_rank = self.options.goal.residual, self.prepared()
        if not low_rank:
            return Answer(np.zeros(self.problem.n))  # type: ignore[arg-type]

        def judged(*measured: Any) -> tuple[Answer[Any], float]:
            found: Any
            found, shortfall = judge(*measured)
            values, errors = self._variances(low_rank, found.value, found.bound)
            is_missed, bound = self._left_to_solve(errors)
            if found.bound < 1:
                most = np.sort(errors)[max(len(errors) - _MOST_SOLVED, 0)]
                shortfall = math.sqrt(min(most, 1e4 * found.bound) / rtol)
            else:
                is_missed[:], bound = False, math.inf
            answer = Answer.within(np.where(is_missed, np.nan, values), bound, rtol, size=found.size, numbers=(values,))
            return answer, shortfall

        self.solving.aim_at(rtol / _SWEEPING)
        return self.solving.sweep_sums(judged)

    def prepared(self) -> LowRank | None:
        if not self.grounding.low_rank:
            self.solver(_SWEEPING * CONTRACTION)
        return None if self.obstacle.name else self.grounding.low_rank

    def _plain(self) -> Subspace:
        """In the caller's units, which the projector and the determinant are defined in."""
        return Subspace(self.problem.constraints, np.ones(self.problem.n), self.grounding.components)

    def _magnification(self, low_rank: LowRank) -> float:
        """About what taking the grounding away does to G⁻¹'s error, ‖G⁻¹‖ / ‖Z‖, or to its residual, ‖d·EᵀG⁻¹‖."""
        s, unit = low_rank.s[:, None], float(low_rank.s.max())
        x = self.solving.solver(CONTRACTION).applied(gaussian_probes(self.problem.n, FEW, self.options.seed) / unit)
        left = root_mean_square(s * low_rank.constrained(x / s, 0)[0] / unit)
        in_error = root_mean_square(x / unit) / left if left else 1.0
        return min(max(in_error, root_mean_square(self.grounding.lift[:, None] * x * unit), 1), 1e6)

    def invert(self, store: ResultStore | None, checkpoint: Checkpoint | None) -> Answer[Inverse]:
        low_rank, goal, inner = self.prepared(), self.options.goal, self.inner
        assert low_rank and isinstance(inner, Inverts)
        if math.isfinite(goal.residual):
            inner.aim_at(goal.residual / 4 / self._magnification(low_rank))
        if math.isfinite(goal.merit):
            inner.options = replace(inner.options, merit_tol=goal.merit / 4)
        found = corrected(inner.invert(store, checkpoint))
        x, before, history, is_estimated, spread, is_stored, _ = found.value
        x = store.swept(square=True) if store and is_stored and self.options.symmetric else x
        s, fixed = low_rank.s, low_rank.subspace.fixed
        term = lowering.Term(low_rank.f * s[:, None], low_rank.signs, low_rank.packing.of_unknown, fixed)
        x = lowering.lowered(self.problem.runner, x, term)
        x = symmetric_part(x) if self.options.symmetric else x
        after = Certificate.unmeasured(before.accuracy)
        if spread:
            *totals, size = lowering.measured(spread, x, self.grounding.lift, self._plain())
            accuracy = Accuracy.of(totals, max(self.problem.n - low_rank.p, 1))
            after = after._replace(accuracy=accuracy, bound=self._whole_bound(low_rank, before, math.sqrt(size)))
        # The bound stands in for a residual that only rounding holds up: G's, or one that G's left room for.
        stands_in = found.reached < before.accuracy.residual or found.meets(inner.options.goal.residual)
        answer = Inverse(x, after, history, is_estimated, is_final=True).answer(goal, stands_in)
        answer.reached = answer.reached if stands_in else max(answer.reached, after.bound)
        return replace(answer, iterations=found.iterations, obstacle=found.obstacle, sensitivity=found.sensitivity)

    def _whole_bound(self, low_rank: LowRank, before: Certificate, size: float) -> float:
        """`size` is X's norm, in the unit of `Totals.xx`."""
        if len(low_rank.subspace.fixed) == self.problem.n:
            return 0.0
        if not before.bound < 1:
            return math.inf
        s, skew, norm = low_rank.s, self.grounded.skew * self.options.symmetric, before.norms.xx / (1 - before.bound)
        error = (before.bound + 2 * ROUNDOFF) * norm + low_rank.total_error(norm)
        return error / (size - error) + skew * low_rank.norm * s.max() / s.min() if error < size else math.inf


def _preconditioned(system: FactorSystem, block: np.ndarray) -> np.ndarray:
    return system.precondition(block)


class ConstrainedFactorRoute(ConstrainedRoute, Selects, Determines, Roots):
    inner: CholeskyRoute

    def beats_solving(self, columns: int) -> bool:
        return self.inner.beats_solving(columns)

    def selected(self, rows: np.ndarray, columns: np.ndarray) -> Answer[np.ndarray]:
        """G⁻¹'s whole diagonal comes along: it bounds the norm, and shows where the subtraction cancels."""
        n, rtol, s = self.problem.n, self.options.goal.residual, self.grounded.s
        is_diagonal, everything = rows is columns and len(rows) == n, np.arange(n)
        wanted = (rows, columns) if is_diagonal else (np.append(rows, everything), np.append(columns, everything))
        self.inner.aim_at(rtol / _SELECTING)
        found = self.inner.selected(*wanted)
        if not found.bound < 0.5:
            return Answer(np.zeros(len(rows)))
        trace = float((found.value[-n:] / s / s).sum()) / (1 - found.bound)
        if not (low_rank := self._low_rank(self._by_factor, trace)):
            return Answer(np.zeros(len(rows)))
        values, errors = self._variances(low_rank, found.value[-n:], found.bound)
        is_missed, bound = self._left_to_solve(errors)
        if not is_diagonal:
            is_free = values != 0
            values = found.value[:-n] - low_rank.entries(rows, columns) * s[rows] * s[columns]
            is_free[is_missed] = True
            values, is_missed = values * is_free[rows] * is_free[columns], is_missed[rows] | is_missed[columns]
        values[is_missed] = np.nan
        return Answer.within(values, bound, rtol, iterations=1, sensitivity=found.sensitivity)

    def _by_factor(self, block: np.ndarray) -> np.ndarray:
        return self.inner.sweep.call(_preconditioned, block)

    def logdet(self) -> Answer[float]:
        if not (self.solver(CONTRACTION).is_vouched_for and (low_rank := self.prepared())):
            return Answer(math.nan)
        found, (change, error) = self.inner.logdet(), low_rank.logdet(self._plain())
        error, sharper = error + ROUNDOFF * abs(found.value), found.sharper
        return Answer(found.value + change, found.bound + error, sharper=sharper and (lambda: sharper() + error))

    def root(self, rtol: float) -> Answer[Root | None]:
        if not (low_rank := self.prepared()):
            return Answer(None)
        found = corrected(self.inner.root(rtol / 2))
        if not found.value:
            return found
        bound = found.bound + low_rank.covariance_error(self.grounded.size)
        return Answer.within(found.value._replace(low_rank=low_rank), bound, rtol, iterations=found.iterations)


def with_constraints(
    problem: Problem,
    options: Options,
    grounding: Grounding,
    inner: Route,
    choose: Callable[[Problem, Options, bool], Route],
) -> Route:
    problem.runner = inner.problem.runner  # which is the factor's, for a whole inverse
    if isinstance(inner, NoRoute):
        obstacle = diagnosis.despite_constraints(inner.obstacle, inner.factored, False)
        return NoRoute(problem, options, obstacle, inner.factored)
    solving = inner
    if not isinstance(inner, SweepRoute):  # exact traces, which leave the few columns to the quickest steps
        solving = choose(grounding.problem, Options(traces="sampled", scaling="jacobi", seed=options.seed), False)
        if isinstance(solving, NoRoute):
            return NoRoute(problem, options, diagnosis.despite_constraints(solving.obstacle, False, False), False)
    kind = ConstrainedFactorRoute if isinstance(inner, CholeskyRoute) else ConstrainedRoute
    return kind(problem, options, grounding, inner, solving)
