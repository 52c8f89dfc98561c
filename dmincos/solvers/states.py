"""A solver's state, and the abilities that it may have. A query asks for an ability, and never which state it has.

A state never changes, and holds no runner and no thread count: each ability is given the call's context. The one
exception is a handle on values that live on the workers.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
import scipy.sparse as sp

from dmincos.context import Context
from dmincos.factors.base import Analysis, Places
from dmincos.io.stores.checkpoint import Checkpoint
from dmincos.io.stores.result import ResultStore
from dmincos.operators.base import Operator
from dmincos.operators.preconditioned import CertifiedSystem
from dmincos.pickles import Plain
from dmincos.problem.posed import Problem
from dmincos.runners.base import Held
from dmincos.solvers.answers import Answer, Dropped, Fitted, Inverse
from dmincos.solvers.columns import CONTRACTION, ColumnSolver
from dmincos.solvers.diagnosis import limit_of_float64, limit_of_updates
from dmincos.solvers.inversion import Rehearsal
from dmincos.solvers.plans import Obstacle
from dmincos.solvers.roots import Root
from dmincos.solvers.work import Products
from dmincos.steps import ColumnSums

T = TypeVar("T")
# From the sums of a sweep, the matrix that they are of, and the scale that takes its unknowns to A's: an answer, and
# the factor by which the residual must still fall.
JudgeOfSweep = Callable[[ColumnSums, Operator, Any], tuple[Answer[np.ndarray], float]]


@dataclass(frozen=True, eq=False, kw_only=True)
class State(ABC):
    """What a solver has prepared for one problem."""

    problem: Problem
    obstacle: Obstacle = Obstacle()  # a fault of the matrix that was found while preparing

    solver: ClassVar[str] = ""  # its name
    has_cheap_variances: ClassVar[bool] = False  # at any size, the inverse's diagonal takes no further real work

    @property
    def factored(self) -> bool:
        """Whether M is a triangular factor, as results report."""
        return False

    @property
    def is_provisional(self) -> bool:
        """Whether a miss says nothing of the matrix, so that the other solvers should be ranked."""
        return False

    @property
    def working_solver(self) -> str:
        """The solver that is then left out: this state's own, or that of a state which it wraps."""
        return self.solver

    @property
    def constraints(self) -> sp.csr_array | None:
        """The rows C for which this is the inverse on C·x = 0."""
        return None

    @property
    def grounded(self) -> State | None:
        """The state for the definite matrix that is inverted in this one's place: itself, if it has no constraints."""
        return self

    @property
    def remarks(self) -> dict[str, str]:
        """Rows for the result's summary."""
        return {}

    def measured_matrix(self) -> Operator:
        """The matrix in whose units and rounding the errors are measured."""
        return self.problem.matrix.operator

    def inverse_norm_behind(self, answer: Answer[Any], context: Context) -> float:
        """About an upper bound on ‖(S·A·S)⁻¹‖₂ that takes next to no work, once the state has given that answer."""
        return answer.inverse_norm

    def rough_inverse(self, context: Context) -> Callable[[np.ndarray], np.ndarray] | None:
        """A product with the inverse, for a few columns and with no bound; or None if there is none to be trusted."""
        return None

    def explain_stall(self, reached: float) -> str:
        """Why the error stays at that figure, if this is known. With a factor, only float64 can be to blame."""
        if cause := limit_of_updates(self.problem):
            return cause
        return limit_of_float64(reached, self.problem.matrix.at_hand.skew) if self.factored else ""

    def kept(self, problem: Problem, context: Context) -> State | None:
        """The state for a result to hold beside the kept `problem`, or None if it would spare a later call nothing."""
        return None

    def resumed(self, request: Any) -> State | None:
        """This kept state, ready for a later call's `Request`; or None if it cannot serve that."""
        return None

    def updated(self, problem: Problem, update: Callable[[State, Problem], State | None]) -> State | None:
        """This kept state after an update of low rank has led to that problem; or None, to factor it afresh.

        `update` does the work for a state that holds a factor, so a wrapper passes it on to its inner state.
        """
        return update(self, problem)

    def analysis_to_reuse(self) -> Analysis | None:
        """The symbolic factorisation that `like=` can take from this kept state."""
        return None

    def plain(self) -> Plain | None:
        """This kept state for a pickle, with its solver's name under "solver"; or None if it cannot be stored."""
        return None


@dataclass(frozen=True, eq=False, kw_only=True)
class Failed(State):
    """The state for a matrix that is known to have no inverse. It has no ability."""

    tried_factor: bool

    @property
    def factored(self) -> bool:
        return self.tried_factor


class Inverts(State):
    @abstractmethod
    def invert(self, store: ResultStore | None, checkpoint: Checkpoint | None, context: Context) -> Answer[Inverse]:
        """The whole inverse, measured."""

    def rehearsal(self, context: Context) -> Rehearsal | None:
        """The plan for the whole inverse with a few of its columns timed, if it is made a block at a time."""
        return None


class Solves(State):
    @abstractmethod
    def column_solver(self, target: float, context: Context) -> ColumnSolver:
        """A means to solve for any columns. An iterative one aims at a residual ‖I − A·X‖ of `target`."""

    def rough_inverse(self, context: Context) -> Callable[[np.ndarray], np.ndarray] | None:
        return solver.applied if (solver := self.column_solver(CONTRACTION, context)).is_certified else None

    def announce_columns(self, count: int, context: Context) -> None:
        """Warn if solving for so many columns is slow, where the state was chosen to select instead."""

    def one_solve_bound(self, context: Context) -> float:
        """The relative error of vᵀA⁻¹v from one triangular solve with no residual, if the factor is a `DenseFactor`."""
        return math.inf


class SolvesDirectly(State):
    """A state whose solves have a bound of their own, and so need no residual. See `CertifiedSystem`."""

    @abstractmethod
    def map_columns(
        self, use: Callable[[CertifiedSystem, np.ndarray], Any], columns: Any, context: Context
    ) -> tuple[Held, list[slice]]:
        """Call `use` on each block of the columns. Returns handles on pairs of its result and 0, and the blocks."""


class Sweeps(State):
    @abstractmethod
    def swept_diagonal(self, judge: JudgeOfSweep, context: Context) -> Answer[np.ndarray]:
        """The diagonal, from every column of an approximate inverse, of which none is kept.

        A few entries may be left NaN, as in `Selects`.
        """


class Selects(State):
    @abstractmethod
    def selected(self, places: Places, context: Context) -> Answer[np.ndarray]:
        """Those entries, with NaN for any that are cheaper to solve for. The bound is relative to √(ZᵢᵢZⱼⱼ)."""

    def forms_by_substitution(
        self, rows: Any, roots: np.ndarray, context: Context
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Each row's cᵀA⁻¹c and its relative error, where terms cancel; or None if solves are as quick."""
        return None

    def beats_solving(self, columns: int, context: Context) -> bool:
        """Whether selected inversion is quicker than solving for so many columns."""
        return True


class Offsets(NamedTuple):
    """Terms to add to `Products`, before their relative errors are judged."""

    values: np.ndarray
    doubts: np.ndarray  # for each row. A pair's term is off by at most the geometric mean of its rows'
    is_zero: np.ndarray  # for each row: whether its products are known to vanish


class Estimates(State):
    """A state that was prepared for the products in its request's `Estimable`."""

    @property
    @abstractmethod
    def products(self) -> Products: ...

    @abstractmethod
    def estimated(self, context: Context, offsets: Offsets | None = None) -> Answer[np.ndarray]:
        """Those products, with standard errors. The bound is relative to the geometric mean of the rows' own.

        Where `offsets` cancel too much, products are left NaN, as in `Selects`.
        """


class Determines(State):
    @abstractmethod
    def logdet(self, context: Context) -> Answer[float]:
        """The logarithm of the determinant, with a bound on its absolute error."""

    def factor_summary(self, context: Context) -> tuple[int, str]:
        """The count of numbers in the factor, and its ordering in words."""
        return 0, "none"


class Fits(State):
    @abstractmethod
    def estimates(self) -> Answer[Fitted]:
        """The least-squares solutions for the problem's y."""

    @abstractmethod
    def inverse_norm(self) -> float:
        """An upper bound on ‖(S·A·S)⁻¹‖₂."""


class Roots(State):
    @abstractmethod
    def root(self, rtol: float, context: Context) -> Answer[Root | None]:
        """A K for which KᵀK is the inverse. The bound is on the relative error of every quadratic form."""


class HasTriangle(Determines):
    @abstractmethod
    def triangle(self, context: Context) -> tuple[Any, np.ndarray]:
        """L and the order for which A[order][:, order] = L·Lᵀ, on the driver."""


class HasFactor(Solves, Sweeps, Selects, Determines, Roots):
    """A state that holds a Cholesky factor, which a solver that wraps it may work with directly."""

    @property
    @abstractmethod
    def factored_matrix(self) -> Operator:
        """The form of the matrix that was factored."""

    @abstractmethod
    def on_factor(self, function: Callable[..., T], *arguments: Any, context: Context) -> T:
        """A function of the `FactorSystem`, run where that is held."""


class Approximates(State):
    """A state that gives rough inverses, which have no tolerance to meet."""

    @abstractmethod
    def polynomial(self, degree: int, context: Context) -> Answer[Any]:
        """A positive polynomial in A of that degree, which is near the inverse."""

    @abstractmethod
    def sparse_inverse(
        self, entries: sp.csr_array, max_fill: int, drop_tol: float, steps: int, context: Context
    ) -> Answer[Dropped | None]:
        """A sparse positive definite matrix near the inverse, measured against the matrix's `entries`."""
