"""Runs of a method on random probes."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from dmincos.accuracy import Accuracy
from dmincos.bounds.diagonal import LARGEST_RESIDUAL
from dmincos.errors import INDEFINITE, SINGULAR
from dmincos.solvers.mincos.driver import Driver
from dmincos.solvers.mincos.methods import Conjugate
from dmincos.solvers.mincos.systems import DiagonalSystem
from dmincos.solvers.plans import PROVES_AN_INVERSE, STEP_LIMIT, Obstacle, probes
from dmincos.steps import Iterate, Step

_MOST_DIAGNOSING_STEPS = 5000  # enough for a condition number of about 1e7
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


def diagnosis_by_pilot(system: DiagonalSystem) -> str:
    """The status that conjugate residuals find for the matrix on a few probes, or nothing if they find no fault."""
    driver = rough_pilot(system, 0, 0.01, _MOST_DIAGNOSING_STEPS)
    is_stuck = driver.has_stalled and driver.best.residual > PROVES_AN_INVERSE
    return driver.stop if is_stuck or driver.stop in (SINGULAR, INDEFINITE) else ""


def obstacle_met_by(driver: Driver) -> Obstacle:
    return STEP_LIMIT if driver.is_out_of_steps else Obstacle(driver.fault)


def residual_for_diagonal(system: DiagonalSystem, rtol: float, seed: int, maxiter: int) -> float:
    """The ‖I − A·X‖ at which the diagonal's bound should hold, from a rough estimate of ‖A⁻¹‖."""
    rough = rough_pilot(system, seed, LARGEST_RESIDUAL, maxiter)
    if not (rough.has_met_goal and rough.sums[-1].xx):
        return LARGEST_RESIDUAL / 2
    norm = math.sqrt(rough.sums[-1].xx * system.m.mean())
    return min(LARGEST_RESIDUAL / 2, math.sqrt(rtol * system.n / (_UNEVENNESS * norm)))
