"""The paper's algorithms in plain NumPy and SciPy, written with ordinary care: no product is repeated."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np


def iterates(multiply: Callable[[np.ndarray], np.ndarray], n: int, relaxed: bool) -> Iterator[tuple[np.ndarray, float]]:
    """Each iterate with the residual of its best multiple."""
    rng, identity = np.random.default_rng(0), np.eye(n)
    xa = multiply(identity)
    scale = np.sqrt(n) / np.linalg.norm(xa)
    x, xa = scale * identity, scale * xa
    while True:
        w = np.trace(xa)
        d = -(w / n * xa - identity) / n
        yield x, n * float(np.linalg.norm(d))
        da = multiply(d)
        beta, mu = np.trace(da), np.vdot(xa, da)
        alpha = abs((n * beta - w * mu) / (beta * mu - w * np.vdot(da, da)))
        z = x + (rng.uniform(0.5, 1.5) if relaxed else 1) * alpha * d
        za = multiply(z)
        scale = np.sign(np.trace(za)) * np.sqrt(n) / np.linalg.norm(za)
        x, xa = scale * z, scale * za
