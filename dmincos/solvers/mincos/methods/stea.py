"""Restarted simplified topological ε-algorithms: section 4 of Chehab and Raydan, arXiv 1902.08388."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from dmincos.errors import InputError, require_integer
from dmincos.solvers.mincos.methods.base import Method, Steps, cosine, opening_step, optimal_length, rescaled_step
from dmincos.steps import Step, Sums


def extrapolation_weights(scalars: Sequence[float], variant: int) -> np.ndarray | None:
    """The k + 1 weights of X₀…Xₖ (variant 1) or Xₖ…X₂ₖ (variant 2), from s₀…s₂ₖ.

    Returns None if a denominator vanishes.
    """
    even, odd = np.array(scalars, dtype=float), np.zeros(len(scalars) + 1)
    table = np.eye(len(even))
    try:
        with np.errstate(divide="raise", invalid="raise", over="raise"):
            while len(even) > 1:
                odd = odd[1:-1] + 1 / np.diff(even)
                change = 1 / np.diff(odd)
                side = slice(None, -1) if variant == 1 else slice(1, None)
                table = table[1:-1] + (change / np.diff(even)[side])[:, None] * np.diff(table, axis=0)[side]
                even = even[1:-1] + change
    except FloatingPointError:
        return None
    k = len(scalars) // 2
    return table[0, : k + 1] if variant == 1 else table[0, k:]


def _least_residual(sums: Sums) -> float:
    """The squared residual of the iterate's best multiple, which orders iterates as the merit does."""
    return sums.ee - sums.eu**2 / sums.uu


@dataclass(frozen=True)
class _Stea(Method):
    variant: ClassVar[int]
    mcol: int = 8
    ncycle: int | None = None
    guarded: bool = True

    def __post_init__(self) -> None:
        require_integer("mcol", self.mcol, 2)
        if self.mcol % 2:
            raise InputError(f"mcol must be even, not {self.mcol}")
        if self.ncycle is not None:
            require_integer("ncycle", self.ncycle, 1)

    def iterates_held(self) -> int:
        return self._slot(self.mcol) + 3

    def _slot(self, index: int) -> int:
        """Where iterate `index` of a cycle is saved. The last always is, to return to."""
        k = self.mcol // 2
        if self.variant == 2:
            return max(index - k, -1)
        return index if index <= k else k + 1 if index == self.mcol else -1

    def steps(self, sums: Sums, rng: np.random.Generator) -> Steps:
        sums = yield opening_step(sums)._replace(slot=self._slot(0))
        for _ in itertools.count() if self.ncycle is None else range(self.ncycle):
            cycle = [sums]
            for index in range(1, self.mcol + 1):
                sums = yield rescaled_step(sums, optimal_length(sums))._replace(slot=self._slot(index))
                cycle.append(sums)
            restart = Step()
            cosines = np.array([cosine(member) for member in cycle])
            weights = extrapolation_weights([member.xv / cosine(member) for member in cycle], self.variant)
            if weights is not None:
                weights /= cosines[: len(weights)] if self.variant == 1 else cosines[-len(weights) :]
                trial = yield Step(mix=tuple(weights.tolist()))
                if self.guarded and not _least_residual(trial) < _least_residual(sums):
                    restart = Step(mix=(0.0,) * self._slot(self.mcol) + (1.0,))
                else:
                    restart = rescaled_step(trial, 0.0)
            sums = yield restart._replace(slot=self._slot(0))


@dataclass(frozen=True)
class Stea1(_Stea):
    """Cycles of `mcol` MinCos steps, each ended by extrapolating from its first mcol/2 + 1 iterates.

    `ncycle` caps the cycles. If `guarded`, an extrapolation is kept only where it lowers the merit.
    With exact traces it holds about mcol/2 + 4 iterates.
    """

    name = "stea1"
    variant = 1


@dataclass(frozen=True)
class Stea2(_Stea):
    """Like `Stea1`, from the last mcol/2 + 1 iterates. With exact traces it holds about mcol/2 + 3 iterates."""

    name = "stea2"
    variant = 2
