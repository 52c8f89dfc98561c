"""Whole jobs: a spatial model's fit against CHOLMOD, one right-hand side against SciPy, and leverages.

DMINCOS_DATA=FOLDER python benchmarks/fitting.py [fit] [memory] [steps] [leverages]

The fit is that of docs/applications.md, on a larger grid. CHOLMOD has no selected inversion in scikit-sparse, so its
loop leaves the gradient to the optimiser's finite differences. Contenders take turns, and figures are medians.
"""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import harness
import loops
import matrices
import numpy as np
import psutil
import scipy.sparse as sp
from scipy.optimize import minimize
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import cg
from threadpoolctl import threadpool_limits

import dmincos

Rows = Iterator[list[Any]]


def in_turns(actions: list[Callable[[], Any]], rounds: int) -> np.ndarray:
    """Each round's seconds, after one round that is not counted."""

    def seconds(action: Callable[[], Any]) -> float:
        time.sleep(0.15)  # for the last one's threads to stop spinning
        started = time.perf_counter()
        action()
        return time.perf_counter() - started

    return np.array([list(map(seconds, actions)) for _ in range(rounds + 1)])[1:]


class Model:
    def __init__(self, k: int) -> None:
        self.n, self.laplacian, rng = k * k, dmincos.gallery.poisson2d(k), np.random.default_rng(0)
        self.is_observed = rng.random(self.n) < 0.1
        self.seen, self.identity = sp.diags_array(self.is_observed * 1.0, format="csr"), sp.eye_array(self.n)
        field = dmincos.sample(self.matrices(np.log([1, 0.05, 25]))[1], None, seed=2).x
        self.y = self.is_observed * (field + 0.2 * rng.standard_normal(self.n))

    def matrices(self, logs: np.ndarray) -> tuple[sp.csr_array, ...]:
        tau, kappa, nu = np.exp(logs)
        root = sp.csr_array(self.laplacian + kappa * self.identity)
        return root, (prior := tau * (root @ root)), (prior + nu * self.seen).sorted_indices()

    def value(self, logs: np.ndarray, of_root: float, of_posterior: float, x: np.ndarray) -> float:
        constants = self.n * logs[0] + self.is_observed.sum() * logs[2]
        return of_posterior - 2 * of_root - constants + np.exp(logs[2]) * (self.y * (self.y - x)).sum()

    def by_dmincos(self, has_gradient: bool) -> Any:
        first_root, first = map(dmincos.factorize, self.matrices(np.zeros(3))[::2])

        def deviance(logs: np.ndarray) -> Any:
            (tau, kappa, nu), (R, Q, P) = np.exp(logs), self.matrices(logs)
            root, posterior = dmincos.factorize(R, like=first_root), dmincos.factorize(P, like=first)
            value = self.value(logs, root.logdet, posterior.logdet, x := dmincos.solve(posterior, nu * self.y).x)
            if not has_gradient:
                return value
            Z, trace = dmincos.inverse_entries(posterior).X, dmincos.inverse_diagonal(root).diagonal.sum()
            by_tau, by_root = ((Z * each).sum() + (x * (each @ x)).sum() for each in (Q, R))
            by_nu = nu * ((Z.diagonal() + (self.y - x) ** 2) * self.is_observed).sum() - self.is_observed.sum()
            return value, np.array([by_tau - self.n, 2 * kappa * (tau * by_root - trace), by_nu])

        return minimize(deviance, np.zeros(3), jac=has_gradient or None, method="L-BFGS-B", bounds=[(-7, 7)] * 3)

    def by_cholmod(self, mode: str, ordering: str, threads: int) -> Any:
        from sksparse.cholmod import analyze

        def columns(logs: np.ndarray) -> list[sp.csc_matrix]:
            return [sp.csc_matrix(each.T) for each in self.matrices(logs)[::2]]

        root, posterior = (analyze(each, mode=mode, ordering_method=ordering) for each in columns(np.zeros(3)))

        def deviance(logs: np.ndarray) -> float:
            for factor, matrix in zip((root, posterior), columns(logs)):
                factor.cholesky_inplace(matrix)
            return self.value(logs, root.logdet(), posterior.logdet(), posterior(np.exp(logs[2]) * self.y))

        with threadpool_limits(threads):
            return minimize(deviance, np.zeros(3), method="L-BFGS-B", bounds=[(-7, 7)] * 3)


def fit() -> Rows:
    model, found = Model(100), {}
    loops_by_name = {
        "dmincos, with the gradient": partial(model.by_dmincos, True),
        "dmincos, by finite differences": partial(model.by_dmincos, False),
        **{f"CHOLMOD, {mode}, {ordering}, {threads}": partial(model.by_cholmod, mode, ordering, threads)
           for mode, ordering, threads in loops.CHOLMOD_SETTINGS},
    }  # fmt: skip
    actions = [lambda name=name: found.update({name: loops_by_name[name]()}) for name in loops_by_name]
    seconds = np.median(in_turns(actions, 1), axis=0)
    for k in 0, 1, 2 + int(seconds[2:].argmin()):
        best = found[name := list(loops_by_name)[k]]
        yield [name, seconds[k], best.nfev, f"{best.fun:.4f}", seconds[2:].min() / seconds[k]]


def memory() -> Rows:
    for name in "USCounties", "bcsstk17":
        factor, sizes = dmincos.factorize(matrix := matrices.load(name)), []
        for step in range(1, 1001):
            factor = dmincos.factorize(matrix * step, like=factor)
            sizes += [psutil.Process().memory_info().rss / 1e6] if step in (10, 100, 1000) else []
        yield [name, *sizes]


def steps() -> Rows:
    shuffled = matrices.shuffled_diffusion(80).sorted_indices()
    order = reverse_cuthill_mckee(shuffled, True)
    cases = {
        "diffusion 80³": shuffled[order][:, order].sorted_indices(),
        "the same, shuffled": shuffled,
        "Poisson3D 80³": dmincos.gallery.poisson3d(80),
    }
    flips = sp.diags_array(np.random.default_rng(1).choice([-1.0, 1], 80**3))
    cases["the same, with mixed signs"] = sp.csr_array(flips @ cases["Poisson3D 80³"] @ flips).sorted_indices()

    def by_scipy(matrix: Any, v: np.ndarray, threads: int) -> None:
        with threadpool_limits(threads):
            assert not cg(matrix, v, rtol=1e-6, M=sp.diags_array(1 / matrix.diagonal()))[1]

    for name, matrix in cases.items():
        v = loops.side(matrix)
        times = in_turns([partial(dmincos.solve, matrix, v), *(partial(by_scipy, matrix, v, k) for k in (1, 2))], 5)
        theirs = times[:, 1 + np.median(times[:, 1:], axis=0).argmin()]
        yield [name, np.median(times[:, 0]), np.median(theirs), np.median(times[:, 0] / theirs)]


def leverages() -> Rows:
    for name in (name for name in matrices.public("field") if name.endswith("_B")):
        design, options, row = matrices.load(name), {"gram": True, "rtol": matrices.RTOL.get(name)}, [name]
        for given in design, dmincos.factorize(design, gram=True):
            calls = partial(dmincos.inverse_diagonal, given, design), partial(dmincos.inverse_entries, given)
            times = in_turns([partial(call, **options) for call in calls], 9)
            row += [np.median(times[:, 0]), np.median(times[:, 0] / times[:, 1])]
        yield row


HEADERS = {
    fit: "loop;seconds;evaluations;deviance;CHOLMOD ÷ this",
    memory: "matrix;MB after 10 refactorings;after 100;after 1,000",
    steps: "matrix;dmincos;SciPy's cg;ratio",
    leverages: "design;seconds;÷ inverse_entries;seconds, with a factorisation;÷ inverse_entries",
}

if __name__ == "__main__":
    for job, header in HEADERS.items():
        if job.__name__ in sys.argv[1:] or not sys.argv[1:]:
            harness.print_table(header.split(";"), job())
