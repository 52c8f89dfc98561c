"""What `factorize` returns."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import scipy.sparse as sp

from dmincos.caching import cached_property, once
from dmincos.context import Context
from dmincos.errors import ConvergenceError, InputError, format_bytes
from dmincos.factors.pattern import Pattern
from dmincos.memory_limits import within_memory
from dmincos.options import Options
from dmincos.pickles import Plain
from dmincos.problem.posed import Problem
from dmincos.problem.template import Template
from dmincos.problem.updates import checked_update
from dmincos.queries.determinant import LogDeterminant
from dmincos.queries.factors import Triangle
from dmincos.results.finish import CONVERGED, Ending, Judged, finish, value_of
from dmincos.results.labelling import pandas
from dmincos.results.prepared import Prepared
from dmincos.runners.base import Runner
from dmincos.solvers.answers import Answer
from dmincos.solvers.choosing import choose
from dmincos.solvers.diagnosis import limit_of_updates
from dmincos.solvers.states import Determines, State
from dmincos.solvers.updating import updated

if TYPE_CHECKING:
    from numpy.typing import ArrayLike
    from scipy.sparse.linalg import LinearOperator

_STORED = "_problem", "_state", "logdet", "shape", "gram", "seconds", "constraints", "_nonzeros", "_ordering"


class Factorization(Judged, Prepared):
    """Stands in for its matrix in any call, which then skips the factoring. It holds its own copy of the matrix.

    Attributes
    ----------
    logdet : float
        The natural logarithm of the determinant.
    error_bound : float
        A probable bound on the absolute error of `logdet`. It may be measured only when it is first read.
    shape : tuple of int
    gram : bool
        Whether the matrix is BᵀB.
    seconds : float
    constraints : SciPy sparse array, or None
        As in `InverseResult`. Every call on the factorisation applies them.
    """

    logdet: float
    shape: tuple[int, int]
    gram: bool
    seconds: float
    status, cause, factored = CONVERGED, "", True  # else there is none
    _nonzeros: int
    _ordering: str
    _bound: Callable[[], float]

    @classmethod
    def _of(cls, query: Any, answer: Answer[float], ending: Ending) -> Self | None:
        state, problem = ending.state, query.problem
        if not (ending.converged and isinstance(state, Determines)):
            return None
        made = cls()
        made._problem = problem.kept(ending.sensitivity)
        made._state = state.kept(made._problem, query.context)
        made.shape, made.gram, made.constraints = (problem.n, problem.n), problem.gram, ending.constraints
        made.logdet, made._bound = answer.value, answer.tighter_bound or partial(float, answer.bound)
        made.seconds, (made._nonzeros, made._ordering) = ending.seconds, state.factor_summary(query.context)
        return made

    @classmethod
    def _made(cls, problem: Problem, context: Context, kept: State | None) -> Self:
        query = LogDeterminant(problem, context, is_kept=True)
        return finish(choose(problem, query.need, context, kept), query, cls)

    @property
    def _source(self) -> Any:
        """The array that it stands in for."""
        return self._problem.matrix.source

    @cached_property
    @within_memory
    def error_bound(self) -> float:
        return self._bound()

    @cached_property
    @within_memory
    def root(self) -> LinearOperator:
        """A SciPy `LinearOperator` K, with KᵀK = A⁻¹ to a relative 1e-6 in every direction, or an error.

        ``K @ v`` whitens a vector whose covariance is A, and ``K.T @ z`` turns standard normal numbers into a draw
        whose precision is A. K is square, unless constraints give it further rows. It reads no labels.
        """
        from dmincos.results.root import RootOperator  # SciPy's sparse solvers take a noticeable time to import

        return RootOperator(self._problem, self._state)

    @within_memory
    def triangle(self) -> tuple[Any, np.ndarray]:
        """The lower triangular L and the order for which ``A[order][:, order]`` is L·Lᵀ. Both are copies.

        L is a SciPy CSC array if the matrix or its factor is sparse, and else an ndarray. After `update`, the sum is
        formed and factored for this.

        Raises
        ------
        InputError
            There are constraints, or L does not fit in this process's memory.
        """
        if self.constraints is not None and self.constraints.shape[0]:
            raise InputError(
                "there is no triangle under constraints, since the matrix need not be definite outside their subspace. "
                "Use f.root, a square root of the inverse on that subspace"
            )
        problem = self._problem._replace(constraints=None)
        return value_of(Triangle(problem, Context.current(Options.parse(), self)), self._state)

    @within_memory
    def update(self, U: Any, weights: ArrayLike = 1.0) -> Factorization:
        """The factorisation of A + U·diag(weights)·Uᵀ. This one stays as it is, and the two share its factor.

        Parameters
        ----------
        U : array of shape (n,) or (n, k)
            Dense or sparse. Labelled rows are matched to the unknowns. For BᵀB, its columns are new rows of B.
        weights : float or array of shape (k,), default 1
            They may be negative. For BᵀB the result then has no B any more, and its `gram` is False.

        Raises
        ------
        InputError
            U or the weights cannot be used.
        ConvergenceError
            The sum is not positive definite to working precision.

        Examples
        --------
        >>> import dmincos
        >>> f = dmincos.factorize([[2.0, 1.0], [1.0, 2.0]])
        >>> dmincos.solve(f.update([1.0, 0.0], 3.0), [6.0, 3.0]).x.round(6).tolist()
        [1.0, 1.0]
        """
        context = Context.current(Options.parse(), self)
        if not (update := checked_update(self._problem, U, weights)):
            return self
        problem, kept = updated(self._problem, self._state, *update, context)
        try:
            return self._made(problem, context, kept)
        except ConvergenceError as error:
            raise ConvergenceError(error.status, None, limit_of_updates(problem) or error.cause) from None

    def to_pandas(self) -> Any:
        """`logdet` and its `error_bound`, as a Series."""
        return pandas().Series({"logdet": self.logdet, "error_bound": self.error_bound})

    @once
    def _template(self, runner: Runner) -> Template:
        """What `like=` takes from this factorisation."""
        matrix, inherited = self._problem.matrix, self._problem.matrix.template
        analysis: Any = self._state and self._state.analysis_to_reuse()
        if analysis and inherited and inherited.analysis is analysis:
            return inherited
        if analysis and not analysis.uses_blas:
            return Template.of(analysis.pattern, analysis)
        if inherited:
            return Template(analysis, inherited.pattern)
        if not sp.issparse(matrix.source):
            return Template(analysis, None)
        everything = np.arange(matrix.n)
        pattern = matrix.pattern(runner).mirrored().joined(Pattern.at(everything, everything, matrix.n))
        return Template.of(pattern)

    def _plain(self) -> Plain:
        whole = super()._plain()
        return {name: whole[name] for name in (*_STORED, "_remarks") if name in whole} | {
            "error_bound": self.error_bound
        }

    def _summary(self) -> dict[str, str]:
        return {
            "matrix": f"{'B.T @ B' if self.gram else 'A'}, of order {self.shape[0]}, factored in {self.seconds:.3g} s",
            "factor": f"{self._nonzeros} numbers, {format_bytes(8 * self._nonzeros)}; ordering: {self._ordering}",
            "logdet": f"{self.logdet:.16g}",
            "error bound": f"{self.error_bound:.2e}, absolute",
        } | self._last_rows()
