"""The vocabulary between the driver and the blocks: a step goes down, sums come back.

Throughout, X approximates A⁻¹V for a block V, and M is a diagonal scaling or the inverse of a Cholesky
factorisation. S is the diagonal matrix of powers of two that brings the diagonal of S·A·S near 1.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

ROUNDOFF = 2.0**-53


def or_infinite(value: float) -> float:
    """The value, with infinity in place of NaN."""
    return math.inf if math.isnan(value) else float(value)


def column_spans(n: int, width: int) -> list[slice]:
    return [slice(first, min(first + width, n)) for first in range(0, n, width)]


class Step(NamedTuple):
    """P⁺ = momentum·P + length·M(V − A·X), then X⁺ = scale·X + P⁺. The default step changes nothing.

    Attributes
    ----------
    carry
        Keep P, and update the residual by recurrence, for the next step. Only such steps, with scale 1, may
        come before a step with momentum.
    slot
        If not negative, save X⁺ at this position and forget the iterates saved after it.
    mix
        If not empty, first replace X by this combination of the saved iterates.
    """

    scale: float = 1.0
    momentum: float = 0.0
    length: float = 0.0
    carry: bool = False
    slot: int = -1
    mix: tuple[float, ...] = ()

    @classmethod
    def from_json(cls, fields: list[Any]) -> Step:
        step = cls(*fields)
        return step._replace(mix=tuple(step.mix))


class Sums(NamedTuple):
    """Frobenius inner products at an iterate, each named for its two factors.

    U = A·X, E = V − U, R is the carried residual (or else E), W = A·M·R, and Q = A·P (or else 0).
    Products of two of U, E, R, W, Q and V are weighted by M, ``xx`` by M⁻¹, and the rest are plain.
    """

    plain_ee: float
    plain_ev: float
    vv: float
    ee: float
    uu: float
    uv: float
    xx: float
    xe: float
    xv: float
    rr: float
    rw: float
    vw: float
    ww: float
    wq: float
    qq: float

    def normalized(self) -> Sums:
        """The sums with M's magnitude divided out, so that products of sums cannot underflow."""
        return Sums(self.plain_ee, self.plain_ev, *(value / self.vv for value in self[2:]))

    @property
    def eu(self) -> float:
        return self.uv - self.uu

    @property
    def uw(self) -> float:
        return self.vw - self.rw


class Iterate(NamedTuple):
    """The arrays that steps act on: NumPy blocks, or whole dask arrays."""

    x: Any
    direction: Any = None
    residual: Any = None
    saved: tuple[Any, ...] = ()

    def map(self, function: Callable[[Any], Any]) -> Iterate:
        x, direction, residual = (None if array is None else function(array) for array in self[:3])
        return Iterate(x, direction, residual, tuple(x if old is self.x else function(old) for old in self.saved))

    def arrays(self) -> list[Any]:
        """The distinct arrays, in the order in which `map` visits them."""
        found: list[Any] = []
        self.map(found.append)
        return found

    def mixed(self, step: Step) -> Any:
        """The X that `step` starts from."""
        if not step.mix:
            return self.x
        return sum(weight * saved for weight, saved in zip(step.mix, self.saved) if weight)

    def followed_by(self, step: Step, x: Any, direction: Any = None, residual: Any = None) -> Iterate:
        saved = self.saved if step.slot < 0 else (*self.saved[: step.slot], x)
        return Iterate(x, direction, residual, saved) if step.carry else Iterate(x, saved=saved)


class Round(NamedTuple):
    """Steps that run from zero on the residual that the earlier rounds leave. A program is a tuple of rounds.

    Attributes
    ----------
    size
        The expected norm of a column of that residual, which keeps float32 in range.
    single
        The round may run in float32. Residuals are always float64.
    negligible
        Outlying rows that move a column's residual by less than this may be set to zero: after the first step,
        and after the last. The limit falls geometrically between them. A factor's second round may instead leave out
        columns whose residuals have at most this root mean square, and so may the rounds after it.
    on_core
        The steps were chosen for the operator's core, which has fewer unknowns. Such rounds come first.
    precise
        The residual that it starts from is computed in twice the precision. Only a factor's rounds are.
    """

    steps: tuple[Step, ...]
    size: float = 1.0
    single: bool = False
    negligible: tuple[float, float] | None = None
    on_core: bool = False
    precise: bool = False

    @classmethod
    def from_json(cls, fields: list[Any]) -> Round:
        steps, size, single, negligible, *rest = fields
        return cls(tuple(map(Step.from_json, steps)), size, single, negligible and tuple(negligible), *rest)


Program = tuple[Round, ...]


class ColumnSums(NamedTuple):
    """Plain inner products of each column x of X, its identity column v, and e = v − A·x.

    `se` is ‖S·e‖² and `sx` is ‖S⁻¹x‖². To stay in range, `xx` is ‖x‖² divided by the largest entry of S².
    """

    ee: np.ndarray
    ev: np.ndarray
    xx: np.ndarray
    xe: np.ndarray
    xv: np.ndarray
    se: np.ndarray
    sx: np.ndarray

    @classmethod
    def of_zero(cls, s: np.ndarray) -> ColumnSums:
        """The sums for X = 0."""
        ones, zeros = np.ones(len(s)), np.zeros(len(s))
        return cls(ones, ones, zeros, zeros, zeros, s * s, zeros)

    def totals(self, s: np.ndarray) -> np.ndarray:
        """These columns' share of `Totals`, where `s` holds their entries of S."""
        with np.errstate(all="ignore"):
            parts = np.array([self.ee, self.ev, self.xx, self.xx, self.se, self.se, self.sx, self.sx, self.xx])
            parts[3::2] /= s
            parts[3::2] /= s
            totals = parts.sum(axis=1)
            totals[-1] = parts[3].max()
            return totals


class Totals(NamedTuple):
    """trace E, and squared norms: of E, X, X·S⁻¹, S·E, S·E·S⁻¹, S⁻¹X, S⁻¹X·S⁻¹ and the longest column of X·S⁻¹.

    No bound needs the last, but a store's receipts hold it.
    """

    ee: float
    ev: float
    xx: float
    xs: float
    se: float
    ses: float
    sx: float
    sxs: float
    longest: float


def add_totals(*parts: np.ndarray) -> np.ndarray:
    """The totals of several blocks together.

    Receipts of format 1 hold only the first two totals, and then so does the sum.
    """
    length = min(map(len, parts))
    stacked = np.array([part[:length] for part in parts])
    last = len(Totals._fields) - 1
    return np.concatenate([stacked[:, :last].sum(axis=0), stacked[:, last:].max(axis=0)])


class SolveSums(NamedTuple):
    """The squared norms of v, S·v, e, S·e, x / max S and S⁻¹x, for each of the caller's columns v."""

    vv: np.ndarray
    sv: np.ndarray
    ee: np.ndarray
    se: np.ndarray
    xx: np.ndarray
    sx: np.ndarray
