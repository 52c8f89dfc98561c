"""What a solver is: a name, its abilities, and a function that estimates what it would cost."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

from dmincos.caching import cached_property
from dmincos.context import Context
from dmincos.factors.base import Analysis
from dmincos.operators.base import Operator
from dmincos.operators.local import ExplicitOperator, LocalOperator
from dmincos.operators.validation import is_linear_operator
from dmincos.pickles import Plain
from dmincos.problem.posed import Problem
from dmincos.problem.preconditioner import GivenPreconditioner, checked_preconditioner
from dmincos.solvers.diagnosis import Subject, from_diagonal
from dmincos.solvers.states import Failed, State
from dmincos.solvers.work import Need

T = TypeVar("T")
Restore = Callable[[Plain | None, Problem], State | None]

_LARGEST_GRAM = 6e8  # bytes. Beyond this, BᵀB for a B with long rows is formed only if a factor is demanded


class Solver(NamedTuple):
    name: str  # pickles hold it, so it never changes
    abilities: tuple[type[State], ...]  # that its states may have
    estimate: Callable[[Request], Estimate | None]  # None if it does not apply
    restore: Callable[[Plain, Problem, Restore], State] | None = None  # undoes `State.plain`
    takes_constraints: bool = False  # it serves the problems that have constraints, and no others
    is_last_resort: bool = False  # it is tried only once another solver has missed the tolerance
    stands_in_for: str = ""  # a more general solver, which is ranked only if this one drops out or misses
    # Given the seconds that a call would take, a sentence that names a looser call which is far quicker, or nothing.
    suggest: Callable[[Request, float], str] | None = None


class Estimate(NamedTuple):
    """What a solver should cost. Only counts go in, and no clocks, so the same call makes the same choice.

    An estimate may be costly itself, as an ordering or a pilot is. So a solver may start with a rough one that has
    `sharpen`, which `rank` calls only while that solver could still win. A final estimate has `prepare` instead.

    Attributes
    ----------
    method
        The solver in words, such as "a Cholesky factor".
    seconds
        The time for the whole query, as far as it is known.
    sharpen
        Gives a closer estimate, or None to drop out. It gets the best other solver's, or None if there is no other.
    least
        For a rough estimate: the fewest seconds that sharpening could reveal.
    handicap
        It is ranked as if it took this many times as long, to allow for what the time leaves out.
    setup_seconds
        The part of the time that passes before any column is solved for.
    sharpening_seconds
        For a rough estimate: the time that it may take to make it final, if that is long.
    nbytes
        The memory that it needs, on all the workers together.
    is_ready
        Its state exists already, which ends the ranking.
    is_factor, is_distributed
        Whether it factors the matrix, and whether the workers then hold the factor between them.
    shortage
        Why it does not fit in memory, if it does not.
    objection
        Why it cannot be used at all. The caller sees this only if no solver can be.
    advice
        What would shorten a long run, which should take `how_near` that many seconds.
    figures
        For `dmincos info`, by name.
    """

    method: str
    seconds: float
    prepare: Callable[[], State] | None = None
    sharpen: Callable[[Estimate | None], Estimate | None] | None = None
    least: float = 0.0
    handicap: float = 1.0
    setup_seconds: float = 0.0
    sharpening_seconds: float = 0.0
    nbytes: float = 0.0
    is_ready: bool = False
    is_factor: bool = False
    is_distributed: bool = False
    shortage: str = ""
    objection: str = ""
    advice: str = ""
    how_near: str = "about"
    figures: Mapping[str, Any] = {}

    @classmethod
    def ready(cls, method: str, state: State) -> Estimate:
        """The estimate for a state that exists already. Nothing is cheaper, so it ends the ranking."""
        return cls(method, 0, lambda: state, is_ready=True, is_factor=state.factored)

    @property
    def ranked_seconds(self) -> float:
        return self.seconds * self.handicap


def iterates_on_arrays(problem: Problem, context: Context) -> bool:
    """Whether the caller's operator or M rules out a factor, and keeps every iteration from the compiled kernels."""
    return context.options.M is not None or is_linear_operator(problem.matrix.source)


@dataclass(frozen=True, eq=False)
class Request:
    """One choice of a solver. It ends when a state has been prepared."""

    problem: Problem
    need: Need
    context: Context
    solvers: tuple[Solver, ...]  # that may be chosen
    kept: State | None = None  # what an earlier call prepared for this matrix
    analysis: Analysis | None = None  # of a matrix with the same pattern, which this call has just factored
    findings: dict[Any, Any] = field(default_factory=dict)  # what `shared` has made

    @property
    def factor(self) -> bool | str:
        """Whether a factor is demanded (True), ruled out (False), or left to the costs ("auto")."""
        return self.context.options.factor if self.need.factor is None else self.need.factor

    @property
    def must_factor(self) -> bool:
        return self.factor is True or bool(self.problem.matrix.why_too_large)

    def shared(self, make: Callable[[Request], T]) -> T:
        """What `make` gives for this request, made once for all the solvers that ask."""
        if make not in self.findings:
            self.findings[make] = make(self)
        return self.findings[make]

    @cached_property
    def explicit(self) -> ExplicitOperator | None:
        """The matrix with its entries on the driver, unless it has none or they are too many to form."""
        runner = self.context.runner
        largest = runner.driver_memory() / 4 if self.must_factor else min(runner.copy_memory() / 8, _LARGEST_GRAM)
        return self.problem.matrix.formed(largest)

    @property
    def local(self) -> LocalOperator:
        """The whole matrix, with its entries if they can be had, and else by its products."""
        return self.explicit or self.problem.matrix.local

    @cached_property
    def preconditioner(self) -> GivenPreconditioner | None:
        """The caller's M, if there is one."""
        if (given := self.context.options.M) is None:
            return None
        if is_linear_operator(given):
            self.context.runner.require_sendable(given)
        return checked_preconditioner(self.problem, given)

    def subject(self) -> Subject:
        return Subject.of(self.problem, self.context, self.need)

    def refusal(self, operator: Operator, *, factored: bool) -> Failed | None:
        """The failed state for a matrix whose diagonal alone rules out an inverse."""
        if operator.has_positive_diagonal:
            return None
        return Failed(problem=self.problem, obstacle=from_diagonal(operator, self.subject()), tried_factor=factored)
