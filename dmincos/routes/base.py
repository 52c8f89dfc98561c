"""What a route can do. A part asks for an ability, and never which route it has."""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dmincos.caching import cached_property
from dmincos.graphs import Graph
from dmincos.methods.driver import Accuracy
from dmincos.operators.base import Operator
from dmincos.operators.local import LocalOperator
from dmincos.operators.rotated import RotatedSystem
from dmincos.planners.diagnosis import Subject, limit_of_float64
from dmincos.planners.plans import Obstacle
from dmincos.problem.matrix import Problem
from dmincos.problem.options import Options
from dmincos.progress import Iteration
from dmincos.routes.answers import Answer, Inverse, V
from dmincos.routes.roots import Root
from dmincos.routes.solving import Solver
from dmincos.runners.base import Held
from dmincos.steps import ColumnSums
from dmincos.stores.checkpoint import Checkpoint
from dmincos.stores.result import ResultStore


class Route(ABC):  # noqa: B024
    factored = True  # only for results to report
    obstacle = Obstacle()  # a fault of the matrix that was found on the way here
    fallback: Callable[[], Route | None] | None = None  # for what this route cannot vouch for
    reported = 0  # the steps that the callback has been told of

    def __init__(self, problem: Problem, options: Options) -> None:
        self.problem, self.options = problem, options

    @cached_property
    def subject(self) -> Subject:
        """Listing the labels would take longer than a solve."""
        return Subject.of(self.problem, self.options)

    def report(self, steps: Sequence[Accuracy]) -> None:
        """Tell the callback of those steps that are new."""
        first, self.reported = self.reported, max(self.reported, len(steps))
        if callback := self.options.callback:
            for number, entry in enumerate(steps[first:], first + 1):
                callback(Iteration(number, *entry, None))

    def aim_at(self, rtol: float) -> None:
        """From now on, for an answer that is only a step towards the call's."""
        self.options, self.subject = dataclasses.replace(self.options, rtol=rtol), self.subject._replace(rtol=rtol)

    def explain_stall(self, reached: float) -> str:
        """With a factor, nothing but float64 is to blame."""
        return limit_of_float64(reached, (self.problem.tiled or self.problem.operator).skew) if self.factored else ""

    def kept(self) -> object:
        """What spares a later call the preparation, on the driver."""
        return None


class NoRoute(Route):
    """For a matrix that is known to have no inverse. It has no ability."""

    def __init__(self, problem: Problem, options: Options, obstacle: Obstacle, factored: bool) -> None:
        super().__init__(problem, options)
        self.obstacle, self.factored = obstacle, factored


class Inverts(Route):
    @abstractmethod
    def invert(self, store: ResultStore | None, checkpoint: Checkpoint | None) -> Answer[Inverse]:
        """The whole inverse, measured."""


class Solves(Route):
    @abstractmethod
    def solver(self, target: float) -> Solver:
        """For any columns. A route that gains step by step aims at a residual ‖I − A·X‖ of `target`."""

    def gauge(self) -> Operator:
        """The matrix in whose units and rounding the solver's errors are measured."""
        return self.problem.matrix

    def expect_columns(self, count: int) -> None:
        """Hear that so many are to be solved for, although the route was chosen to select."""


class Sweeps(Route):
    @abstractmethod
    def sweep_sums(self, judge: Callable[[ColumnSums, Operator, Any], tuple[Answer[V], float]]) -> Answer[V]:
        """Measure every column of an approximate inverse that is good enough for the diagonal, and keep none.

        `judge` gets the sums, the matrix that they are of, and the scale that takes its unknowns to A's. It returns an
        answer, and the factor by which the residual must still fall. A few entries may be left NaN, as in `Selects`.
        """


class Selects(Route):
    @abstractmethod
    def selected(self, rows: np.ndarray, columns: np.ndarray) -> Answer[np.ndarray]:
        """Those entries, with NaN for any that are cheaper to solve for. The bound is relative to √(ZᵢᵢZⱼⱼ)."""

    def halved_forms(self, rows: Any, roots: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """As the function of that name, if this route has a quicker way than solves for forms whose terms cancel."""
        return None

    def beats_solving(self, columns: int) -> bool:
        """Whether selecting is quicker than solving for so many."""
        return True


class Halves(Route):
    """Applies K and Kᵀ, where M = KᵀK is vouched for by itself, so that no residual need be small."""

    @abstractmethod
    def spans(self, columns: int) -> list[slice]:
        """Blocks for that many columns."""

    @abstractmethod
    def halve(self, blocks: list[Any], inputs: Graph, use: Callable[[RotatedSystem, np.ndarray], Any]) -> Held:
        """For each block, held by the workers, a pair whose first half is what `use` makes of it."""


class Determines(Route):
    @abstractmethod
    def logdet(self) -> Answer[float]: ...


class Fits(Route):
    @abstractmethod
    def estimates(self) -> Answer[tuple[np.ndarray, np.ndarray]]:
        """The least-squares solutions for the design's y, and their squared residual norms."""

    @abstractmethod
    def inverse_norm(self) -> float:
        """As in `Sensitivity`."""


class Roots(Route):
    @abstractmethod
    def root(self, rtol: float) -> Answer[Root | None]:
        """A K for which KᵀK is the inverse. The bound is on the relative error of every quadratic form."""


class Approximates(Route):
    """Gives the symmetric part of A, on the driver, for a rough inverse that has no tolerance to meet."""

    factored = False

    def __init__(self, problem: Problem, options: Options, matrix: LocalOperator) -> None:
        super().__init__(problem, options)
        self.matrix = matrix
