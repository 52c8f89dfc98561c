"""Entries of the inverse from a factor, with a bound from probes. This runs where its system is."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dmincos.bounds.factors import Probed, RecurrenceCheck, deflation, deviation, entries_bound
from dmincos.bounds.probing import FEW, MANY, few_probes
from dmincos.factors.base import Selected
from dmincos.factors.pattern import Pattern
from dmincos.operators.factored import FactorSystem
from dmincos.routes.answers import Answer, corrected

# Probes, and the directions in which the factor's own error is first taken out. Each is tried only if the last missed.
_TRIES = (FEW, 0), (MANY, 0), (MANY, 32), (MANY, 128)

# A system whose factor also has these places, if that beats solving for so many columns.
Widen = Callable[[FactorSystem, Pattern, int], FactorSystem | None]


@dataclass
class _Selection:
    system: FactorSystem
    rows: np.ndarray
    columns: np.ndarray
    found: Selected
    first: Probed
    seed: int
    rtol: float

    def __post_init__(self) -> None:
        matrix = self.system.matrix
        self.trace = float((self.found.diagonal / matrix.s / matrix.s).sum())
        self.sensitivity = matrix.rounding.last_digits * self.trace
        self.check = RecurrenceCheck(self.system, self.found, self.seed)

    def answer(self, tries: tuple[tuple[int, int], ...]) -> Answer[np.ndarray]:
        (count, rank), system, values = tries[0], self.system, self.found.values
        if not (self.sensitivity < 0.5 or system.is_from_rows):  # perhaps singular, which is the planner's to say
            return Answer(values)
        known = deflation(system, rank, self.seed) if rank else None
        probed = self.first if tries is _TRIES else Probed.by(system, count, self.seed, rank)
        delta = deviation(system, probed, self.check.half, self.rtol / 10, self.trace, known)
        recurrence = self.check.error
        answer = Answer.within(values, entries_bound(delta, recurrence, known), self.rtol, iterations=1)
        if not known and math.isfinite(answer.bound):
            answer.of_factor = entries_bound(delta, 0.0, None)
        if known and math.isfinite(answer.bound):
            answer.value, answer.sensitivity = (
                values + known.corrections(system, self.rows, self.columns),
                self.sensitivity,
            )
        # A dense matrix's columns are corrected instead, which costs only a few factorings.
        can_gain = recurrence < delta < math.inf and (not rank or recurrence < self.rtol)
        if can_gain and tries[1:] and (system.matrix.is_compiled or not tries[1][1]):
            answer.size, answer.again = delta if rank else math.inf, lambda _: self.answer(tries[1:])
        return answer


def selected_entries(
    system: FactorSystem, rows: np.ndarray, columns: np.ndarray, seed: int, rtol: float, widen: Widen
) -> Answer[np.ndarray]:
    """See `Selects`. Entries outside the factor's pattern get a wider factor, where that beats solving for them."""
    if system.failure:
        return Answer(np.full(len(rows), np.nan))
    probes = few_probes(system.n, seed, 0)
    with np.errstate(all="ignore"):
        found, x = system.factor.selected_beside(rows, columns, probes)
    if (missing := np.isnan(found.values)).any() and not system.is_from_rows:
        extra = rows[missing], columns[missing]
        if wider := widen(system, Pattern.at(*extra, system.n), len(np.union1d(*extra))):
            if wider.failure:
                return Answer(found.values)
            system, (found, x) = wider, wider.factor.selected_beside(rows, columns, probes)
    with np.errstate(all="ignore"):
        answer = corrected(_Selection(system, rows, columns, found, Probed(probes, x), seed, rtol).answer(_TRIES))
    return replace(answer, size=math.inf, again=None)
