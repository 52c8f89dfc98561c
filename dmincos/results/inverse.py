"""What `inverse` and `gram_inverse` return."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import dask.array as da
import numpy as np

from dmincos.accuracy import Accuracy
from dmincos.errors import format_bytes
from dmincos.io.stores.result import certificate_of
from dmincos.operators.spread import symmetric_part
from dmincos.pickles import Plain, Stamped
from dmincos.queries.whole import Whole
from dmincos.results.finish import Ending, Judged
from dmincos.results.summaries import status_line
from dmincos.solvers.answers import Answer, Inverse


@dataclass(frozen=True, eq=False)
class History:
    """Merit and residual at the start (entry 0) and after each step. `estimated` marks sampled traces."""

    merit: np.ndarray
    residual: np.ndarray
    estimated: bool

    @classmethod
    def _of(cls, entries: Sequence[Accuracy], *, estimated: bool) -> History:
        return cls(np.array([e.merit for e in entries]), np.array([e.residual for e in entries]), estimated)


@dataclass(frozen=True, eq=False, repr=False)
class InverseResult(Judged, Stamped):
    """An approximate inverse and its certificate.

    Attributes
    ----------
    X : dask array
    status : str
        How the call ended: converged, maxiter, stalled, diverged, singular or indefinite.
    residual, merit : float
        ‖I − A·X‖ in the Frobenius norm and 1 − cos(A·X, I), both measured on this X.
    error_bound : float
        A bound on ‖X − A⁻¹‖ / ‖A⁻¹‖, with an allowance for rounding. With mixed units, or once X has been
        refined with residuals in extended precision, it can be far below the residual.
    factored : bool
        Whether M was a Cholesky factor, rather than a diagonal.
    cause : str
        What is known about a failure.
    constraints : SciPy sparse array, or None
        The rows used: the null vectors that were found, or the caller's without those that were redundant. The residual
        is then that of the subspace, P·(I − A·X), with P its projector.
    """

    X: da.Array
    status: str
    iterations: int
    residual: float
    merit: float
    error_bound: float
    history: History
    method: str
    traces: str
    scaling: str
    seconds: float
    factored: bool = False
    cause: str = ""
    _sensitivity: float = 0.0
    constraints: Any = None

    def symmetrized(self) -> da.Array:
        """(X + Xᵀ)/2, lazily. If A is exactly symmetric, `error_bound` still holds, though the residual can grow."""
        return symmetric_part(self.X)

    def to_pandas(self) -> Any:
        """`X`, computed, as a DataFrame."""
        return self._dense_table(self.X, "X")

    @classmethod
    def _of(cls, query: Whole, answer: Answer[Inverse], ending: Ending) -> Self:
        inverse, options = answer.value, query.options
        accuracy, history = inverse.certificate.accuracy, inverse.history
        if ending.converged and inverse.is_estimated:
            history = [*history[:-1], accuracy]
        result = cls(
            X=inverse.x,
            status=ending.status,
            iterations=answer.iterations,
            residual=accuracy.residual,
            merit=accuracy.merit,
            error_bound=answer.bound,
            history=History._of(history, estimated=inverse.is_estimated),
            method=options.method.name,
            traces=options.traces,
            scaling=options.scaling,
            seconds=ending.seconds,
            factored=ending.state.factored,
            cause=ending.cause,
            constraints=ending.constraints,
        )
        is_wanted = query.store and (ending.converged or not options.check)
        delivered = query.delivered(inverse, certificate_of(result) if is_wanted else None)
        return result if delivered is inverse.x else replace(result, X=delivered)

    def _plain(self) -> Plain:
        return vars(self) | {"history": dict(vars(self.history))}

    @classmethod
    def _from_plain(cls, plain: Plain) -> Self:
        return super()._from_plain(plain | {"history": History(**plain["history"])})

    def _summary(self) -> dict[str, str]:
        n = self.X.shape[0]
        bound = f"|X - inv(A)| <= {self.error_bound:.2e} |inv(A)|, in the Frobenius norm"
        iterative = f"{self.method}, {self.traces} traces, scaling {self.scaling}"
        return {
            "status": status_line(self.status, self.iterations, self.seconds),
            "X": f"{n} x {n}, {format_bytes(8 * n * n)}",
            "method": "Cholesky factor" if self.factored else iterative,
            "residual": f"{self.residual:.2e}",
            "merit": f"{self.merit:.2e}",
            "error bound": bound if self.error_bound < 1 else "none: the residual is not below 1",
        } | self._last_rows()
