"""The abilities of a Cholesky factor, however it is held; and the state in which one process holds it whole."""

from __future__ import annotations

import json
import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from dmincos.bounds.columns import Sensitivity
from dmincos.bounds.factors import Deviation, dense_forms_bound, forms_by_substitution, logdet_bound, measured_deviation
from dmincos.bounds.probing import probe_residual_bound
from dmincos.bounds.roots import RefinedRoot, correlated, root_deviation, whitened
from dmincos.caching import once
from dmincos.context import Context
from dmincos.errors import warn_caller
from dmincos.factors.base import QUICK_FACTORING, Analysis, Places
from dmincos.factors.pattern import Pattern
from dmincos.operators.base import Operator
from dmincos.operators.preconditioned import FactorSystem
from dmincos.pickles import Plain
from dmincos.problem.posed import Problem
from dmincos.runners.base import Runner, Shared, Tick
from dmincos.solvers.answers import Answer
from dmincos.solvers.base import Request, Restore
from dmincos.solvers.cholesky import costs
from dmincos.solvers.cholesky.factoring import factored, plain_factor, restored_system, triangle_of
from dmincos.solvers.cholesky.planning import FactorPlanner, single_step
from dmincos.solvers.cholesky.selection import Widen, selected_entries
from dmincos.solvers.columns import CONTRACTION, ColumnSolver
from dmincos.solvers.diagnosis import Subject
from dmincos.solvers.plans import Obstacle, Plan, Planner
from dmincos.solvers.programs import ProgramState
from dmincos.solvers.roots import Root
from dmincos.solvers.states import HasFactor, HasTriangle, State
from dmincos.solvers.sweep import ReplicatedSweep, Sweep
from dmincos.solvers.work import Work

T = TypeVar("T")

_DIAGONAL_RESIDUAL = 0.01  # the diagonal's error is of second order in it, and one step reaches far less anyway


class Checked(NamedTuple):
    """What probes have shown of a factor."""

    plan: Plan  # for solves
    norm: float  # a bound on ‖(S·A·S)⁻¹‖₂, which is finite only if A is definite
    rough_deviation: float = math.inf  # a bound on ‖I − K·A·Kᵀ‖, if that came for nothing


@dataclass(frozen=True, eq=False, kw_only=True)
class Factored(ProgramState, HasFactor):
    matrix: Operator
    analysis: Analysis
    known: Checked | None = None  # from the call that kept this state
    deviation: Deviation | None = None  # likewise

    @property
    def factored(self) -> bool:
        return True

    @property
    def factored_matrix(self) -> Operator:
        return self.matrix

    def measured_matrix(self) -> Operator:
        return self.matrix

    @abstractmethod
    def system_on_driver(self, context: Context) -> FactorSystem: ...

    @abstractmethod
    def _widening(self, context: Context) -> Widen: ...

    def on_factor(self, function: Callable[..., T], *arguments: Any, context: Context) -> T:
        return self.sweep(context).call(function, *arguments)

    def planner(self, context: Context, on_step: Tick = None) -> Planner:
        subject, options = Subject.of(self.problem, context), context.options
        return FactorPlanner(self.sweep(context).call, subject, options.seed, options.maxiter)

    def residual_for_diagonal(self, context: Context) -> float:
        return _DIAGONAL_RESIDUAL

    def _column_seconds(self, context: Context) -> float:
        many = Work(10**6, 0, context.runner.threads)
        return (self.seconds(many, context) - self.seconds(many._replace(columns=0), context)) / many.columns

    def announce_columns(self, count: int, context: Context) -> None:
        advice = "Selected inversion could not give or certify these entries: ask for fewer, or loosen rtol"
        context.limits.warn_if_long(count * self._column_seconds(context), f"solving for {count} columns", advice)

    def beats_solving(self, columns: int, context: Context) -> bool:
        with_factoring = self.seconds(Work(0, 0, context.runner.threads, selects=True), context)
        selecting = with_factoring * (1 - 1 / costs.SELECTING)
        return costs.MEASURED_SOLVE * columns * self._column_seconds(context) > selecting

    def _announce_reuse(self, request: Request) -> None:
        """Warn if the work that is left, with the factor at hand, is long."""
        work, context = request.need.work, request.context
        if (seconds := self.seconds(work, context)) > context.limits.long_run:
            seconds -= self.seconds(work._replace(columns=0, selects=False), context)
            context.limits.warn_if_long(seconds, "this run, with a Cholesky factor,", work.how_to_shorten())

    def _by_planning(self, context: Context) -> Checked:
        return Checked(plan := self.plan(CONTRACTION, context), self.inverse_norm_by(plan, context))

    def _by_probing(self, context: Context) -> Checked:
        if seen := self.on_factor(probe_residual_bound, context.options.seed, context=context):
            return Checked(single_step(self.matrix.n, seen.square), seen.norm, seen.residual)
        return self._by_planning(context)

    @once
    def checked(self, context: Context) -> Checked:
        return self.known or self._by_probing(context)

    @once
    def _deviation(self, context: Context) -> Deviation:
        measure = partial(measured_deviation, self.system_on_driver(context), context.options.seed)
        return self.deviation or Deviation(self.checked(context).rough_deviation, measure)

    def _known_deviation(self) -> float:
        """The sharp bound on ‖I − K·A·Kᵀ‖ of a kept factor, and infinity for a fresh one."""
        return self.deviation.sharp if self.deviation else math.inf

    def _contraction(self, by: Sensitivity) -> float:
        """About how much of an error one solve leaves."""
        return by.last_digits * by.norm

    def column_solver(self, target: float, context: Context) -> ColumnSolver:
        plan, norm, _ = self.checked(context)
        context.reporter.report(plan.history[1:])
        by = Sensitivity.of(self.matrix, self.matrix.s, norm)
        return ColumnSolver(
            sweep=self.sweep(context),
            context=context,
            plan=plan,
            sensitivity=by,
            contraction=self._contraction(by),
            wants_full_precision=self.matrix.is_dense,
        )

    def selected(self, places: Places, context: Context) -> Answer[np.ndarray]:
        settings = context.options.seed, context.rtol, self._widening(context)
        return self.on_factor(selected_entries, places, *settings, context=context)

    def _failure(self, context: Context) -> Obstacle | None:
        """Why probes cannot vouch for the factor, if they cannot."""
        return (
            None if math.isfinite(self.checked(context).norm) else self.column_solver(CONTRACTION, context).obstacle()
        )

    def logdet(self, context: Context) -> Answer[float]:
        if obstacle := self._failure(context):
            return Answer(math.nan, obstacle=obstacle)
        logdet, deviation = self.system_on_driver(context).factor.logdet, self._deviation(context)
        rough = self._rough_logdet_bound(logdet, context)
        tighter = partial(_tighter_logdet_bound, logdet, self.matrix, deviation, rough)
        return Answer(logdet, rough, inverse_norm=self.checked(context).norm, tighter_bound=tighter)

    def _rough_logdet_bound(self, logdet: float, context: Context) -> float:
        deviation = self._deviation(context)
        delta = deviation.rough if math.isfinite(deviation.rough) else deviation.sharp
        return logdet_bound(logdet, self.matrix, delta, is_rough=True)

    def root(self, rtol: float, context: Context) -> Answer[Root | None]:
        if obstacle := self._failure(context):
            return Answer(None, obstacle=obstacle)
        return self._refined_root(0, rtol, context)

    def _refined_root(self, terms: int, rtol: float, context: Context) -> Answer[Root | None]:
        sweep, delta = self.sweep(context), self._known_deviation()
        if terms or not delta <= rtol / 2:
            delta = sweep.call(root_deviation, terms, context.options.seed, rtol / 10)
        whiten = partial(whitened, terms, self.checked(context).norm)
        root = Root(sweep, partial(correlated, terms), whiten, solves=partial(RefinedRoot, terms=terms))
        bound = delta / (1 - delta) if delta < 1 else math.inf
        answer: Answer[Root | None] = Answer.within(root, bound, rtol, size=delta, iterations=1 + terms)
        answer.inverse_norm = self.checked(context).norm
        if math.isfinite(delta):
            answer.refine = lambda _: self._refined_root(terms + 1, rtol, context)
        return answer

    def factor_summary(self, context: Context) -> tuple[int, str]:
        return self.system_on_driver(context).factor.nonzeros, self.analysis.ordering

    def analysis_to_reuse(self) -> Analysis | None:
        return self.analysis

    def _plain(self, solver: str, factor: Plain) -> Plain:
        assert self.known
        plan, deviation = json.dumps(self.known.plan.to_json()), self._known_deviation()
        return factor | {"solver": solver, "plan": plan, "norm": self.known.norm, "deviation": deviation}

    @staticmethod
    def _known_from(plain: Plain) -> dict[str, Any]:
        """The fields that `_plain` stored."""
        known, deviation = (
            Checked(Plan.from_json(json.loads(plain["plan"])), plain["norm"]),
            plain.get("deviation", math.inf),
        )
        return {"known": known, "deviation": Deviation(deviation) if math.isfinite(deviation) else None}


def _tighter_logdet_bound(logdet: float, matrix: Operator, deviation: Deviation, rough: float) -> float:
    return min(logdet_bound(logdet, matrix, deviation.sharp), rough)


def runner_for(analysis: Analysis, context: Context) -> Runner:
    return context.runner.for_quick_tasks() if analysis.factoring_seconds < QUICK_FACTORING else context.runner


def warn_of_refactoring(reason: str) -> None:
    message = f"the kept factor {reason}, so this call factors again. Call factorize anew to keep one here"
    warn_caller(message, RuntimeWarning)


@dataclass(frozen=True, eq=False, kw_only=True)
class Cholesky(Factored, HasTriangle):
    """A factor that one process holds whole.

    During a call its system is `shared` with the workers. A kept state has only the `system` on the driver.
    """

    shared: Shared[FactorSystem] | None = None
    system: FactorSystem | None = None

    solver = "cholesky"

    def sweep(self, context: Context, width: int | None = None) -> Sweep:
        assert self.shared
        runner, width = runner_for(self.analysis, context), width or context.options.width(self.matrix.n)
        return ReplicatedSweep(runner, self.shared, self.matrix, width, uses_blas=self.analysis.uses_blas)

    def seconds(self, work: Work, context: Context) -> float:
        return costs.factor_seconds(work, self.analysis)

    @once
    def system_on_driver(self, context: Context) -> FactorSystem:
        assert self.shared
        return self.system or context.runner.gather(self.shared.held)[0]

    def _widening(self, context: Context) -> Widen:
        return partial(_widened, context.runner.worker_memory())

    def selected(self, places: Places, context: Context) -> Answer[np.ndarray]:
        with context.stage("selection"):
            return super().selected(places, context)

    def forms_by_substitution(
        self, rows: Any, roots: np.ndarray, context: Context
    ) -> tuple[np.ndarray, np.ndarray] | None:
        if self.analysis.uses_blas:
            return None
        return self.on_factor(forms_by_substitution, rows, roots, self._sharp_deviation(context), context=context)

    def one_solve_bound(self, context: Context) -> float:
        n, norm = self.matrix.n, self.checked(context).norm
        if not self.analysis.uses_blas:
            return math.inf
        is_worth_measuring = dense_forms_bound(n, norm, 0) < context.rtol
        return dense_forms_bound(n, norm, self._sharp_deviation(context)) if is_worth_measuring else math.inf

    def _sharp_deviation(self, context: Context) -> float:
        if math.isfinite(delta := self._known_deviation()):
            return delta
        return self.on_factor(measured_deviation, context.options.seed, context=context)

    def kept(self, problem: Problem, context: Context) -> State | None:
        if not math.isfinite((checked := self.checked(context)).norm):
            return None
        system = self.system_on_driver(context)
        return type(self)(
            problem=problem,
            matrix=system.matrix,
            analysis=system.analysis,
            known=checked,
            deviation=self._deviation(context),
            system=system,
        )

    def resumed(self, request: Request) -> State | None:
        runner = request.context.runner
        if request.factor is False:
            return None
        if not runner.fits_one_worker(runner.copy_bytes(self.system)):
            warn_of_refactoring("is not distributed, and is too large for one of these workers")
            return None
        self._announce_reuse(request)
        return replace(self, problem=request.problem, shared=runner.share(self.system))  # type: ignore[arg-type]

    def _numbers(self, system: Any) -> Any:
        return system.factor.strips if self.analysis.uses_blas else system.factor.values

    def triangle(self, context: Context) -> tuple[Any, np.ndarray]:
        return triangle_of(self._numbers(self.system_on_driver(context)), self.analysis)

    def plain(self) -> Plain:
        return self._plain(self.solver, plain_factor(self._numbers(self.system), self.analysis))

    @classmethod
    def _restored_system(cls, plain: Plain, problem: Problem) -> FactorSystem:
        return restored_system(plain, problem.matrix.formed(math.inf))  # type: ignore[arg-type]

    @classmethod
    def restored(cls, plain: Plain, problem: Problem, _: Restore) -> State:
        system = cls._restored_system(plain, problem)
        return cls(
            problem=problem, matrix=system.matrix, analysis=system.analysis, system=system, **cls._known_from(plain)
        )


def _widened(room: float, system: Any, extra: Pattern, columns: int) -> FactorSystem | None:
    """The system with a factor that also has the `extra` places, if that beats solving for so many columns.

    The wider factor must fit twice into `room` bytes.
    """
    wider, threads = system.matrix.analysis(extra), system.threads
    solving = costs.MEASURED_SOLVE * columns * system.analysis.column_seconds / threads
    if costs.factor_seconds(Work(0, 0, threads, selects=True), wider) < solving and 2 * wider.nbytes < room:
        return factored(system.matrix, wider, threads).with_threads(threads)
    return None
