"""The log-determinant, as the exact trace of a short polynomial p, and an estimate of the trace of log Â − p(Â)."""

from __future__ import annotations

import itertools
import logging
import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev

from dmincos.bounds.sampling import Look, frobenius_bound, look, trace_error
from dmincos.bounds.series import clenshaw_error, coefficient_norm, largest_value, logarithm
from dmincos.bounds.spectrum import Spectrum
from dmincos.solvers.answers import Answer
from dmincos.solvers.monte_carlo.fitting import degrees, fitted, quadrature
from dmincos.solvers.monte_carlo.scaled import GROUP, WIDTH, ScaledMatrix
from dmincos.solvers.monte_carlo.tasks import Tasks, drawn_panels
from dmincos.solvers.monte_carlo.vectors import ExactJob, Vectors, exact_products
from dmincos.steps import ROUNDOFF

logger = logging.getLogger("dmincos")

_TRUNCATION = 0.02  # of `atol`, that the series for the logarithm may take
_AIM = 0.9  # of `atol`, that the probes are planned to take
_MOST_RADIUS = 60


class DeterminantPlan(NamedTuple):
    seconds: float  # on one core
    degree: int  # of p
    probes: int  # none, if p is the whole series for the logarithm


def _series(spectrum: Spectrum, n: int, atol: float) -> tuple[Chebyshev, float]:
    return logarithm(spectrum.interval, max(min(_TRUNCATION * atol / n, 1e-4), ROUNDOFF))


def _control(spectrum: Spectrum, degree: int) -> Chebyshev:
    """The control variate p: a least-squares fit to the logarithm."""
    nodes, weights = quadrature(spectrum, degree)
    return fitted(spectrum, nodes, np.log(nodes), weights, degree)


def _trace_error(mean_square: float, spectral: float, at: Look) -> float:
    frobenius = frobenius_bound(mean_square, spectral, at.draws, at.risk / 4)
    return trace_error(frobenius, spectral, at.draws, 3 * at.risk / 4)


class DeterminantPlanner:
    """Estimated times on one core. They do not depend on the workers, so neither does a plan."""

    def __init__(self, scaled: ScaledMatrix) -> None:
        self.n, self.step, unknowns = scaled.n, scaled.step_seconds, Vectors(scaled.n)
        self._groups, self._group = unknowns.groups, unknowns.group_seconds(scaled)

    def plan(self, spectrum: Spectrum, atol: float, risk: float) -> DeterminantPlan:
        whole, _ = _series(spectrum, self.n, atol)
        best = DeterminantPlan(self._groups * self._group.polynomial(whole.degree()), whole.degree(), 0)
        for degree in (max(2 * radius - 1, 0) for radius in degrees(_MOST_RADIUS)):
            if (exact := self._groups * self._group.polynomial(degree)) >= best.seconds:
                break
            control = _control(spectrum, degree)
            (nodes, weights), ends = quadrature(spectrum, degree), np.array(spectrum.interval)
            square = self.n * weights @ (np.log(nodes) - control(nodes)) ** 2
            spectral, probes = abs(np.log(ends) - control(ends)).max(), WIDTH
            while _trace_error(square, spectral, Look(probes, risk / 2)) > _AIM * atol and probes < 1e15:
                probes += WIDTH * math.ceil(probes / 10 / WIDTH)
            seconds = exact + probes / WIDTH * (len(whole) + 2) * self.step
            best = min(best, DeterminantPlan(seconds, degree, probes))
        return best


def _exact_trace(scaled: ScaledMatrix, job: ExactJob, unknowns: range) -> float:
    return float(exact_products(scaled, job, unknowns)[0].sum())


def _probed_trace(scaled: ScaledMatrix, job: tuple[Chebyshev, int], panels: range) -> np.ndarray:
    """The sums of zᵀF·z, ‖F·z‖² and ‖z‖²."""
    sums = np.zeros(3)
    for z, image in drawn_panels(scaled, *job, panels):
        sums += [np.vdot(z, image), np.vdot(image, image), np.vdot(z, z)]
    return sums


def _remainder(tasks: Tasks, series: Chebyshev, first: int, allowed: float, risk: float) -> Answer[float]:
    """The series's trace, from as many probes as its bound needs to be `allowed`."""
    options, spectral = tasks.context.options, largest_value(series)
    rounding = clenshaw_error(series, tasks.scaled.noise) + 2 * ROUNDOFF * coefficient_norm(series)
    summing = 2 * WIDTH * tasks.scaled.n * ROUNDOFF
    sums, done = np.zeros(3), 0
    square = floor = 0.0  # the mean of ‖F·z‖², and the part of the bound that is rounding
    for at in (look(first, number, WIDTH, risk) for number in itertools.count()):
        if done and at.draws <= options.maxiter and _trace_error(square, spectral, at) + floor > allowed:
            continue
        sums += tasks.over_draws(_probed_trace, (series, options.seed), done, at.draws)
        done = at.draws
        trace, square, length = sums / done
        floor = rounding * length + summing * math.sqrt(square * length)
        square = (math.sqrt(square * (1 + summing)) + rounding * math.sqrt(length)) ** 2
        bound = _trace_error(square, spectral, at) + floor
        may_gain = bound > allowed > 2 * floor and done < options.maxiter
        if not may_gain:
            break
    logger.info("%d probes (%d planned)", done, first)
    return Answer(float(trace), bound, standard_error=math.sqrt(2 * square / done))


def estimated_logdet(tasks: Tasks, spectrum: Spectrum, atol: float, risk: float) -> Answer[float]:
    scaled, n = tasks.scaled, tasks.scaled.n
    plan = DeterminantPlanner(scaled).plan(spectrum, atol, risk)
    whole, truncation = _series(spectrum, n, atol)
    control = _control(spectrum, plan.degree) if plan.probes else whole
    logs = -2 * np.log(scaled.scale)  # of A's diagonal
    logger.info("a polynomial of degree %d, within one of degree %d", control.degree(), whole.degree())
    each = truncation + clenshaw_error(control, scaled.noise) + scaled.relative_change(spectrum.interval)
    bound = n * each + 256 * ROUNDOFF * (abs(logs).sum() + n * coefficient_norm(control))
    value = n * control.coef[0]
    if control.degree():
        parts = tasks.split(range(n), GROUP, 4)
        value = tasks.summed("neighbourhoods", _exact_trace, ExactJob(Vectors(n), control), parts, tasks.local_bytes)
    rest = _remainder(tasks, whole - control, plan.probes, atol - bound, risk) if plan.probes else Answer(0.0, 0.0)
    value, bound = float(value + logs.sum() + rest.value), float(bound + rest.bound)
    return Answer(value, bound, standard_error=rest.standard_error, iterations=whole.degree())
