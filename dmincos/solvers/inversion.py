"""One call's whole inverse from a plan: sweep the program over the identity's blocks, and certify what it gives."""

from __future__ import annotations

import logging
import time
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import dask.array as da
import numpy as np

from dmincos.bounds.inverse import Certificate
from dmincos.bounds.sketching import FULL_PRECISION, ROUGH, sketched
from dmincos.context import Context
from dmincos.io.stores.result import ResultStore
from dmincos.operators.preconditioned import System
from dmincos.operators.spread import summed_terms
from dmincos.solvers.answers import Answer, Inverse
from dmincos.solvers.plans import Plan
from dmincos.solvers.sweep import Sweep
from dmincos.steps import Program, Totals

logger = logging.getLogger("dmincos")


class Swept(NamedTuple):
    x: da.Array
    totals: np.ndarray  # the `Totals` measured on it
    is_stored: bool = False


@dataclass
class Inversion:
    sweep: Sweep
    store: ResultStore | None
    context: Context
    factored: bool

    def run(self, plan: Plan, *, is_resumed: bool) -> Swept:
        """Compute the plan's X, into the store if there is one. A hopeless plan's is only measured."""
        sweep, store = self.sweep, self.store
        if store and not is_resumed and not plan.is_hopeless:
            store.begin_sweep(plan.to_json(), sweep.width, factored=self.factored, on_bound=plan.on_bound)
        finished = store.finished_blocks() if store else {}
        if finished:
            logger.info("resuming: %d of %d blocks are already written", len(finished), len(sweep.spans))
        with self.context.stage("blocks", len(sweep.spans), len(finished)) as tick:
            if plan.is_hopeless:
                return Swept(sweep.on_demand(plan.program), sweep.measure(plan.program, tick).totals(sweep.matrix.s))
            if store is None:
                return Swept(*sweep.to_memory(plan.program, tick))
            totals = sweep.to_writer(plan.program, store.writer(), finished, tick)
        is_short = len(totals) < len(Totals._fields)  # some receipts are of format 1
        return Swept(store.swept(), sweep.spread.measure(store.swept()) if is_short else totals, is_stored=True)

    def certificate(self, plan: Plan, swept: Swept) -> Certificate:
        """The bound by the worst case of rounding; or by probes, where that misses or is loose for a dense X."""
        matrix, rtol = self.sweep.matrix, self.context.rtol
        found = Certificate.of(swept.totals, matrix)
        is_near = plan.on_bound or found.least_residual <= rtol
        is_loose = self.factored and matrix.is_dense and found.least_residual > ROUGH and found.bound > FULL_PRECISION
        if plan.is_hopeless or not (is_near and (is_loose or found.bound > rtol)):
            return found
        times = partial(self.sweep.spread.times, swept.x)
        apply = partial(self.sweep.call, System.applied, plan.program[:1] if plan.on_bound else plan.program)
        return sketched(found, matrix, times, summed_terms(swept.x), apply, rtol, self.context.options.seed)

    def answer(self, plan: Plan, *, is_resumed: bool) -> tuple[Answer[Inverse], float]:
        """The plan's inverse, and the factor by which its residual must still fall."""
        matrix, goal = self.sweep.matrix, self.context.options.goal
        found = self.certificate(plan, swept := self.run(plan, is_resumed=is_resumed))
        inverse = Inverse(swept.x, found, plan.history, matrix=self.sweep.spread, is_stored=swept.is_stored)
        answer = inverse.answer(goal, on_bound=plan.on_bound)
        answer.sensitivity = plan.on_bound * matrix.rounding.last_digits * found.norms.sxs
        return answer, found.accuracy.residual / goal.sufficient_residual(matrix.n)


def unmeasured(plan: Plan, x: da.Array) -> Answer[Inverse]:
    """The answer for a failure that the plan alone has shown."""
    inverse = Inverse(x, Certificate.unmeasured(plan.history[-1]), plan.history)
    return Answer(inverse, reached=plan.attainable, iterations=plan.iterations, obstacle=plan.obstacle)


class Rehearsal(NamedTuple):
    """What a few timed columns say of the whole inverse."""

    plan: Plan
    width: int
    system_bytes: int
    column_seconds: float | None  # None if the plan is hopeless

    @classmethod
    def of(cls, plan: Plan, sweep: Sweep) -> Rehearsal:
        with sweep.runner.one_level_of_threads(parallel_blas=sweep.uses_blas):
            seconds = None if plan.is_hopeless else sweep.call(_column_seconds, plan.program)
        return cls(plan, sweep.width, sweep.call(_size), seconds)


def _column_seconds(system: System, program: Program) -> float:
    n, width, rates = system.n, min(system.n, 128), []
    for first in (0, (n - width) // 5, (n - width) // 2):  # the first also loads the kernels
        started = time.perf_counter()
        system.invert_columns(program, slice(first, first + width), keep=True)
        rates.append((time.perf_counter() - started) / width)
    return float(np.mean(rates[1:]))


def _size(system: System) -> int:
    return system.__sizeof__()
