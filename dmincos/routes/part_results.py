"""What the calls for parts of the inverse return."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from dmincos.routes.results import Judged, ending


@dataclass(frozen=True, eq=False, repr=False)
class _Part(Judged):
    residual: float
    status: str
    iterations: int
    seconds: float
    factored: bool
    cause: str

    def _figures(self) -> dict[str, Any]:
        names = "converged", "status", "iterations", "residual", "error_bound", "factored"
        return {name: getattr(self, name) for name in names}

    def _rows(self, **own: str) -> dict[str, str]:
        rows = {"status": ending(self.status, self.iterations, self.seconds)}
        rows["method"] = "Cholesky factor" if self.factored else "steps"
        return rows | {name.replace("_", " "): text for name, text in own.items()}


@dataclass(frozen=True, eq=False, repr=False)
class DiagonalResult(_Part):
    """`error_bound`, also called `residual`, bounds the relative error of every entry of `diagonal`."""

    diagonal: np.ndarray

    @property
    def error_bound(self) -> float:
        return self.residual

    def _summary(self) -> dict[str, str]:
        return self._rows(
            diagonal=f"{len(self.diagonal)} entries, from {self.diagonal.min():.6g} to {self.diagonal.max():.6g}",
            error_bound=f"{self.residual:.2e} relative, for every entry",
        )


@dataclass(frozen=True, eq=False, repr=False)
class EntriesResult(_Part):
    """With Z = A⁻¹, entry (i, j) of `X` is within `error_bound`·√(ZᵢᵢZⱼⱼ). `residual` is the same figure."""

    X: Any

    @property
    def error_bound(self) -> float:
        return self.residual

    def _summary(self) -> dict[str, str]:
        return self._rows(
            X=f"{self.X.shape[0]} x {self.X.shape[1]}, {self.X.size} entries",
            error_bound=f"{self.residual:.2e} times sqrt(Z[i, i] Z[j, j]), for every entry",
        )


@dataclass(frozen=True, eq=False, repr=False)
class SolveResult(_Part):
    """For the worst column, `residual` is the measured ‖v − A·x‖ / ‖v‖, and `error_bound` bounds x's relative error."""

    x: Any
    error_bound: float

    def _summary(self) -> dict[str, str]:
        return self._rows(
            x=" x ".join(map(str, self.x.shape)),
            residual=f"{self.residual:.2e} relative, at most",
            error_bound=f"{self.error_bound:.2e} relative" if self.error_bound < 1 else "none",
        )
