"""What `lstsq` returns."""

from __future__ import annotations

import copy
import dataclasses
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

import dask.array as da
import numpy as np

from dmincos.caching import cached_property
from dmincos.errors import ConvergenceError, InputError
from dmincos.methods import METHODS
from dmincos.operators.rotated import Rotation
from dmincos.parts.diagonal import Diagonal
from dmincos.parts.estimates import Estimates, Fitted
from dmincos.parts.whole import Whole
from dmincos.pickles import Stamped, State
from dmincos.problem.matrix import Problem
from dmincos.problem.options import NAMES, Options
from dmincos.results.finish import Ending, Judged, finish, require_finite
from dmincos.results.inverse import InverseResult
from dmincos.results.labelling import pandas
from dmincos.results.parts import DiagonalResult
from dmincos.results.states import problem_from, state_of
from dmincos.results.summaries import constraints_row
from dmincos.routes.answers import Answer
from dmincos.routes.choosing import choose

_MOST_SHOWN = 40


@dataclass(frozen=True, eq=False, repr=False)
class LeastSquaresResult(Judged, Stamped):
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
    _options: Options
    constraints: Any = None

    @classmethod
    def _of(cls, part: Estimates, answer: Answer[Fitted], ending: Ending) -> Self:
        problem, design, (x, norms) = part.problem, part.problem.design, answer.value
        rtol, rows = part.rtol / (1 + part.is_whitened), ending.constraints
        return cls(
            x=x[:, 0] if design.is_vector else x,
            residual_norm=float(norms[0]) if design.is_vector else norms,
            degrees_of_freedom=design.counted - problem.n + (0 if rows is None else rows.shape[0]),
            status=ending.status,
            cause=ending.cause,
            names=problem.labels.names() if problem.labels.unknowns.has_own else [],
            factored=ending.route.factored,
            error_bound=answer.bound,
            constraints=rows,
            _known_sigma=part.sigma,
            _problem=problem.detached(ending.route.kept()),
            _options=dataclasses.replace(part.options, rtol=rtol, check=True),  # a bare array cannot say that it missed
        )

    def _state(self) -> State:
        method = self._options.method
        options = {name: getattr(self._options, name) for name in NAMES}
        options["method"] = method.name, dict(vars(method))
        return vars(self) | {"_problem": state_of(self._problem), "_options": options}

    @classmethod
    def _from_state(cls, state: State) -> Self:
        name, settings = state["_options"]["method"]
        options = Options(**state["_options"] | {"method": METHODS[name](**settings)})
        problem = problem_from(state["_problem"])
        axes = problem.labels.shown.shown(), None
        return super()._from_state(state | {"_problem": problem, "_options": options, "_axes": axes})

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
    def stderr(self) -> np.ndarray:
        """The square roots of the covariance's diagonal, computed on first use."""
        sigma, rtol = self.sigma, min(1.9 * self._options.goal.residual, 0.1)  # of their squares
        problem, options = copy.copy(self._problem), dataclasses.replace(self._options, rtol=rtol)
        part = Diagonal(problem, options)
        variances = finish(choose(problem, options, part.need), part, DiagonalResult).diagonal
        with np.errstate(over="ignore"):
            return require_finite(np.multiply.outer(np.sqrt(variances), sigma))

    def covariance(self) -> da.Array:
        """σ²·(BᵀWB + damp²·I)⁻¹, on the subspace of any constraints: n × n, or k × n × n."""
        sigma = np.asarray(self.sigma)[..., None, None]
        problem, options, s = copy.copy(self._problem), self._options, np.ones(len(self.x))
        if (
            not problem.kept and self.constraints is None
        ):  # the steps certify in the Frobenius norm, which large variances would dominate
            problem.operator, s = problem.operator.equilibrated(), problem.operator.s
            problem.matrix, options = problem.operator, dataclasses.replace(options, factor=False)
        with Whole(problem, options) as part:
            x = finish(choose(problem, part.options, part.need), part, InverseResult).X
        return x * (sigma * s[:, None]) * (sigma * s)

    def to_pandas(self) -> Any:
        """A DataFrame of `estimate` and, where the noise can be known, `stderr`; for several y, a pair for each."""
        has_sigma = self._known_sigma is not None or self.degrees_of_freedom > 0
        columns = {"estimate": self.x} | ({"stderr": self.stderr} if has_sigma and self.converged else {})
        return pandas().concat({name: self._dense_table(each, name) for name, each in columns.items()}, axis=1)

    def _summary(self) -> dict[str, str]:
        return {
            "status": self.status,
            "residual norm": np.array2string(np.asarray(self.residual_norm), precision=6, threshold=6),
            "freedom": f"{self.degrees_of_freedom} degrees",
        } | constraints_row(self.constraints)

    def _table(self) -> list[list[str]]:
        """Standard errors are shown only where they cost next to nothing, or are already known."""
        columns = {"estimate": self.x}
        has_sigma = self._known_sigma is not None or self.degrees_of_freedom > 0
        is_cheap = (kept := self._problem.kept) and (len(self.x) <= 500 or isinstance(kept, Rotation))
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
        more = [[f"and {len(self.x) - _MOST_SHOWN} more", *[""] * len(columns)]] if len(self.x) > _MOST_SHOWN else []
        return [["", *columns], *rows, *more]
