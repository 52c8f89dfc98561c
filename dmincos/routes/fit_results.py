"""What `lstsq` returns."""

from __future__ import annotations

import copy
import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import dask.array as da
import numpy as np

from dmincos.errors import InputError
from dmincos.routes.diagonal import diagonal_of
from dmincos.routes.inverting import invert
from dmincos.routes.options import Options
from dmincos.routes.problem import Problem
from dmincos.routes.results import Judged
from dmincos.routes.rotating import Rotation

_MOST_SHOWN = 40


@dataclass(frozen=True, eq=False, repr=False)
class LeastSquaresResult(Judged):
    """A least-squares fit. With k right-hand sides, `x` and `stderr` are n × k, and `residual_norm` has k entries.

    Attributes
    ----------
    residual_norm : float or ndarray
        ‖√W·(y − B·x)‖, without the ridge term.
    degrees_of_freedom : int
        The rows of positive weight, less n.
    names : list of str
        Of the columns of B, if it had any.
    error_bound : float
        An estimate from above of the relative error of `x`, with B's columns at unit length.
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
    _rotation: Rotation | None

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

    def _sound_rotation(self) -> Rotation | None:
        is_sound = self._rotation and self._rotation.bound <= self._options.goal.residual
        return self._rotation if is_sound else None

    @cached_property
    def stderr(self) -> np.ndarray:
        """The square roots of the covariance's diagonal, computed on first use."""
        sigma, rotation = self.sigma, self._sound_rotation()
        options = dataclasses.replace(
            self._options, rtol=min(1.9 * self._options.goal.residual, 0.1)
        )  # of their squares
        variances = rotation.forms(None) if rotation else diagonal_of(copy.copy(self._problem), options).diagonal
        return np.multiply.outer(np.sqrt(variances), sigma)

    def covariance(self) -> da.Array:
        """σ²·(BᵀWB + damp²·I)⁻¹: n × n, or k × n × n."""
        sigma, rotation = np.asarray(self.sigma)[..., None, None], self._sound_rotation()
        problem, s = copy.copy(self._problem), np.ones(len(self.x))
        options = dataclasses.replace(self._options, factor=self.factored)
        if not self.factored:  # the steps certify in the Frobenius norm, which large variances would dominate
            problem.operator, s = problem.operator.equilibrated(), problem.operator.s
        x = da.core.from_array(rotation.inverse(), name=False) if rotation else invert(problem, options).X
        return x * (sigma * s[:, None]) * (sigma * s)

    def _summary(self) -> dict[str, str]:
        return {
            "status": self.status,
            "residual norm": np.array2string(np.asarray(self.residual_norm), precision=6, threshold=6),
            "freedom": f"{self.degrees_of_freedom} degrees",
        }

    def _table(self) -> list[list[str]]:
        """Standard errors are shown only where they cost next to nothing, or are already known."""
        columns = {"estimate": self.x}
        has_sigma = self._known_sigma is not None or self.degrees_of_freedom > 0
        is_cheap = self._sound_rotation() or (self.factored and len(self.x) <= 500 and not self._rotation)
        if "stderr" in vars(self) or (self.converged and has_sigma and is_cheap):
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
