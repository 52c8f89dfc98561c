"""Runs of a method on random probes."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from dmincos.methods import Conjugate
from dmincos.methods.driver import Accuracy, Driver
from dmincos.operators.system import DiagonalSystem
from dmincos.planners.plans import probes
from dmincos.steps import Iterate, Step

LARGEST_RESIDUAL = 0.5  # the diagonal's bound needs ‖I − A·X‖ < 1
_UNEVENNESS = 6  # how far the worst column's squared residual is expected to exceed the mean


def pilot(
    system: DiagonalSystem, driver: Driver, block: np.ndarray, on_step: Callable[[], None] | None = None
) -> Driver:
    """Run the driver on `block`, here and now."""
    v, state = system.pack(block), Iterate(system.zeros(block.shape[1]))

    def take(step: Step) -> np.ndarray:
        nonlocal state
        state, sums = system.advance(v, state, step)
        if on_step:
            on_step()
        return sums

    return driver.run(take)


def rough_pilot(system: DiagonalSystem, seed: int, residual: float, maxiter: int) -> Driver:
    """Conjugate residuals on a few fresh probes."""
    rng = np.random.default_rng(seed)
    block = probes(system.n, rng, system.probe_width)
    driver = Driver(Conjugate(), rng, Accuracy(residual, math.inf), maxiter, system.n)
    return pilot(system, driver, block / math.sqrt(block.shape[1]))


def residual_for_diagonal(system: DiagonalSystem, rtol: float, seed: int, maxiter: int) -> float:
    """The ‖I − A·X‖ at which the diagonal's bound should hold, from a rough estimate of ‖A⁻¹‖."""
    rough = rough_pilot(system, seed, LARGEST_RESIDUAL, maxiter)
    if not (rough.has_met_goal and rough.sums[-1].xx):
        return LARGEST_RESIDUAL / 2
    norm = math.sqrt(rough.sums[-1].xx * system.m.mean())
    return min(LARGEST_RESIDUAL / 2, math.sqrt(rtol * system.n / (_UNEVENNESS * norm)))
