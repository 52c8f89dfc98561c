"""What `logdet` returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from dmincos.results.labelling import pandas
from dmincos.results.parts import Estimated


@dataclass(frozen=True, eq=False, repr=False)
class LogdetResult(Estimated):
    """What `logdet` returns.

    Attributes
    ----------
    logdet : float
        The natural logarithm of the determinant.
    error_bound, residual : float
        Both bound its absolute error.
    standard_error : float or None
        Its typical error, if it was estimated from random probes.
    converged, status, cause, iterations, seconds, factored, constraints
        As in `InverseResult`.
    """

    logdet: float

    def to_pandas(self) -> Any:
        """`logdet`, its `error_bound` and its `standard_error`, as a Series."""
        return pandas().Series(
            {name: getattr(self, name) for name in ("logdet", "error_bound", "standard_error")}, dtype=float
        )

    def _summary(self) -> dict[str, str]:
        typical = {} if self.standard_error is None else {"typical_error": f"{self.standard_error:.2e}"}
        return self._rows(logdet=f"{self.logdet:.16g}", error_bound=f"{self.residual:.2e}, absolute", **typical)
