"""A short program as a matrix-free preconditioner."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev
from scipy.sparse.linalg import LinearOperator

from dmincos.calls.options import parse_options
from dmincos.calls.problem import whole_matrix
from dmincos.calls.results import named_status
from dmincos.errors import ConvergenceError, require_integer
from dmincos.kernels.arrays import run_program
from dmincos.kernels.steps import Program, Round
from dmincos.methods import Conjugate
from dmincos.methods.driver import Accuracy, Driver
from dmincos.operators import validation
from dmincos.operators.build import local_operator
from dmincos.operators.local import LocalOperator
from dmincos.schedules import planning
from dmincos.schedules.runner import current_runner

_ONE_PROBE_ABOVE = 200_000  # a short polynomial sees only broad bands of the spectrum, each then well sampled
_GUARD_WEIGHTS = (0, 1e-6, 1e-4, 1e-2, 1, 1e2, 1e4)


class Preconditioner(LinearOperator):
    """v ↦ p(M·A)·M·v, where p has the given `degree` and is positive from 0 to `spectral_bound`."""

    def __init__(self, matrix: LocalOperator, program: Program, spectral_bound: float) -> None:
        super().__init__(np.float64, (matrix.n, matrix.n))
        self._matrix, self._program = matrix, program
        self.degree = sum(step.length != 0 for step in program[0].steps) - 1
        self.spectral_bound = spectral_bound

    def _matmat(self, block: np.ndarray) -> np.ndarray:
        validation.require_real("the vector", block.dtype)
        block = np.asarray(block, dtype=np.float64)
        size = 2.0 ** np.frexp(abs(block).max(initial=0))[1]  # the kernels flush tiny numbers to zero
        return self._matrix.solve(self._program, block / size) * size

    def _adjoint(self) -> Preconditioner:
        return self

    def __repr__(self) -> str:
        return f"<{self.shape[0]} x {self.shape[0]} SPD preconditioner: a polynomial of degree {self.degree} in A>"


class _Guarded(LocalOperator):
    """A ⊕ diag(eigenvalues): made-up eigenvalues, which the pilot must then treat as well as the real ones."""

    def __init__(self, matrix: LocalOperator, eigenvalues: np.ndarray) -> None:
        self.matrix, self.eigenvalues = matrix, eigenvalues[:, None]
        self.n, self.m = matrix.n + len(eigenvalues), np.concatenate([matrix.m, np.ones(len(eigenvalues))])

    def multiply(self, block: np.ndarray) -> np.ndarray:
        return np.vstack([self.matrix.multiply(block[: self.matrix.n]), self.eigenvalues * block[self.matrix.n :]])


def is_safely_positive(program: Program, bound: float) -> bool:
    """Whether the program's polynomial exceeds a tenth of p(0) / (1 + p(0)·λ) on all of [0, bound]."""

    def p(points: np.ndarray) -> np.ndarray:
        return run_program(lambda block: points * block, np.ones(1), program, np.ones_like(points))

    at_zero = p(np.zeros(1))[0]
    degree = len(program[0].steps)
    margin = Chebyshev.interpolate(lambda t: p(t) * (1 + at_zero * t) - at_zero / 10, degree, domain=[0, bound])
    turning_points = np.clip(margin.trim().deriv().roots().real, 0, bound)
    noise = 1e-13 * degree * np.abs(margin.coef).sum()
    return bool(at_zero > 0 and margin(np.append(turning_points, [0, bound])).min() > noise)


def preconditioner(A: Any, *, degree: int = 8, gram: bool = False, **options: Any) -> Preconditioner:
    """A matrix-free SPD approximation of A⁻¹, or of (AᵀA)⁻¹ if `gram`, for SciPy's `cg` and `minres`.

    It is a polynomial in A, fitted to the spectrum on random probes, and costs `degree` products to apply.
    Its positivity is verified up to a bound on the spectrum: Gershgorin's, or for a LinearOperator, whose
    entries are unknown, a power-method estimate with a margin. The options are `scaling` (by default "jacobi",
    but "none" for a LinearOperator) and `seed`.
    """
    require_integer("degree", degree, 0)
    matrix = validation.as_matrix(A, gram)
    if validation.is_linear_operator(matrix) and options.get("scaling") in (None, "auto"):
        options["scaling"] = "none"  # its diagonal would cost n products
    parsed = parse_options(options, matrix.shape[1], ("scaling", "seed"))
    operator = local_operator(whole_matrix(matrix, gram, current_runner()), parsed.scaling)
    rng = np.random.default_rng(parsed.seed)
    bound = operator.scaled_norm_bound()
    count = 1 if operator.n > _ONE_PROBE_ABOVE else operator.probe_width
    # These probes are isotropic after scaling, so every eigenvalue of M·A counts alike.
    probes = planning.probes(operator.n, rng, count) / np.sqrt(operator.m)[:, None]
    nodes = bound * (1 + np.cos(np.linspace(0, np.pi, 4 * degree + 8)[:-1])) / 2

    for weight in _GUARD_WEIGHTS:
        guards = np.full((len(nodes), probes.shape[1]), math.sqrt(weight * operator.n / len(nodes)))
        block = np.vstack([probes, guards]) if weight else probes
        size = float(np.vdot(block, block))
        driver = Driver(Conjugate(), rng, Accuracy(1e-10 * math.sqrt(size), math.inf), degree, size, operator.defect)
        planning.pilot(_Guarded(operator, nodes) if weight else operator, driver, block)
        if driver.status in planning.HOPELESS:
            raise ConvergenceError(named_status(driver.status, gram))
        program = (Round(tuple(driver.steps[1:])),)
        if is_safely_positive(program, bound):
            return Preconditioner(operator, program, bound)
    raise ConvergenceError("stalled")
