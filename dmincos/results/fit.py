"""What `lstsq` returns."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import dask.array as da
import numpy as np
import scipy.sparse as sp

from dmincos.caching import cached_property
from dmincos.context import Context
from dmincos.errors import ClusterError, ConvergenceError, InputError, printable
from dmincos.memory_limits import within_memory
from dmincos.options import NAMES, Options
from dmincos.pickles import Plain
from dmincos.problem.posed import NULL_SPACE, Problem
from dmincos.queries.diagonal import Diagonal
from dmincos.queries.estimates import Estimates
from dmincos.queries.whole import Whole
from dmincos.results.factorization import Factorization
from dmincos.results.finish import Ending, Judged, finish, require_in_range
from dmincos.results.inverse import InverseResult
from dmincos.results.labelling import pandas
from dmincos.results.parts import DiagonalResult
from dmincos.results.prepared import Prepared
from dmincos.runners.lifetime import require_open
from dmincos.solvers.answers import Answer, Fitted
from dmincos.solvers.choosing import choose
from dmincos.solvers.mincos.methods import METHODS
from dmincos.solvers.states import State

_MOST_SHOWN = 40  # estimates in a summary
_MOST_NAMED = 3  # of those that are not identified, from each end
_INVOLVED = 1e-10  # of a null vector's largest entry, from which it moves an estimate
_CHEAP_VARIANCES = 500  # columns, up to which a kept factor gives the standard errors in a moment


@dataclass(frozen=True, eq=False, repr=False)
class LeastSquaresResult(Judged, Prepared):
    """A least-squares fit. With k right-hand sides, `x` and `stderr` are n × k, and `residual_norm` has k entries.

    Attributes
    ----------
    residual_norm : float or ndarray
        ‖√W·(y − B·x)‖, without the ridge term. With a covariance, W is its inverse.
    degrees_of_freedom : int
        The rows of positive weight, less n, plus the number of constraints.
    constraints : SciPy sparse array, or None
        As in `InverseResult`.
    names : list of str
        Of the columns of B, if it had any.
    is_identified : ndarray of bool
        For each estimate, whether the data determine it. The others depend on the constraints, as the effects of a full
        set of dummies do, and as a regressor does that they absorb. A positive `damp` counts as data.
    error_bound : float
        A bound on the error of `x`, with B's columns at about unit length, relative to `x` or, if that is
        larger, to the residual.
    """

    x: np.ndarray
    residual_norm: Any
    degrees_of_freedom: int
    status: str
    cause: str
    names: Sequence[str]
    factored: bool
    error_bound: float
    _known_sigma: float | None
    _problem: Problem
    _state: State | None
    _options: Options
    constraints: Any = None

    @classmethod
    def _of(cls, query: Estimates, answer: Answer[Fitted], ending: Ending) -> Self:
        design, (x, norms) = query.design, query.in_callers_units(answer.value)
        needs_design = answer.value.needs_design or sp.issparse(query.problem.constraints)
        problem = query.problem.kept(ending.sensitivity, copies_design=needs_design)  # B may change before it is needed
        rtol, rows = query.rtol / (1 + query.is_whitened), ending.constraints
        return cls(
            x=x[:, 0] if design.is_vector else x,
            residual_norm=float(norms[0]) if design.is_vector else norms,
            degrees_of_freedom=design.counted - problem.n + (0 if rows is None else rows.shape[0]),
            status=ending.status,
            cause=ending.cause,
            names=problem.labels.names() if problem.labels.unknowns.has_own else [],
            factored=ending.state.factored,
            error_bound=answer.bound,
            constraints=rows,
            _known_sigma=query.sigma,
            _problem=problem,
            _state=ending.state.kept(problem, query.context),
            _options=replace(query.options, rtol=rtol, check=True),  # a bare array cannot say that it missed
        )

    def _plain(self) -> Plain:
        method = self._options.method
        options = {name: getattr(self._options, name) for name in NAMES}
        return super()._plain() | {"_options": options | {"M": None, "method": (method.name, dict(vars(method)))}}

    @classmethod
    def _from_plain(cls, plain: Plain) -> Self:
        name, settings = plain["_options"]["method"]
        options = Options(**plain["_options"] | {"method": METHODS[name](**settings)})
        return super()._from_plain(plain | {"_options": options})

    def _context(self, **changes: Any) -> Context:
        return Context.current(replace(self._options, **changes), self._problem.matrix.source)

    @property
    def sigma(self) -> Any:
        """The noise level that was given, or else residual_norm / √degrees_of_freedom."""
        if self._known_sigma is not None:
            return self._known_sigma * np.ones_like(self.residual_norm)
        if self.degrees_of_freedom < 1:
            raise InputError(
                "the noise cannot be estimated: B needs more rows of positive weight than columns, or sigma="
            )
        return self.residual_norm / math.sqrt(self.degrees_of_freedom)

    @cached_property
    @within_memory
    def stderr(self) -> np.ndarray:
        """The square roots of the covariance's diagonal, computed on first use."""
        sigma, rtol = self.sigma, min(1.9 * self._options.goal.residual, 0.1)  # of their squares
        query = Diagonal(self._problem, self._context(rtol=rtol))
        variances = finish(
            choose(self._problem, query.need, query.context, self._state), query, DiagonalResult
        ).diagonal
        with np.errstate(over="ignore"):
            errors = np.multiply.outer(np.sqrt(variances), sigma)
        return require_in_range(errors, is_nonzero=np.multiply.outer(variances > 0, np.not_equal(sigma, 0)))

    @cached_property
    @within_memory
    def is_identified(self) -> np.ndarray:
        """For each estimate, whether it is the same in all the least-squares solutions."""
        problem, null_vectors = self._problem, self.constraints
        if null_vectors is None or not null_vectors.shape[0] or problem.matrix.ridge:
            return np.ones(problem.n, bool)
        if not isinstance(problem.constraints, str):  # given rows need not be null vectors
            require_open(problem.matrix.source)
            searched = Problem(problem.matrix, NULL_SPACE)
            null_vectors = Factorization._made(searched, self._context(factor="auto"), None).constraints
        sizes = abs(null_vectors.multiply(1 / problem.matrix.operator.s)).tocsr()
        largest = np.repeat(sizes.max(axis=1).toarray() if sizes.nnz else [], np.diff(sizes.indptr))
        return np.bincount(sizes.indices, sizes.data > _INVOLVED * largest, problem.n) == 0

    def _marks(self, *, may_search: bool) -> np.ndarray | None:
        """`is_identified` for a table; or None if all are, or if that cannot be told or would take a search."""
        needs_search = sp.issparse(self._problem.constraints) and "is_identified" not in vars(self)
        if self.converged and (may_search or not needs_search):
            with suppress(ConvergenceError, InputError, ClusterError):
                return None if self.is_identified.all() else self.is_identified
        return None

    @within_memory
    def covariance(self) -> da.Array:
        """σ²·(BᵀWB + damp²·I)⁻¹, on the subspace of any constraints: n × n, or k × n × n."""
        sigma = np.asarray(self.sigma)[..., None, None]
        problem, context, s = self._problem, self._context(), np.ones(len(self.x))
        with np.errstate(over="ignore"):  # but for constraints, no variance is under a quarter of this
            least = np.square(sigma * problem.matrix.operator.s.min())
        require_in_range(least, is_nonzero=sigma != 0)
        if not self._state and self.constraints is None:
            # The iterative solver certifies in the Frobenius norm, which large variances would dominate.
            matrix, context = problem.matrix, self._context(factor=False)
            problem, s = problem._replace(matrix=matrix.with_operator(matrix.local.equilibrated())), matrix.local.s
        with Whole(problem, context) as query:
            x = finish(choose(problem, query.need, query.context, self._state), query, InverseResult).X
        return x * (sigma * s[:, None]) * (sigma * s)

    def to_pandas(self) -> Any:
        """A DataFrame of `estimate` and, where the noise can be known, `stderr`; for several y, a pair for each.

        If the data leave any estimate open, a last column has `is_identified`.
        """
        has_sigma = self._known_sigma is not None or self.degrees_of_freedom > 0
        columns = {"estimate": self.x} | ({"stderr": self.stderr} if has_sigma and self.converged else {})
        table = pandas().concat({name: self._dense_table(each, name) for name, each in columns.items()}, axis=1)
        return table if (marks := self._marks(may_search=True)) is None else table.assign(is_identified=marks)

    def _unidentified_row(self) -> dict[str, str]:
        if (marks := self._marks(may_search=len(self.x) <= _CHEAP_VARIANCES)) is None:
            return {}
        names = [self.names[k] if self.names else str(k) for k in np.flatnonzero(~marks).tolist()]
        shown = names if len(names) <= 2 * _MOST_NAMED else [*names[:_MOST_NAMED], "...", *names[-_MOST_NAMED:]]
        text = f"{len(names)} of {len(marks)} estimates depend on the constraints: {', '.join(shown)}"
        return {"unidentified": printable(text)}

    def _summary(self) -> dict[str, str]:
        return (
            {
                "status": self.status,
                "residual norm": np.array2string(np.asarray(self.residual_norm), precision=6, threshold=6),
                "freedom": f"{self.degrees_of_freedom} degrees",
            }
            | self._last_rows()
            | self._unidentified_row()
        )

    def _table(self) -> list[list[str]]:
        """The first estimates, with their standard errors where those are known or cost next to nothing."""
        columns = {"estimate": self.x}
        has_sigma = self._known_sigma is not None or self.degrees_of_freedom > 0
        is_cheap = self._state and (len(self.x) <= _CHEAP_VARIANCES or self._state.has_cheap_variances)
        if "stderr" in vars(self) or (self.converged and has_sigma and is_cheap):
            with suppress(ConvergenceError):
                columns["stderr"] = self.stderr
        if self.x.ndim == 2:
            columns = {
                f"{name} {k + 1}": both[:, k] for k in range(min(self.x.shape[1], 3)) for name, both in columns.items()
            }
        shown = range(min(len(self.x), _MOST_SHOWN))
        rows = [
            [self.names[k] if self.names else str(k), *(f"{each[k]:.6g}" for each in columns.values())] for k in shown
        ]
        header = ["", *columns]
        if (marks := self._marks(may_search=False)) is not None:
            header, rows = [*header, ""], [[*row, "" if marks[k] else "not identified"] for k, row in enumerate(rows)]
        more = [[f"and {len(self.x) - _MOST_SHOWN} more", *[""] * len(header[1:])]] * (len(self.x) > _MOST_SHOWN)
        return [header, *rows, *more]
