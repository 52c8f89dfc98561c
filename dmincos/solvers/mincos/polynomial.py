"""A short program whose polynomial is positive on all of the spectrum, and so a preconditioner."""

from __future__ import annotations

import json
import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev

from dmincos.accuracy import Accuracy
from dmincos.kernels.arrays import run_program
from dmincos.operators.build import from_factors
from dmincos.pickles import Plain, plain_array, restored_array
from dmincos.solvers.answers import Answer
from dmincos.solvers.mincos.driver import Driver
from dmincos.solvers.mincos.methods import Conjugate
from dmincos.solvers.mincos.pilots import obstacle_met_by, pilot
from dmincos.solvers.mincos.scaling import system_for
from dmincos.solvers.mincos.systems import DiagonalSystem
from dmincos.solvers.plans import probes
from dmincos.steps import Program, Round

_ONE_PROBE_ABOVE = 200_000  # a short polynomial sees only broad bands of the spectrum, each then well sampled

_GUARD_WEIGHTS = (0, 1e-6, 1e-4, 1e-2, 1, 1e2, 1e4)  # tried in turn, until the polynomial is positive


class Polynomial(NamedTuple):
    """A program whose polynomial is positive from 0 to `spectral_bound`."""

    system: DiagonalSystem
    program: Program
    spectral_bound: float

    def plain(self) -> Plain:
        """Its form in a pickle, where A is the product of its `factors`."""
        return {
            "factors": list(map(plain_array, self.system.matrix.factors())),  # type: ignore[attr-defined]
            "m": self.system.m,
            "program": json.dumps(self.program),
            "spectral_bound": self.spectral_bound,
        }

    @classmethod
    def restored(cls, plain: Plain) -> Polynomial:
        system = system_for(from_factors(list(map(restored_array, plain["factors"]))), plain["m"])
        return cls(system, tuple(map(Round.from_json, json.loads(plain["program"]))), plain["spectral_bound"])


class _Guarded(DiagonalSystem):
    """A ⊕ diag(eigenvalues): made-up eigenvalues, which the pilot must then treat as well as the real ones."""

    def __init__(self, system: DiagonalSystem, eigenvalues: np.ndarray) -> None:
        self.real, self.eigenvalues = system, eigenvalues[:, None]
        self.n, self.m = system.n + len(eigenvalues), np.concatenate([system.m, np.ones(len(eigenvalues))])

    def multiply(self, block: np.ndarray) -> np.ndarray:
        return np.vstack([self.real.multiply(block[: self.real.n]), self.eigenvalues * block[self.real.n :]])


def is_safely_positive(program: Program, bound: float) -> bool:
    """Whether the program's polynomial exceeds a tenth of p(0) / (1 + p(0)·λ) on all of [0, bound]."""

    def p(points: np.ndarray) -> np.ndarray:
        return run_program(lambda block: points * block, lambda block: block, program, np.ones_like(points))

    at_zero = p(np.zeros(1))[0]
    degree = len(program[0].steps)
    margin = Chebyshev.interpolate(lambda t: p(t) * (1 + at_zero * t) - at_zero / 10, degree, domain=[0, bound])
    turning_points = np.clip(margin.trim().deriv().roots().real, 0, bound)
    noise = 1e-13 * degree * np.abs(margin.coef).sum()
    return bool(at_zero > 0 and margin(np.append(turning_points, [0, bound])).min() > noise)


def positive_polynomial(system: DiagonalSystem, degree: int, seed: int) -> Answer[Polynomial | None]:
    """Fit a polynomial to the spectrum. If it is not positive, fit again with more weight on the whole range."""
    bound = system.matrix.norm_bound(system.m)
    for weight in _GUARD_WEIGHTS:
        if (driver := fitted_polynomial(system, degree, bound, weight, seed)).fault:
            return Answer(None, obstacle=obstacle_met_by(driver))
        if is_safely_positive(program := (Round(tuple(driver.steps[1:])),), bound):
            return Answer.without_tolerance(Polynomial(system, program, bound), numbers=(bound,))
    return Answer(None)


def fitted_polynomial(system: DiagonalSystem, degree: int, bound: float, weight: float, seed: int) -> Driver:
    """A pilot of that degree. Made-up eigenvalues from 0 to `bound` have this `weight` beside the real ones."""
    rng = np.random.default_rng(seed)
    count = 1 if system.n > _ONE_PROBE_ABOVE else system.probe_width
    # These probes are isotropic after scaling, so every eigenvalue of M·A counts alike.
    block = probes(system.n, rng, count) / np.sqrt(system.m)[:, None]
    if weight:
        nodes = bound * (1 + np.cos(np.linspace(0, np.pi, 4 * degree + 8)[:-1])) / 2
        guards = np.full((len(nodes), block.shape[1]), math.sqrt(weight * system.n / len(nodes)))
        system, block = _Guarded(system, nodes), np.vstack([block, guards])
    size = float(np.vdot(block, block))
    return pilot(system, Driver(Conjugate(), rng, Accuracy(1e-10 * math.sqrt(size), math.inf), degree, size), block)
