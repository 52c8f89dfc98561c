"""A cost model for each solver, fitted to runs on one and two workers, and projected to a thousand cores.

python benchmarks/cost_model.py
"""

from __future__ import annotations

from collections import defaultdict
from functools import partial

import dask.array as da
import harness
import matrices
import numpy as np
from scaling import workers
from scipy.optimize import nnls

import dmincos
from dmincos import gallery
from dmincos.operators.local import SparseOperator
from dmincos.solvers.cholesky.costs import factor_seconds
from dmincos.solvers.work import Work

CORES = 1000
FORMULAS = {
    "sparse factor": ("operations of factoring", "n · nonzeros of the factor / cores"),
    "steps": ("n", "steps · nonzeros · n / cores"),
    "dense tiles": ("n²", "n³ / cores"),
}


def factor_terms(k: int, cores: int) -> list[float]:
    analysis = (
        SparseOperator(gallery.poisson3d(k))
        .analysis()
        .reordered(partial(factor_seconds, Work(k**3, gain=1, threads=2)))
    )
    return [analysis.flops, k**3 * analysis.nonzeros / cores]


def step_terms(k: int, steps: int, cores: int) -> list[float]:
    return [k**3, steps * (7 * k**3 - 6 * k**2) * k**3 / cores]


def measured() -> dict[str, list[list[float]]]:
    """For each solver, rows of its terms and then the seconds."""
    rows = defaultdict(list)
    for cores in (1, 2):
        with workers(cores):
            for factor in True, False:
                dmincos.inverse(gallery.poisson3d(18), factor=factor)
            for k in (22, 25, 29):
                harness.warm_pages(10 * k**6)
                seconds = dmincos.inverse(gallery.poisson3d(k), factor=True).seconds
                rows["sparse factor"].append([*factor_terms(k, cores), seconds])
                harness.warm_pages(10 * k**6)
                result = dmincos.inverse(gallery.poisson3d(k), factor=False)
                rows["steps"].append([*step_terms(k, result.iterations, cores), result.seconds])
                del result
            for n in (3000, 4500, 6000):
                kernel = da.fromfunction(partial(matrices.matern_block, n=n), shape=(n, n), chunks=750, dtype=float)
                rows["dense tiles"].append([n**2, n**3 / cores, dmincos.inverse(kernel).seconds])
    return rows


def main() -> None:
    rates = {}
    for solver, rows in measured().items():
        terms, seconds = np.array(rows)[:, :-1], np.array(rows)[:, -1]
        scaled = terms / seconds[:, None]
        rates[solver] = nnls(scaled / scaled.max(axis=0), np.ones(len(rows)))[0] / scaled.max(axis=0)
        formula = " + ".join(f"{rate:.2g} · {name}" for rate, name in zip(rates[solver], FORMULAS[solver]))
        print(f"| {solver} | {formula} | {abs(scaled @ rates[solver] - 1).max():.0%} |", flush=True)
    steps = round(dmincos.inverse(gallery.poisson3d(25), factor=False).iterations * 100 / 25)  # they grow as the side
    # The first terms' rates soak up the fixed costs of small runs, so only the second terms are projected.
    projected = {
        "sparse factor": factor_terms(100, CORES),
        "steps": step_terms(100, steps, CORES),
        "dense tiles": [200_000**2, 200_000**3 / CORES],
    }
    rows = [[solver, *map(float, terms), rates[solver][1] * terms[1]] for solver, terms in projected.items()]
    harness.print_table([f"projected to {CORES} cores", "first term", "second", "seconds for the second"], rows)


if __name__ == "__main__":
    main()
