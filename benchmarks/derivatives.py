"""The value and gradient of a Gaussian log-density under `jax.jit`, and a whole Bayesian fit, against sparsax.

    DMINCOS_DATA=FOLDER python benchmarks/derivatives.py --sparsax VENV/bin/python [--fit] [MATRIX ...]

sparsax needs Python 3.12 or later, and so a venv of its own, with `sparsax`, `numpyro` and `scipy`. It is given only
the upper triangle, reuses its factor's storage, and has the best of its modes and threads. The contenders take turns,
each in a process of its own, and a ratio is the median over the rounds. A design stands for its BᵀB.
"""

from __future__ import annotations

import argparse
import itertools
import os
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import harness
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

jax.config.update("jax_enable_x64", True)

SMALL = ["poisson2d:10", "poisson2d:20", "poisson2d:22", "poisson2d:23"]
SPARSAX_SETTINGS = [("simplicial", 1), ("supernodal", 1), ("supernodal", 2)]  # with the threads of BLAS
FITS = {20: ("dmincos", "sparsax", "dense"), 60: ("dmincos", "sparsax")}  # the side of the grid, and who fits it
WARM_UP = DRAWS = 300


def with_dmincos(matrix: Any, rtol: float) -> Any:
    import dmincos.jax

    return dmincos.jax.analyze(matrix, rtol=rtol)


def with_sparsax(matrix: Any, mode: str) -> Any:
    import sparsax

    sparsax.set_options(supernodal=mode)
    sparsax.set_num_cache_size(2)
    rows, columns = (each.astype(np.int32) for each in sp.triu(matrix, format="coo").coords)
    return SimpleNamespace(
        rows=rows,
        columns=columns,
        logdet=lambda values: sparsax.logdet(rows, columns, values, n=matrix.shape[0]),
        solve=lambda values, b: sparsax.solve(rows, columns, values, b),
    )


def with_dense_jax(matrix: Any, _: Any) -> Any:
    rows, columns = matrix.tocoo().coords

    def factor(values: Any) -> Any:  # XLA shares it between the two functions
        return jnp.linalg.cholesky(jnp.zeros(matrix.shape).at[rows, columns].set(values))

    return SimpleNamespace(
        rows=rows,
        columns=columns,
        logdet=lambda values: 2 * jnp.log(factor(values).diagonal()).sum(),
        solve=lambda values, b: jax.scipy.linalg.cho_solve((factor(values), True), b),
    )


MODELS: dict[str, Callable[[Any, Any], Any]] = {
    "dmincos": lambda matrix, rtol: with_dmincos(matrix, float(rtol)),
    "sparsax": with_sparsax,
    "dense": with_dense_jax,
}


def time_gradient(contender: str, setting: str, path: str) -> harness.Report:
    matrix = sp.load_npz(path)
    model, b = MODELS[contender](matrix, setting), np.random.default_rng(0).standard_normal(matrix.shape[0])
    density = jax.jit(jax.value_and_grad(lambda values: model.logdet(values) - b @ model.solve(values, b)))
    values = matrix[model.rows, model.columns]
    # More points than either contender remembers, so that each call factors.
    points = itertools.cycle([jnp.asarray(values * (1 + k / 64)) for k in range(8)])
    slope = float(density(values)[1] @ values)
    return {"seconds": harness.usual_seconds(lambda: jax.block_until_ready(density(next(points)))), "slope": slope}


def time_fit(contender: str, setting: str, side: str) -> harness.Report:
    """The model of `docs/derivatives.md`: a Markov field that is seen through noise, and is integrated out."""
    import numpyro
    from numpyro.infer import MCMC, NUTS

    line = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(int(side),) * 2)
    grid, rng = sp.csr_array(sp.kronsum(line, line)), np.random.default_rng(0)
    n = grid.shape[0]
    root = np.linalg.cholesky(grid.toarray() + 0.1 * np.eye(n))
    y = np.linalg.solve(root.T, rng.standard_normal(n)) + 0.5 * rng.standard_normal(n)

    started, model = time.perf_counter(), MODELS[contender](grid, setting)
    links, identity = grid[model.rows, model.columns], 1.0 * (model.rows == model.columns)

    def spatial() -> None:
        tau, kappa, noise = jnp.exp(numpyro.sample("theta", numpyro.distributions.Normal(0, 2).expand([3])))
        prior = tau * (links + kappa * identity)
        posterior = prior + noise * identity
        form = noise * y @ y - noise**2 * y @ model.solve(posterior, y)
        numpyro.factor("y", (model.logdet(prior) - model.logdet(posterior) + n * jnp.log(noise) - form) / 2)

    chain = MCMC(NUTS(spatial), num_warmup=WARM_UP, num_samples=DRAWS, progress_bar=False)
    chain.run(jax.random.key(0))
    means = np.asarray(chain.get_samples()["theta"]).mean(axis=0)
    return {"seconds": time.perf_counter() - started, "means": ", ".join(f"{each:.2f}" for each in means)}


def run(job: str, contender: str, given: Any, python: str, rtol: float = 1e-6) -> harness.Report:
    if contender != "sparsax":
        return harness.in_child(__file__, job, contender, rtol, given)
    reports = []
    for mode, threads in SPARSAX_SETTINGS:
        os.environ["OPENBLAS_NUM_THREADS"] = str(threads)
        reports.append(harness.in_child(__file__, job, contender, mode, given, python=python))
    del os.environ["OPENBLAS_NUM_THREADS"]
    return min(reports, key=lambda report: report["seconds"])


def gradient_row(name: str, rounds: int, python: str) -> list[Any]:
    import loops
    import matrices

    figures, matrix = [], loops.formed(matrices.load(name))
    with tempfile.TemporaryDirectory() as folder:
        sp.save_npz(path := Path(folder, "A.npz"), matrix, compressed=False)
        for _ in range(rounds):
            rtol = matrices.RTOL.get(name, 1e-6)
            ours, theirs = (run("gradient", each, path, python, rtol) for each in ("dmincos", "sparsax"))
            assert abs(ours["slope"] / theirs["slope"] - 1) < 100 * rtol, (ours, theirs)
            figures.append([1e3 * ours["seconds"], 1e3 * theirs["seconds"], theirs["seconds"] / ours["seconds"]])
    return [name, matrix.shape[0], *np.median(figures, axis=0).tolist()]


def main() -> None:
    import matrices

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("matrices", nargs="*", default=SMALL + matrices.public("field"))
    parser.add_argument("--sparsax", required=True, help="the Python of a venv that has sparsax")
    parser.add_argument("--fit", action="store_true", help="time the whole fit instead")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()

    def fits() -> Any:
        for side, contenders in FITS.items():
            for contender in contenders:
                report = run("fit", contender, side, arguments.sparsax)
                yield side**2, contender, report["seconds"], report["means"]

    def gradients() -> Any:
        ratios = []
        for name in arguments.matrices:
            yield (row := gradient_row(name, arguments.rounds, arguments.sparsax))
            ratios += [row[-1]] * (name not in SMALL)
        if ratios:
            yield ["geometric mean, without the grids", "", "", "", float(np.exp(np.log(ratios).mean()))]

    if arguments.fit:
        harness.print_table(["n", "with", "seconds", "posterior means"], fits())
    else:
        harness.print_table(["matrix", "n", "dmincos, ms", "sparsax, ms", "sparsax ÷ dmincos"], gradients())


if __name__ == "__main__":
    JOBS = {"gradient": time_gradient, "fit": time_fit}
    harness.report(**JOBS[sys.argv[2]](*sys.argv[3:])) if sys.argv[1:2] == ["--child"] else main()
