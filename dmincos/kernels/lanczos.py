"""A lower bound on the least eigenvalue of a sparse symmetric matrix."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

_RISK = 1e-10
_MOST_STEPS = 250


def least_eigenvalue_bound(matrix: Any, rng: np.random.Generator) -> float:
    """A number that exceeds the least eigenvalue with probability below 1e-7, refined until it is positive.

    After k Lanczos steps from a random start, the top Ritz value of a positive semidefinite matrix is
    relatively short by more than ε with probability at most 1.648·√n·exp(−√ε·(2k − 1)), whatever the
    spectrum (Kuczyński and Woźniakowski, 1992). It is applied to ‖X‖∞·I − X.
    """
    n = matrix.shape[0]
    top = float(np.add.reduceat(abs(matrix.data), matrix.indptr[:-1]).max())
    vector, previous = rng.standard_normal(n), np.zeros(n)
    vector /= np.linalg.norm(vector)
    alphas, betas, bound = [], [0.0], -top
    for k in range(1, _MOST_STEPS + 1):
        image = matrix @ vector - betas[-1] * previous
        alphas.append(vector @ image)
        image -= alphas[-1] * vector
        ritz = float(eigvalsh_tridiagonal(alphas, betas[1:], select="i", select_range=(0, 0))[0])
        betas.append(float(np.linalg.norm(image)))
        if betas[-1] <= 1e-14 * top:  # an invariant subspace that holds a random vector holds every eigenvalue
            return ritz - 1e-13 * top
        shortfall = (math.log(1.648 * math.sqrt(n) / _RISK) / (2 * k - 1)) ** 2
        if shortfall < 1 and (bound := top - (top - ritz) / (1 - shortfall)) > 0:
            break
        previous, vector = vector, image / betas[-1]
    return bound
