"""What `inverse` returns and reports."""

from __future__ import annotations

import html
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import dask.array as da
import numpy as np

from dmincos.errors import ConvergenceError, format_bytes
from dmincos.methods.driver import Accuracy
from dmincos.schedules.spread import symmetric_part


def ending(status: str, iterations: int, seconds: float) -> str:
    return f"{status} after {iterations} step{'s' * (iterations != 1)}, in {seconds:.3g} s"


class Summarized:
    """Shows `_summary` as a small table, in a terminal or a notebook."""

    def _summary(self) -> dict[str, str]:
        raise NotImplementedError

    def _table(self) -> list[list[str]]:
        return []

    def __repr__(self) -> str:
        lines, table = [f"  {name:<14}{text}" for name, text in self._summary().items()], self._table()
        widths = [max(map(len, column)) for column in zip(*table)]
        for name, *cells in table:
            lines.append("  ".join(["", name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip())
        return "\n".join([type(self).__name__, *lines])

    def _repr_html_(self) -> str:
        left = 'style="text-align:left"'
        rows = (
            f"<tr><th {left}>{html.escape(name)}</th>{''.join(f'<td {left}>{html.escape(c)}</td>' for c in cells)}</tr>"
            for name, *cells in (*self._summary().items(), *self._table())
        )
        return f"<table><caption>{type(self).__name__}</caption>{''.join(rows)}</table>"


class Judged(Summarized):
    """A result that has a tolerance to meet."""

    status: str
    cause: str

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    def _checked(self, check: bool) -> Self:
        if check and not self.converged:
            raise ConvergenceError(self.status, self, self.cause)
        return self


@dataclass(frozen=True, eq=False)
class History:
    """Merit and residual at the start (entry 0) and after each step. `estimated` marks sampled traces."""

    merit: np.ndarray
    residual: np.ndarray
    estimated: bool

    @classmethod
    def _of(cls, entries: Sequence[Accuracy], estimated: bool) -> History:
        return cls(np.array([e.merit for e in entries]), np.array([e.residual for e in entries]), estimated)


@dataclass(frozen=True, eq=False)
class Iteration:
    """What a callback receives. With sampled traces, the figures are estimates and `X` is None."""

    iteration: int
    residual: float
    merit: float
    X: da.Array | None


@dataclass(frozen=True, eq=False, repr=False)
class InverseResult(Judged):
    """An approximate inverse and its certificate.

    Attributes
    ----------
    X : dask array
    status : str
        "converged", "maxiter", "stalled", "diverged", "singular" or "indefinite".
    residual, merit : float
        ‖I − A·X‖ in the Frobenius norm and 1 − cos(A·X, I), both measured on this X.
    error_bound : float
        A bound on ‖X − A⁻¹‖ / ‖A⁻¹‖, with an allowance for rounding. Where the unknowns have mixed units, it
        can be far below the residual.
    factored : bool
        Whether M was a Cholesky factor, rather than a diagonal.
    cause : str
        What is known about a failure.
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

    def symmetrized(self) -> da.Array:
        """(X + Xᵀ)/2, lazily. If A is exactly symmetric, `error_bound` still holds, though the residual can grow."""
        return symmetric_part(self.X)

    def _certificate(self) -> dict[str, Any]:
        names = "converged status iterations residual merit error_bound method traces scaling seconds factored"
        return {name: getattr(self, name) for name in names.split()} | {"n": self.X.shape[0]}

    def _summary(self) -> dict[str, str]:
        n = self.X.shape[0]
        bound = f"|X - inv(A)| <= {self.error_bound:.2e} |inv(A)|, in the Frobenius norm"
        return {
            "status": ending(self.status, self.iterations, self.seconds),
            "X": f"{n} x {n}, {format_bytes(8 * n * n)}",
            "method": "Cholesky factor"
            if self.factored
            else f"{self.method}, {self.traces} traces, scaling {self.scaling}",
            "residual": f"{self.residual:.2e}",
            "merit": f"{self.merit:.2e}",
            "error bound": bound if self.error_bound < 1 else "none: the residual is not below 1",
        }
