"""What it costs to correct an ill-conditioned answer: each call against itself on a well-conditioned twin.

DMINCOS_DATA=FOLDER python benchmarks/corrections.py
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import harness
import matrices
import numpy as np
import scipy.sparse as sp
from parts import best_seconds

import dmincos

Case = tuple[str, str, Callable[[], Any], Callable[[], Any]]  # the matrix, the call, that call, and its easy twin


def gaussian_kernel(n: int, condition: float) -> np.ndarray:
    points = np.random.default_rng(0).random(n)
    kernel = np.exp(-(np.subtract.outer(points, points) ** 2) / 0.08)
    return kernel + kernel.sum(axis=1).max() / condition * np.eye(n)


def smoother(n: int, weight: float) -> sp.csr_array:
    differences = sp.diags_array([1.0, -3, 3, -1], offsets=range(4), shape=(n - 3, n))
    return sp.vstack([sp.eye_array(n), weight * differences], format="csr")


def balanced(groups: int, shift: float) -> sp.csr_array:
    links = np.full((1, groups), 7.0)
    return sp.block_array([[[[groups * 7.0]], links], [links.T, (7 + shift) * sp.eye_array(groups)]], format="csr")


def cases() -> Iterator[Case]:
    calls = {
        "inverse": dmincos.inverse,
        "inverse_diagonal": dmincos.inverse_diagonal,
        "inverse_block, 10": partial(dmincos.inverse_block, index=range(10)),
    }
    for n, power in (300, 6), (300, 12), (2000, 10), (2000, 12):
        hard, easy = gaussian_kernel(n, 10.0**power), gaussian_kernel(n, 10)
        for name, call in calls.items():
            yield f"kernel, n = {n}, condition 1e{power}", name, partial(call, hard), partial(call, easy)
    diagonal = (partial(dmincos.inverse_diagonal, balanced(30_000, shift)) for shift in (3e-8, 1))
    yield "balanced, 30,000 groups", "inverse_diagonal", *diagonal
    y = np.append(np.random.default_rng(0).standard_normal(20_000), np.zeros(19_997))
    yield (
        "smoother, n = 20,000, weight 1e7",
        "lstsq",
        *(partial(dmincos.lstsq, smoother(20_000, w), y) for w in (1e7, 1)),
    )
    if matrices.public("field"):
        ex15 = matrices.load("ex15")
        yield (
            "ex15, against rtol=1e-3",
            "inverse",
            *(partial(dmincos.inverse, ex15, rtol=rtol) for rtol in (1e-6, 1e-3)),
        )


def row(case: Case) -> list[Any]:
    matrix, name, hard, easy = case
    bound, seconds = hard().error_bound, best_seconds(hard)
    return [matrix, name, float(bound), seconds, seconds / best_seconds(easy)]


if __name__ == "__main__":
    harness.print_table(["matrix", "call", "bound", "seconds", "÷ its easy twin"], map(row, cases()))
