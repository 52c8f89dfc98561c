"""Large designs, and other jobs whose cost could run away from a peer's. Each row is a ratio to that peer.

python benchmarks/designs.py [fixed_effects] [crossed] [kept] [predictions] [small]
"""

from __future__ import annotations

import statistics
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import harness
import large_models
import loops
import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits

import dmincos

ROUNDS = 5
Rows = Iterator[list[Any]]


def once(action: Callable[[], Any]) -> float:
    started = time.perf_counter()
    action()
    return time.perf_counter() - started


def compared(ours: Callable[[], Any], peer: Callable[[], Any], seconds_of: Callable[..., float] = once) -> list[float]:
    """Each one's median seconds, and the median of their ratios. They take turns, after a round that is not counted."""
    rounds = [(seconds_of(ours), seconds_of(peer)) for _ in range(ROUNDS + 1)][1:]
    return [*map(statistics.median, zip(*rounds)), statistics.median(own / other for own, other in rounds)]


def fixed_effects() -> Rows:
    workers = 300_000
    design, y = large_models.workers_and_firms(workers, 30_000)
    sets = connected_components(design[:, 3:].T @ design[:, 3:])[1]
    first_firms = 3 + workers + np.unique(sets[workers:], return_index=True)[1]
    dropped = design[:, np.setdiff1d(np.arange(design.shape[1]), first_firms)]

    def with_errors(given: Any, **options: Any) -> np.ndarray:
        fit = dmincos.lstsq(given, y, **options)
        return np.array([fit.x[:3], fit.stderr[:3]])

    searched, by_hand = partial(with_errors, design, constraints="nullspace"), partial(with_errors, dropped)
    np.testing.assert_allclose(searched(), by_hand(), rtol=1e-9)
    yield [f'"nullspace" on {len(first_firms)} sets', "dummies dropped by hand", *compared(searched, by_hand)]
    for name, given, options in ("by hand", dropped, {}), ('"nullspace"', design, {"constraints": "nullspace"}):

        def in_two_calls(given: Any = given, options: Any = options) -> np.ndarray:
            return dmincos.solve(dmincos.factorize(given, gram=True, **options), given.T @ y).x

        fitted = partial(dmincos.lstsq, given, y, **options)
        yield [f"lstsq, {name}", "factorize and a solve", *compared(fitted, in_two_calls)]


def crossed() -> Rows:
    from sksparse.cholmod import cholesky

    def by_cholmod(columns: Any, mode: str, ordering: str, threads: int) -> None:
        with threadpool_limits(threads):
            cholesky(columns, mode=mode, ordering_method=ordering).logdet()

    for many in 25_000, 50_000, 100_000, 200_000:
        matrix = loops.formed(large_models.crossed(many, 200, 3))
        settings = [*loops.CHOLMOD_SETTINGS, ("simplicial", "natural", 1), ("supernodal", "natural", 1)]
        peers = {each: partial(by_cholmod, sp.csc_matrix(matrix), *each) for each in settings}
        for name, allowed in ("its own order", {"amd", "nesdis"}), ("the given order", {"natural"}):
            best = min((peer for each, peer in peers.items() if each[1] in allowed), key=once)
            yield [f"factoring {many} by 200", f"CHOLMOD, {name}", *compared(partial(dmincos.factorize, matrix), best)]


def kept() -> Rows:
    """An intrinsic model with a tiny ridge, whose effects then sum to zero."""
    links, ones = dmincos.gallery.poisson2d(300), np.ones((1, 300**2))
    warnings.simplefilter("ignore", RuntimeWarning)
    for ridge in 1e-2, 1e-8, 1e-10:
        matrix = sp.csr_array(links + sp.diags_array(ridge - links.sum(axis=1)))
        ours, afresh = (
            partial(dmincos.inverse_diagonal, each, constraints=ones) for each in (dmincos.factorize(matrix), matrix)
        )
        yield [f"constraints on a kept factor, ridge {ridge:g}", "factoring afresh", *compared(ours, afresh)]


def predictions() -> Rows:
    def kernel(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        distances = cdist(left, right) * 17
        return (1 + distances) * np.exp(-distances)

    points, new = np.split(np.random.default_rng(0).random((12_200, 2)), [12_000])
    (matrix := kernel(points, points))[np.diag_indices(len(points))] += 1e-4
    factor, rows = dmincos.factorize(matrix), kernel(new, points)
    lower = np.asfortranarray(factor.triangle()[0])

    def by_lapack() -> np.ndarray:
        return np.square(scipy.linalg.solve_triangular(lower, rows.T, lower=True, check_finite=False)).sum(axis=0)

    ours = partial(dmincos.inverse_diagonal, factor, rows)
    np.testing.assert_allclose(ours().diagonal, by_lapack(), rtol=1e-9)
    yield ["200 predictive variances, n = 12,000", "LAPACK's triangular solve", *compared(ours, by_lapack)]


def small() -> Rows:
    matrix = np.cov(np.random.default_rng(0).standard_normal((100, 300)))

    def on_best_threads(action: Callable[[], Any]) -> float:
        return loops.best_seconds([(action, 1), (action, 2)])

    figures = compared(
        lambda: np.asarray(dmincos.inverse(matrix).X), lambda: matrix @ np.linalg.inv(matrix), on_best_threads
    )
    yield ["an inverse at n = 100, as an ndarray", "NumPy's, with one product", *figures]


JOBS = {job.__name__: job for job in (fixed_effects, crossed, kept, predictions, small)}

if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        harness.report(rows=list(JOBS[sys.argv[2]]()))
    else:
        found = (row for job in sys.argv[1:] or JOBS for row in harness.in_child(__file__, job)["rows"])
        harness.print_table(["job", "peer", "seconds", "the peer's", "ratio"], found)
