"""An interval that holds a symmetric matrix's whole spectrum, by Lanczos's method on Gaussian probes.

Let G be the probes, and v a unit eigenvector for an eigenvalue λ. The recurrence ties vᵀG to (T − λ)⁻¹e₁, where T is
its tridiagonal matrix. That vector shrinks as λ moves away from T's own eigenvalues, while vᵀG is Gaussian and so
hardly ever tiny. Hence λ cannot lie far outside them. This needs no orthogonality, which rounding destroys.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal, eigvalsh_tridiagonal, solve_banded
from scipy.special import gammaincinv

from dmincos.bounds.series import Interval
from dmincos.steps import ROUNDOFF

PROBES = 8

Multiply = Callable[[np.ndarray], np.ndarray]

# Given x, x⁻, a = 1 / ‖x‖ and b, sets x⁻ ← a·A·x − b·x⁻, and orthogonalises it against x. Returns Lanczos's α and β.
LanczosStep = Callable[[np.ndarray, np.ndarray, float, float], tuple[float, float]]

_MOST_NODES = 200  # of the quadrature, which is then exact for polynomials of any degree that is fitted to it
_BISECTIONS = 12
_MOST_STEPS = 250  # for the least eigenvalue alone
_NEAR = 0.003  # of the spectrum's width: how far below a negative eigenvalue its bound may lie


def lanczos_step_on_arrays(
    multiply: Multiply, x: np.ndarray, previous: np.ndarray, a: float, b: float
) -> tuple[float, float]:
    """A `LanczosStep`, once it has its first argument."""
    previous[:] = a * multiply(x) - b * previous
    alpha = a * float(np.einsum("ij,ij->", previous, x))
    previous -= alpha * a * x
    return alpha, float(np.sqrt(np.einsum("ij,ij->", previous, previous)))


class Spectrum(NamedTuple):
    """The interval, and how the eigenvalues are spread over it."""

    interval: Interval
    nodes: np.ndarray
    weights: np.ndarray  # which sum to 1
    mean_inverse: float  # about the mean of the eigenvalues' reciprocals


class Lanczos:
    """A run that can be taken up again. `noise` bounds the rounding of a product with a unit vector."""

    def __init__(self, step: LanczosStep, probes: np.ndarray, noise: float) -> None:
        self._step, self._noise, self._x, self._previous = step, noise, probes, np.zeros_like(probes)
        self._norms, self._diagonal = [math.sqrt(np.einsum("ij,ij->", probes, probes))], list[float]()

    @property
    def steps(self) -> int:
        return len(self._diagonal)

    @property
    def has_ended(self) -> bool:
        """Whether the probes' Krylov space is exhausted, or the numbers have left the range."""
        return self.steps > 0 and not 1e-13 * abs(self._diagonal[-1]) < self._norms[-1] < math.inf

    @property
    def is_finite(self) -> bool:
        return math.isfinite(self._norms[-1])

    def advance(self) -> None:
        back = self._norms[-1] / self._norms[-2] if self.steps else 0.0
        alpha, norm = self._step(self._x, self._previous, 1 / self._norms[-1], back)
        self._x, self._previous = self._previous, self._x
        self._diagonal.append(alpha)
        self._norms.append(norm)

    def ritz_range(self) -> Interval:
        """T's least and largest eigenvalues. The matrix's own lie beyond them."""
        ends = (
            eigvalsh_tridiagonal(self._diagonal, self._norms[1:-1], select="i", select_range=(k, k))[0]
            for k in (0, self.steps - 1)
        )
        return float(next(ends)), float(next(ends))

    def _resolvent(self, shift: float) -> np.ndarray:
        """(T − shift)⁻¹e₁."""
        bands = np.array([self._norms[:-1], np.subtract(self._diagonal, shift), self._norms[1:]])
        return solve_banded((1, 1), bands, np.eye(1, self.steps)[0], check_finite=False)

    def component_ratios(self, shift: float, risk: float) -> tuple[float, float]:
        """A bound on ‖vᵀG‖ for an eigenvalue at or beyond `shift`, over the χ² quantile that it should exceed.

        It has two terms: one that further steps reduce, and one from rounding. A sum below 1 rules out such an
        eigenvalue. `shift` must lie outside `ritz_range`.
        """
        x = abs(self._resolvent(shift))
        likely = math.sqrt(2 * gammaincinv(self._x.shape[1] / 2, risk)) / self._norms[0]
        noise = self._noise + 16 * ROUNDOFF * (max(map(abs, self._diagonal)) + max(self._norms[1:]))
        return 1.001 * self._norms[-1] * x[-1] / likely, 1.001 * noise * x.sum() / likely

    def tightest(self, sure: float, doubtful: float, risk: float) -> float:
        """A shift between the two that no eigenvalue lies beyond, as none does beyond the first."""
        for _ in range(_BISECTIONS):
            middle = (sure + doubtful) / 2
            sure, doubtful = (middle, doubtful) if sum(self.component_ratios(middle, risk)) < 1 else (sure, middle)
        return sure

    def spectrum(self, interval: Interval) -> Spectrum:
        count = min(self.steps, _MOST_NODES)
        nodes, vectors = eigh_tridiagonal(self._diagonal[:count], self._norms[1:count])
        return Spectrum(interval, nodes, vectors[0] ** 2, float(self._resolvent(0)[0]))


def least_eigenvalue_bound(multiply: Multiply, probes: np.ndarray, noise: float, risk: float) -> float:
    """A lower bound on the least eigenvalue. It is sharpened until it is positive, or near that eigenvalue."""
    lanczos = Lanczos(partial(lanczos_step_on_arrays, multiply), probes, noise)
    while True:
        lanczos.advance()
        least, most = lanczos.ritz_range()
        gap = 0.99 * least if least > 0 else _NEAR * (most - least) + noise
        if lanczos.has_ended or lanczos.steps == _MOST_STEPS or sum(lanczos.component_ratios(least - gap, risk)) < 1:
            break
    while sum(lanczos.component_ratios(least - gap, risk)) >= 1:
        gap *= 1.5
    return least - gap
