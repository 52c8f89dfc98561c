"""A state for the grounded matrix G, with every ability that it has carried over to the subspace."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from dmincos.accuracy import Accuracy
from dmincos.bounds.inverse import Certificate
from dmincos.bounds.probing import FEW, gaussian_probes, root_mean_square
from dmincos.bounds.refinement import Apply
from dmincos.caching import once
from dmincos.context import Context
from dmincos.factors.base import Analysis, Places
from dmincos.io.stores.checkpoint import Checkpoint
from dmincos.io.stores.result import ResultStore
from dmincos.memory_limits import available_memory
from dmincos.operators.base import Operator
from dmincos.operators.preconditioned import FactorSystem
from dmincos.operators.spread import symmetric_part
from dmincos.options import Options
from dmincos.pickles import Plain, plain_array, restored_array
from dmincos.problem.posed import Problem
from dmincos.solvers.answers import Answer, Inverse, refined
from dmincos.solvers.base import Request, Restore, iterates_on_arrays
from dmincos.solvers.columns import CONTRACTION, ColumnSolver
from dmincos.solvers.constrained import lowering
from dmincos.solvers.constrained.columns import constrained_solver
from dmincos.solvers.constrained.components import Components
from dmincos.solvers.constrained.definite import Grounding, grounded_as_before
from dmincos.solvers.constrained.diagnosis import despite_constraints, on_subspace
from dmincos.solvers.constrained.low_rank import LowRank
from dmincos.solvers.constrained.packing import wide_seconds
from dmincos.solvers.constrained.projection import Projection
from dmincos.solvers.constrained.roots import constrained_root
from dmincos.solvers.constrained.subspace import Subspace
from dmincos.solvers.diagnosis import Subject
from dmincos.solvers.plans import Obstacle, Plan
from dmincos.solvers.ranking import prepared
from dmincos.solvers.roots import Root
from dmincos.solvers.states import (
    Approximates,
    Determines,
    Estimates,
    Failed,
    HasFactor,
    Inverts,
    JudgeOfSweep,
    Offsets,
    Roots,
    Selects,
    Solves,
    State,
    Sweeps,
)
from dmincos.solvers.work import Need, Products, Work
from dmincos.steps import ROUNDOFF

_MOST_SOLVED = 256  # unknowns whose variances cancel, and are left to be solved for
_SELECTING, _SWEEPING = 30, 10  # how much more accurate G's inverse should be, since the subtraction loses some
_INNER_SHARE = 0.99  # of `atol`, that G's log-determinant may take
_MOST_MAGNIFICATION = 1e6  # of G⁻¹'s error that is allowed for. Beyond this, float64 could not deliver anyway
_SHARP = 1e-8  # the relative error of a border's terms, from which the constraints are imposed again without it
_AFFORDABLE = 30  # seconds, that this may take

# A means to apply G⁻¹ roughly, with a bound on its norm; or why there is none.
Applier = tuple[Apply, float] | Obstacle


def definite_state(
    request: Request,
    grounded: Problem,
    kept: State | None = None,
    *,
    by_factor: bool = False,
    analysis: Analysis | None = None,
) -> State:
    """The cheapest state for the grounded problem, for the request's own work."""
    # Each constraint adds a right-hand side. CG on arrays takes any number, but its compiled kernel only eight.
    has_room = request.need.work.has_given_columns and iterates_on_arrays(request.problem, request.context)
    need = request.need._replace(work=request.need.work._replace(has_given_columns=has_room))
    if by_factor or need.factor:
        abilities = need.abilities if Inverts in need.abilities else (HasFactor, Estimates)
        need = need._replace(factor=True, abilities=abilities, estimable=None if by_factor else need.estimable)
    return prepared(Request(grounded, need, request.context, request.solvers, kept, analysis))


def wrapped(request: Request, grounding: Grounding, inner: State) -> State:
    """The constrained state around that of the grounded matrix, or a failed one."""
    solving, options = inner, None
    if not (inner.obstacle.name or isinstance(inner, Solves)):  # exact traces leave the few columns to another state
        options = Options(traces="sampled", scaling="jacobi", seed=request.context.options.seed)
        need = Need(Work(FEW, 1e12, request.need.work.threads), (Solves,))
        solving = prepared(Request(grounding.problem, need, request.context.with_own_options(options), request.solvers))
    if not isinstance(solving, Solves):
        factored = solving is inner and inner.factored
        obstacle = despite_constraints(
            solving.obstacle, request.problem, factored=factored, is_projected=bool(grounding.projection)
        )
        return Failed(problem=request.problem, obstacle=obstacle, tried_factor=factored)
    kind = next(kind for ability, kind in _WRAPPERS if isinstance(inner, ability))
    state = kind(problem=request.problem, grounding=grounding, inner=inner, solving=solving, solving_options=options)
    if Inverts in request.need.abilities and isinstance(found := state.low_rank(request.context), Obstacle):
        # The fault is found now, before anything is written.
        return Failed(problem=request.problem, obstacle=found, tried_factor=state.factored)
    return state


@dataclass(frozen=True, eq=False, kw_only=True)
class Grounded(State):
    """A constrained state as it is kept: the grounding, with whatever G's solver keeps."""

    grounding: Grounding
    inner: State | None

    solver = "constrained"

    @property
    def constraints(self) -> sp.csr_array:
        return self.grounding.rows

    @property
    def grounded(self) -> State | None:
        return self.inner

    @property
    def remarks(self) -> dict[str, str]:
        return (self.inner.remarks if self.inner else {}) | (
            {"null space": self.grounding.gap} if self.grounding.gap else {}
        )

    def resumed(self, request: Request) -> State | None:
        if Approximates in request.need.abilities or request.context.options.x0 is not None:
            return None  # and the solver says why
        return wrapped(request, self.grounding, definite_state(request, self.grounding.problem, self.inner))

    def updated(self, problem: Problem, update: Callable[[State, Problem], State | None]) -> State | None:
        before, matrix = self.grounding, problem.matrix.operator
        if before.projection or not self.inner:
            return None
        grounding = grounded_as_before(problem, matrix, before.diagonal_shift, before.rows, None, before.gap)
        inner = update(self.inner, grounding.problem) if grounding.subspace.is_known else None
        return Grounded(problem=problem, grounding=grounding, inner=inner) if inner else None

    def analysis_to_reuse(self) -> Analysis | None:
        return self.inner.analysis_to_reuse() if self.inner and not self.grounding.projection else None

    def plain(self) -> Plain:
        return {
            "solver": self.solver,
            "rows": plain_array(self.grounding.rows),
            "diagonal_shift": self.grounding.diagonal_shift,
            "projection": self.grounding.projection and tuple(self.grounding.projection),
            "gap": self.grounding.gap,
            "inner": self.inner and self.inner.plain(),
        }

    @classmethod
    def restored(cls, plain: Plain, problem: Problem, restore_inner: Restore) -> State:
        matrix = problem.matrix.formed_with_any_rows(math.inf if plain["inner"] else available_memory() / 8)
        projection = Projection(*plain["projection"]) if plain.get("projection") else None
        parts = plain["diagonal_shift"], restored_array(plain["rows"]), projection, plain.get("gap", "")
        grounding = grounded_as_before(problem, matrix, *parts)
        return cls(problem=problem, grounding=grounding, inner=restore_inner(plain["inner"], grounding.problem))


@dataclass(frozen=True, eq=False, kw_only=True)
class Constrained(Grounded, Inverts, Solves, Sweeps):
    inner: State  # serves the query
    solving: Solves  # is the same, unless that cannot solve
    solving_options: Options | None  # of that other state

    @property
    def factored(self) -> bool:
        return self.inner.factored

    @property
    def is_provisional(self) -> bool:
        return self.inner.is_provisional

    @property
    def working_solver(self) -> str:
        return self.inner.working_solver

    def measured_matrix(self) -> Operator:
        return self.grounding.problem.matrix.operator

    def inverse_norm_behind(self, answer: Answer[Any], context: Context) -> float:
        return found.norm if isinstance(found := self.low_rank(context), LowRank) else 0.0

    def kept(self, problem: Problem, context: Context) -> State | None:
        if isinstance(low_rank := self.low_rank(context), Obstacle):
            return None
        grounding = self.grounding._replace(problem=self.grounding.problem.kept(), low_rank=low_rank)
        return Grounded(problem=problem, grounding=grounding, inner=self.inner.kept(grounding.problem, context))

    def _grounded_solver(self, target: float, context: Context) -> ColumnSolver:
        return self.solving.column_solver(
            target, context.with_own_options(self.solving_options) if self.solving_options else context
        )

    def _applier(self, plain: ColumnSolver) -> Applier:
        if plain.is_certified:
            return plain.applied, plain.sensitivity.norm
        is_projected = bool(self.grounding.projection)
        return despite_constraints(plain.obstacle(), self.problem, factored=self.factored, is_projected=is_projected)

    @once
    def _low_rank(self, find_applier: Callable[[], Applier], context: Context) -> LowRank | Obstacle:
        """The term that takes G⁻¹ to the inverse on the subspace; or an obstacle, unless A is definite there."""
        grounding = self.grounding
        if grounding.low_rank:
            return grounding.low_rank
        if isinstance(applier := find_applier(), Obstacle):
            return applier
        matrix, subject = self.measured_matrix(), Subject.of(self.problem, context)

        def on(subspace: Subspace) -> LowRank | Obstacle:
            with np.errstate(all="ignore"):
                found = LowRank(matrix, *applier, subspace, grounding.diagonal_shift)
                return on_subspace(found, matrix, subject, is_clear=grounding.has_clear_null_space) or found

        found, components = on(grounding.subspace), grounding.subspace.components
        if not len(components.border) or wide_seconds(matrix.n, grounding.rows.shape[0]) > _AFFORDABLE:
            return found
        # A border costs digits, and needs A to be definite before the shared rows are imposed.
        is_sharp = isinstance(found, LowRank) and found.covariance_error(matrix.size) < _SHARP
        return (
            found if is_sharp else on(Subspace(grounding.rows, matrix.s, Components.without_border(components.whole)))
        )

    def low_rank(self, context: Context) -> LowRank | Obstacle:
        return self._low_rank(lambda: self._applier(self._grounded_solver(CONTRACTION, context)), context)

    def column_solver(self, target: float, context: Context) -> ColumnSolver:
        applier = self._applier(plain := self._grounded_solver(target / _SWEEPING, context))
        found = applier if isinstance(applier, Obstacle) else self._low_rank(lambda: applier, context)
        if isinstance(found, LowRank):
            return constrained_solver(plain, context, self.measured_matrix(), found)
        plan = Plan.unstarted(self.problem.n).stopped_by(found)
        return replace(plain, plan=plan, sensitivity=plain.sensitivity._replace(norm=math.inf))

    def announce_columns(self, count: int, context: Context) -> None:
        self.solving.announce_columns(count, context)

    def _variances(self, low_rank: LowRank, grounded: np.ndarray, bound: float) -> tuple[np.ndarray, np.ndarray]:
        """Z's diagonal from that of G⁻¹, and each entry's relative error."""
        s, fixed = low_rank.s, low_rank.subspace.fixed
        with np.errstate(all="ignore"):
            values = (scaled := grounded / s / s) - low_rank.entries(Places.on_diagonal(np.arange(len(s))))
            largest = abs(scaled) / (1 - bound)
            doubts = low_rank.doubts(largest) + (bound + 2 * ROUNDOFF) * largest
            errors = np.where((values > doubts) & (bound < 1), doubts / (values - doubts), math.inf)
        values[fixed] = errors[fixed] = 0
        return values * s * s, errors

    def swept_diagonal(self, judge: JudgeOfSweep, context: Context) -> Answer[np.ndarray]:
        rtol, low_rank = context.rtol, self.low_rank(context)
        if isinstance(low_rank, Obstacle):
            return Answer(np.zeros(self.problem.n), obstacle=low_rank)

        def judged(*measured: Any) -> tuple[Answer[np.ndarray], float]:
            found, shortfall = judge(*measured)
            values, errors = self._variances(low_rank, found.value, found.bound)
            is_missed, bound = _left_to_solve(errors, rtol)
            if found.bound < 1:
                most = np.sort(errors)[max(len(errors) - _MOST_SOLVED, 0)]
                shortfall = math.sqrt(min(most, 1e4 * found.bound) / rtol)
            else:
                is_missed[:], bound = False, math.inf
            answer = Answer.within(np.where(is_missed, np.nan, values), bound, rtol, size=found.size, numbers=(values,))
            return answer, shortfall

        assert isinstance(self.solving, Sweeps)
        return self.solving.swept_diagonal(judged, context.with_options(rtol=rtol / _SWEEPING))

    def _unscaled_subspace(self) -> Subspace:
        """The subspace in the caller's units, which the projector and the determinant are defined in."""
        return Subspace(self.grounding.rows, np.ones(self.problem.n), self.grounding.subspace.components)

    def _magnification(self, low_rank: LowRank, context: Context) -> float:
        """About what taking the grounding away does to G⁻¹'s error, ‖G⁻¹‖ / ‖Z‖, or to its residual, ‖d·EᵀG⁻¹‖."""
        s, unit = low_rank.s[:, None], float(low_rank.s.max())
        probes = gaussian_probes(self.problem.n, FEW, context.options.seed) / unit
        x = self._grounded_solver(CONTRACTION, context).applied(probes)
        left = root_mean_square(s * low_rank.constrained(x / s, 0)[0] / unit)
        in_error = root_mean_square(x / unit) / left if left else 1.0
        in_residual = root_mean_square(self.grounding.diagonal_shift[:, None] * x * unit)
        return min(max(in_error, in_residual, 1), _MOST_MAGNIFICATION)

    def invert(self, store: ResultStore | None, checkpoint: Checkpoint | None, context: Context) -> Answer[Inverse]:
        low_rank, options, goal = self.low_rank(context), context.options, context.options.goal
        assert isinstance(low_rank, LowRank) and isinstance(self.inner, Inverts)
        tighter = context.with_options(
            rtol=goal.residual / 4 / self._magnification(low_rank, context) if math.isfinite(goal.residual) else None,
            merit_tol=goal.merit / 4 if math.isfinite(goal.merit) else None,
        )
        found = refined(self.inner.invert(store, checkpoint, tighter))
        x, before, history, is_estimated, spread, is_stored, _ = found.value
        x = store.swept(square=True) if store and is_stored and options.symmetric else x
        for term in low_rank.terms:
            parts = term.f * low_rank.s[:, None], term.signs, term.packing.of_unknown, low_rank.subspace.fixed
            x = lowering.lowered(spread.runner if spread else context.runner, x, lowering.Term(*parts))
        x = symmetric_part(x) if options.symmetric else x
        after = Certificate.unmeasured(before.accuracy)
        if spread:
            *totals, size = lowering.measured(spread, x, self.grounding.diagonal_shift, self._unscaled_subspace())
            accuracy = Accuracy.of(totals, max(self.problem.n - low_rank.p, 1))
            bound = _whole_bound(low_rank, before, math.sqrt(size), self.measured_matrix().skew * options.symmetric)
            after = after._replace(accuracy=accuracy, bound=bound)
        # The bound stands in for a residual that only rounding holds up: G's, or one that G's left room for.
        stands_in = found.reached < before.accuracy.residual or found.meets(tighter.rtol)
        answer = Inverse(x, after, history, is_estimated, is_final=True).answer(goal, on_bound=stands_in)
        answer.reached = answer.reached if stands_in else max(answer.reached, after.bound)
        return replace(answer, iterations=found.iterations, obstacle=found.obstacle, sensitivity=found.sensitivity)


def _left_to_solve(errors: np.ndarray, rtol: float) -> tuple[np.ndarray, float]:
    """Marks for the unknowns that miss `rtol`, if they are few, and the bound for the others."""
    is_missed = errors > rtol
    is_missed &= np.count_nonzero(is_missed) <= _MOST_SOLVED
    return is_missed, float(errors.max(where=~is_missed, initial=0))


def _whole_bound(low_rank: LowRank, before: Certificate, size: float, skew: float) -> float:
    """The whole inverse's bound, from that of G⁻¹. `size` is X's norm, in the unit of `Totals.xx`."""
    if len(low_rank.subspace.fixed) == len(s := low_rank.s):
        return 0.0
    if not before.bound < 1:
        return math.inf
    norm = before.norms.xx / (1 - before.bound)
    error = (before.bound + (len(low_rank.terms) + 1) * ROUNDOFF) * norm + low_rank.total_error(norm)
    return error / (size - error) + skew * low_rank.norm * s.max() / s.min() if error < size else math.inf


class _ConstrainedRoots(Constrained, Determines, Roots):
    """What a factor and an estimate have in common under constraints."""

    inner: Any

    def logdet(self, context: Context) -> Answer[float]:
        if isinstance(low_rank := self.low_rank(context), Obstacle):
            return Answer(math.nan, obstacle=low_rank)
        within = context.with_options(atol=_INNER_SHARE * atol) if (atol := context.options.atol) else context
        found, (change, error) = self.inner.logdet(within), low_rank.logdet(self._unscaled_subspace())
        error, tighter_bound = error + ROUNDOFF * abs(found.value), found.tighter_bound
        tighter = tighter_bound and (lambda: tighter_bound() + error)
        return replace(found, value=found.value + change, bound=found.bound + error, tighter_bound=tighter)

    def factor_summary(self, context: Context) -> tuple[int, str]:
        return self.inner.factor_summary(context)

    def root(self, rtol: float, context: Context) -> Answer[Root | None]:
        if isinstance(low_rank := self.low_rank(context), Obstacle):
            return Answer(None, obstacle=low_rank)
        found = refined(self.inner.root(rtol / 2, context))
        if not found.value:
            return found
        root = constrained_root(low_rank, found.value)
        bound = found.bound + low_rank.covariance_error(self.measured_matrix().size)
        return Answer.within(root, bound, rtol, iterations=found.iterations)


class ConstrainedFactor(_ConstrainedRoots, Selects):
    inner: HasFactor

    def beats_solving(self, columns: int, context: Context) -> bool:
        return self.inner.beats_solving(columns, context)

    def selected(self, places: Places, context: Context) -> Answer[np.ndarray]:
        # G⁻¹'s whole diagonal comes along: it bounds the norm, and shows where the subtraction cancels.
        (rows, columns, _), n, rtol, s = places, self.problem.n, context.rtol, self.measured_matrix().s
        is_diagonal, everything = places.is_diagonal and len(rows) == n, np.arange(n)
        wanted = places if is_diagonal else Places(np.append(rows, everything), np.append(columns, everything))
        found = self.inner.selected(wanted, context.with_options(rtol=rtol / _SELECTING))
        if not found.bound < 0.5:
            return Answer(np.zeros(len(rows)))
        trace = float((found.value[-n:] / s / s).sum()) / (1 - found.bound)
        apply = partial(self.inner.on_factor, FactorSystem.precondition, context=context)
        if isinstance(low_rank := self._low_rank(lambda: (apply, trace), context), Obstacle):
            return Answer(np.zeros(len(rows)), obstacle=low_rank)
        values, errors = self._variances(low_rank, found.value[-n:], found.bound)
        is_missed, bound = _left_to_solve(errors, rtol)
        if not is_diagonal:
            is_free = values != 0
            values = found.value[:-n] - low_rank.entries(places) * s[rows] * s[columns]
            is_free[is_missed] = True
            values, is_missed = values * is_free[rows] * is_free[columns], is_missed[rows] | is_missed[columns]
        values[is_missed] = np.nan
        return Answer.within(values, bound, rtol, iterations=1, sensitivity=found.sensitivity)


class ConstrainedEstimates(_ConstrainedRoots, Estimates):
    inner: Estimates

    @property
    def products(self) -> Products:
        return self.inner.products

    def estimated(self, context: Context, offsets: Offsets | None = None) -> Answer[np.ndarray]:
        rows, pairs = self.products
        if isinstance(low_rank := self.low_rank(context), Obstacle):
            count = self.problem.n if rows is None else rows.shape[0]
            return Answer(np.zeros(count + pairs.shape[1]), obstacle=low_rank)
        return self.inner.estimated(context, low_rank.offsets(self.products))


_WRAPPERS = (HasFactor, ConstrainedFactor), (Estimates, ConstrainedEstimates), (State, Constrained)
