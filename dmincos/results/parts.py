"""What the calls for parts of the inverse return."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from typing import Any, Self

import numpy as np

from dmincos.bounds.columns import bound_by_distance
from dmincos.context import Context
from dmincos.memory_limits import within_memory
from dmincos.pickles import Plain, Stamped
from dmincos.queries.solutions import Repetition, Solution, Solutions
from dmincos.results.finish import Ending, Judged
from dmincos.results.summaries import status_line
from dmincos.solvers.answers import Answer
from dmincos.solvers.choosing import choose


@dataclass(frozen=True, eq=False, repr=False)
class _PartResult(Judged, Stamped):
    residual: float
    status: str
    iterations: int
    seconds: float
    factored: bool
    cause: str
    constraints: Any = field(default=None, kw_only=True)

    @classmethod
    def _made(cls, residual: float, answer: Answer[Any], ending: Ending, *own: Any) -> Self:
        figures = residual, ending.status, answer.iterations, ending.seconds, ending.state.factored, ending.cause
        return cls(*figures, *own, constraints=ending.constraints)

    def _rows(self, **own: str) -> dict[str, str]:
        rows = {"status": status_line(self.status, self.iterations, self.seconds)}
        rows["method"] = "Cholesky factor" if self.factored else "iterative"
        rows |= {name.replace("_", " "): text for name, text in own.items()}
        return rows | self._last_rows()


class _Bounded(_PartResult):
    """Its tolerance applies to its bound, which `residual` repeats."""

    @classmethod
    def _of(cls, query: Any, answer: Answer[Any], ending: Ending) -> Self:
        return cls._made(answer.bound, answer, ending, answer.value)

    @property
    def error_bound(self) -> float:
        return self.residual


@dataclass(frozen=True, eq=False, repr=False)
class Estimated(_Bounded):
    """Its value may rest on random draws."""

    standard_error: Any = field(default=None, kw_only=True)

    @classmethod
    def _of(cls, query: Any, answer: Answer[Any], ending: Ending) -> Self:
        made = super()._of(query, answer, ending)
        vars(made)["standard_error"] = answer.standard_error
        return made


@dataclass(frozen=True, eq=False, repr=False)
class DiagonalResult(Estimated):
    """What `inverse_diagonal` returns.

    Attributes
    ----------
    diagonal : ndarray
        Of A⁻¹; or of C·A⁻¹·Cᵀ, and `labels` are then those of C's rows.
    error_bound, residual : float
        Both bound the relative error of every entry.
    standard_error : ndarray or None
        Each entry's typical error, absolute, if it was estimated from random draws.
    converged, status, cause, iterations, seconds, factored, constraints
        As in `InverseResult`.
    """

    diagonal: np.ndarray

    def to_pandas(self) -> Any:
        """The diagonal, as a Series."""
        return self._dense_table(self.diagonal, "diagonal")

    def _summary(self) -> dict[str, str]:
        typical = {}
        if self.standard_error is not None and (is_positive := self.diagonal > 0).any():
            share = np.median(self.standard_error[is_positive] / self.diagonal[is_positive])
            typical["typical_error"] = f"{share:.2e} relative"
        return self._rows(
            diagonal=f"{len(self.diagonal)} entries, from {self.diagonal.min():.6g} to {self.diagonal.max():.6g}",
            error_bound=f"{self.residual:.2e} relative, for every entry",
            **typical,
        )


@dataclass(frozen=True, eq=False, repr=False)
class EntriesResult(Estimated):
    """What `inverse_entries` and `inverse_block` return.

    Attributes
    ----------
    X : SciPy sparse array, or ndarray
        An ndarray for a block, whose `labels` are those of the unknowns that were chosen.
    error_bound, residual : float
        With Z = A⁻¹, entry (i, j) is within this times √(ZᵢᵢZⱼⱼ).
    standard_error : SciPy sparse array, or None
        Each entry's typical error, absolute, if it was estimated from random draws.
    converged, status, cause, iterations, seconds, factored, constraints
        As in `InverseResult`.
    """

    X: Any

    def to_pandas(self) -> Any:
        """A block as a DataFrame; and other entries as a Series, indexed by row and column."""
        return self._dense_table(self.X, "X") if isinstance(self.X, np.ndarray) else self._sparse_table(self.X)

    def _summary(self) -> dict[str, str]:
        return self._rows(
            X=f"{self.X.shape[0]} x {self.X.shape[1]}, {self.X.size} entries",
            error_bound=f"{self.residual:.2e} times sqrt(Z[i, i] Z[j, j]), for every entry",
        )


@within_memory
def _sharper_bound(solve: Repetition, x: np.ndarray, loose: float) -> float:
    """The bound on x from its distance to a refined solution, if that is less than the `loose` one."""
    context = Context.current(solve.options)
    query = Solutions(solve.problem, context, solve.columns, aims_at_error=True)
    better = query.answer(choose(solve.problem, query.need, context, solve.state).state)
    return min(loose, bound_by_distance(x.reshape(len(x), -1), better.value.x, better.bound))


@dataclass(frozen=True, eq=False, repr=False)
class SolveResult(_PartResult):
    """What `solve` returns.

    Attributes
    ----------
    x : ndarray, or dask array if V was one
    residual : float
        The measured ‖v − A·x‖ / ‖v‖ of the worst column.
    error_bound : float
        A bound on the relative error of every column. With a factorisation, it may be sharpened when it is first read.
    converged, status, cause, iterations, seconds, factored, constraints
        As in `InverseResult`.
    """

    x: Any
    error_bound: float

    @classmethod
    def _of(cls, query: Any, answer: Answer[Solution], ending: Ending) -> Self:
        made = cls._made(answer.value.residual, answer, ending, answer.value.x, answer.bound)
        if ending.converged and query.leaves_bound_loose(ending.state, answer):
            del vars(made)["error_bound"]
            vars(made)["_sharpen"] = partial(_sharper_bound, query.again(), made.x, answer.bound)
        return made

    def __getattr__(self, name: str) -> float:
        if name != "error_bound" or not (sharpen := vars(self).get("_sharpen")):
            return object.__getattribute__(self, name)
        bound = vars(self).setdefault(name, sharpen())
        vars(self).pop("_sharpen", None)  # which holds the factor
        return bound

    def _plain(self) -> Plain:
        return {"error_bound": self.error_bound} | vars(self)

    def to_pandas(self) -> Any:
        """`x` as a Series, or as a DataFrame with the columns of V."""
        return self._dense_table(self.x, "x")

    def _summary(self) -> dict[str, str]:
        return self._rows(
            x=" x ".join(map(str, self.x.shape)),
            residual=f"{self.residual:.2e} relative, at most",
            error_bound=f"{self.error_bound:.2e} relative" if self.error_bound < 1 else "none",
        )


@dataclass(frozen=True, eq=False, repr=False)
class SampleResult(_Bounded):
    """What `sample` returns.

    Attributes
    ----------
    x : ndarray
        n × size, or a vector.
    error_bound, residual : float
        Both bound the relative error in the variance of any combination of the unknowns.
    converged, status, cause, iterations, seconds, factored, constraints
        As in `InverseResult`.
    """

    x: np.ndarray

    def to_pandas(self) -> Any:
        """`x` as a Series, or as a DataFrame with a column for each draw."""
        return self._dense_table(self.x, "x")

    def _summary(self) -> dict[str, str]:
        return self._rows(
            x=" x ".join(map(str, self.x.shape)),
            error_bound=f"{self.error_bound:.2e} relative, for the covariance",
        )
