"""A short program as a matrix-free preconditioner."""

from __future__ import annotations

import math

import numpy as np
from numpy.polynomial import Chebyshev
from scipy.sparse.linalg import LinearOperator

from dmincos.errors import ConvergenceError
from dmincos.kernels.arrays import run_program
from dmincos.methods import Conjugate
from dmincos.methods.driver import Accuracy, Driver
from dmincos.operators import validation
from dmincos.operators.system import DiagonalSystem
from dmincos.routes import planning, plans
from dmincos.routes.options import Options
from dmincos.routes.problem import Problem
from dmincos.steps import Program, Round

_ONE_PROBE_ABOVE = 200_000  # a short polynomial sees only broad bands of the spectrum, each then well sampled
_GUARD_WEIGHTS = (0, 1e-6, 1e-4, 1e-2, 1, 1e2, 1e4)


class Preconditioner(LinearOperator):
    """v ↦ p(M·A)·M·v, where p has the given `degree` and is positive from 0 to `spectral_bound`."""

    def __init__(self, system: DiagonalSystem, program: Program, spectral_bound: float) -> None:
        super().__init__(np.float64, (system.n, system.n))
        self._system, self._program = system, program
        self.degree = sum(step.length != 0 for step in program[0].steps) - 1
        self.spectral_bound = spectral_bound

    def _matmat(self, block: np.ndarray) -> np.ndarray:
        validation.require_real("the vector", block.dtype)
        block = np.asarray(block, dtype=np.float64)
        size = 2.0 ** np.frexp(abs(block).max(initial=0))[1]  # the kernels flush tiny numbers to zero
        return self._system.solve(self._program, block / size) * size

    def _adjoint(self) -> Preconditioner:
        return self

    def __repr__(self) -> str:
        return f"<{self.shape[0]} x {self.shape[0]} SPD preconditioner: a polynomial of degree {self.degree} in A>"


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


def fitted_polynomial(problem: Problem, options: Options, degree: int) -> Preconditioner:
    system = problem.operator.symmetric_part().system(options.scaling)
    rng = np.random.default_rng(options.seed)
    bound = system.matrix.norm_bound(system.m)
    count = 1 if system.n > _ONE_PROBE_ABOVE else system.probe_width
    # These probes are isotropic after scaling, so every eigenvalue of M·A counts alike.
    probes = plans.probes(system.n, rng, count) / np.sqrt(system.m)[:, None]
    nodes = bound * (1 + np.cos(np.linspace(0, np.pi, 4 * degree + 8)[:-1])) / 2

    for weight in _GUARD_WEIGHTS:
        guards = np.full((len(nodes), probes.shape[1]), math.sqrt(weight * system.n / len(nodes)))
        block = np.vstack([probes, guards]) if weight else probes
        size = float(np.vdot(block, block))
        driver = Driver(
            Conjugate(), rng, Accuracy(1e-10 * math.sqrt(size), math.inf), degree, size, system.matrix.defect
        )
        planning.pilot(_Guarded(system, nodes) if weight else system, driver, block)
        if driver.status in plans.HOPELESS:
            raise ConvergenceError(problem.named(driver.status))
        program = (Round(tuple(driver.steps[1:])),)
        if is_safely_positive(program, bound):
            return Preconditioner(system, program, bound)
    raise ConvergenceError("stalled")
