"""Selected inversion, with a bound from probes. This runs where the factor's system is."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dmincos.bounds.factors import Probed, RecurrenceCheck, deflation, deviation, entries_bound
from dmincos.bounds.probing import FEW, MANY, few_probes
from dmincos.factors.base import Places, Selected
from dmincos.factors.pattern import Pattern
from dmincos.operators.preconditioned import FactorSystem
from dmincos.solvers.answers import Answer, refined
from dmincos.solvers.diagnosis import SINGULAR_FROM

# Probes, and the directions in which the factor's own error is first taken out. Each is tried only if the last missed.
_TRIES = (FEW, 0), (MANY, 0), (MANY, 32), (MANY, 128)

# A system whose factor also has these places, if that beats solving for so many columns.
Widen = Callable[[FactorSystem, Pattern, int], FactorSystem | None]


@dataclass
class _Selection:
    system: FactorSystem
    places: Places
    found: Selected
    first: Probed
    seed: int
    rtol: float

    def __post_init__(self) -> None:
        matrix = self.system.matrix
        self.trace = float((self.found.diagonal / matrix.s / matrix.s).sum())
        self.sensitivity = matrix.rounding.last_digits * self.trace
        self.check = RecurrenceCheck(self.system, self.found, self.seed)

    def answer(self, attempt: int = 0) -> Answer[np.ndarray]:
        """The entries with the bound from that one of the `_TRIES`."""
        (count, rank), later = _TRIES[attempt], _TRIES[attempt + 1 :]
        system, values = self.system, self.found.values
        if not (
            self.sensitivity < SINGULAR_FROM or system.is_from_rows
        ):  # perhaps singular, which is the planner's to say
            return Answer(values)
        known = deflation(system, rank, self.seed) if rank else None
        probed = Probed.by(system, count, self.seed, rank) if attempt else self.first
        delta = deviation(system, probed, self.check.solve_lower, self.rtol / 10, self.trace, known)
        recurrence = self.check.error
        answer = Answer.within(values, entries_bound(delta, recurrence, known), self.rtol, iterations=1)
        answer.inverse_norm = self.trace
        if not known and math.isfinite(answer.bound):
            answer.of_factor = entries_bound(delta, 0.0, None)
        if known and math.isfinite(answer.bound):
            answer.value = values + known.corrections(system, self.places.rows, self.places.columns)
            answer.sensitivity = self.sensitivity
        # A dense matrix's columns are refined instead of deflated, which costs only a few factorings.
        can_gain = recurrence < delta < math.inf and (not rank or recurrence < self.rtol)
        if can_gain and later and (system.matrix.is_compiled or not later[0][1]):
            answer.size, answer.refine = delta if rank else math.inf, lambda _: self.answer(attempt + 1)
        return answer


def selected_entries(system: FactorSystem, places: Places, seed: int, rtol: float, widen: Widen) -> Answer[np.ndarray]:
    """The answer of `Selects`. Places outside the factor's pattern get a wider one, if that beats solving."""
    if system.failure:
        return Answer(np.full(len(places.rows), np.nan))
    probes = few_probes(system.n, seed, 0)
    with np.errstate(all="ignore"):
        found, x = system.factor.selected_beside(places, probes)
    if (missing := np.isnan(found.values)).any() and not system.is_from_rows:
        extra = places.rows[missing], places.columns[missing]
        if wider := widen(system, Pattern.at(*extra, system.n), len(np.union1d(*extra))):
            if wider.failure:
                return Answer(found.values)
            system, (found, x) = wider, wider.factor.selected_beside(places, probes)
    with np.errstate(all="ignore"):
        answer = refined(_Selection(system, places, found, Probed(probes, x), seed, rtol).answer())
    return replace(answer, size=math.inf, refine=None)
