"""Singular models against their definite twins, and draws against CHOLMOD's triangular solves.

DMINCOS_DATA=FOLDER python benchmarks/models.py [singular] [draws] [resistances]

`scikit-sparse` comes from PyPI, and needs SuiteSparse. Both sides of a draw have their factorisation in hand.
"""

from __future__ import annotations

import itertools
import statistics
import sys
from functools import partial
from typing import Any

import harness
import matrices
import numpy as np
import scipy.sparse as sp
from parts import best_seconds
from scipy.sparse.csgraph import connected_components

import dmincos

DRAWS = 1000


def laplacian(links: Any) -> sp.csr_array:
    links = sp.csr_array(links + links.T)
    return sp.csr_array(sp.diags_array(links.sum(axis=1)) - links)


def grid(k: int = 1000) -> tuple[sp.csr_array, np.ndarray]:
    """An intrinsic autoregression, with its variances in closed form."""
    line, angles = laplacian(sp.eye_array(k, k=1)), np.arange(k) * np.pi / k
    squares = np.cos(np.outer(np.arange(k) + 0.5, angles)) ** 2
    values = np.add.outer(*[4 * np.sin(angles / 2) ** 2] * 2)
    values[0, 0], squares = np.inf, squares / squares.sum(axis=0)
    return sp.csr_array(sp.kronsum(line, line)), (squares @ (1 / values) @ squares.T).ravel()


def archipelago(n: int = 100_000, count: int = 5000) -> tuple[sp.csr_array, None]:
    """Random trees with as many links again, shuffled. One has a tenth of the nodes, and some have one."""
    rng = np.random.default_rng(0)
    firsts = np.r_[0, n // 10, np.sort(rng.choice(np.arange(n // 10 + 1, n), count - 2, replace=False))]
    nodes = np.tile(np.setdiff1d(np.arange(n), firsts), 2)
    others = rng.integers(np.maximum(firsts[firsts.searchsorted(nodes) - 1], nodes - 30), nodes)
    order = rng.permutation(n)
    return laplacian(sp.csr_array((rng.uniform(0.5, 2, len(nodes)), (order[nodes], order[others])), (n, n))), None


def run_variances(kind: str, name: str) -> harness.Report:
    matrix, exact = {"grid": grid, "archipelago": archipelago}[name]()
    n, constraints = matrix.shape[0], "nullspace" if kind == "nullspace" else None
    if kind == "definite":
        matrix = matrix + sp.eye_array(n)
    elif kind == "given":
        constraints = sp.csr_array((np.ones(n), (connected_components(matrix)[1], np.arange(n))))
    call = partial(dmincos.inverse_diagonal, matrix, constraints=constraints)
    result = call()
    figures = {"bound": result.error_bound, "peak": harness.peak_bytes(), "factored": str(result.factored)}
    if exact is not None and kind != "definite":
        assert abs(result.diagonal / exact - 1).max() <= result.error_bound
    harness.warm_pages(2 * figures["peak"])
    return figures | {"seconds": best_seconds(call)}


def singular() -> None:
    def rows() -> Any:
        for name in "grid", "archipelago":
            runs = harness.interleaved(__file__, ["definite", "nullspace", "given"], name, repeats=5, limit=600)
            for kind, run in runs.items():
                ratios = (run[figure] / runs["definite"][figure] for figure in ("seconds", "peak"))
                yield [name, kind, run["seconds"], run["peak"] / 1e9, run["bound"], *ratios]

    harness.print_table(["matrix", "constraints", "seconds", "peak GB", "bound", "time ratio", "memory ratio"], rows())


def run_draws(name: str) -> harness.Report:
    f = dmincos.factorize(matrices.load(name), gram=name.endswith("_B"))
    harness.warm_pages(32 * DRAWS * f.shape[0])
    call = partial(dmincos.sample, f, DRAWS, seed=0, rtol=matrices.RTOL.get(name))
    return {"seconds": min(best_seconds(call) for _ in range(4))}  # CHOLMOD has eight such tries, over its settings


def run_cholmod(name: str) -> harness.Report:
    """At the best of its modes, orderings and block widths."""
    from sksparse.cholmod import cholesky

    matrix, rng = sp.csc_matrix(matrices.squared(matrices.load(name))), np.random.Generator(np.random.SFC64(0))
    normals = partial(rng.standard_normal, (DRAWS, matrix.shape[0]))
    z, x = normals().T, np.empty((matrix.shape[0], DRAWS), order="F")

    def solve(factor: Any, width: int) -> None:
        for first in range(0, DRAWS, width):
            span = slice(first, first + width)
            x[:, span] = factor.apply_Pt(factor.solve_Lt(z[:, span], use_LDLt_decomposition=False))

    settings = itertools.product(("simplicial", "supernodal"), ("amd", "nesdis"))
    factors = [cholesky(matrix, mode=mode, ordering_method=ordering) for mode, ordering in settings]
    harness.warm_pages(4 * z.nbytes)
    solving = min(best_seconds(partial(solve, factor, width)) for factor in factors for width in (40, DRAWS))
    return {"seconds": solving, "normals": best_seconds(normals)}


def draws() -> None:
    ratios = []

    def row(name: str) -> list[Any]:
        ours, theirs = (harness.in_child(__file__, each, name) for each in ("draws", "CHOLMOD"))
        ratios.append([ours["seconds"] / (theirs["seconds"] + extra) for extra in (0, theirs["normals"])])
        return [name, ours["seconds"], theirs["seconds"], *ratios[-1]]

    header = "matrix", "seconds", "CHOLMOD's solves", "ratio", "ratio, with its normal numbers"
    harness.print_table(header, map(row, matrices.public("field")))
    print("Geometric means: {:.2f} and {:.2f}\n".format(*map(statistics.geometric_mean, zip(*ratios))))


def resistances() -> None:
    """By Foster's theorem they sum to the nodes less the components, on the graph of any matrix's pattern."""

    def row(name: str) -> list[Any]:
        links = sp.triu(matrices.squared(matrices.load(name)) != 0, 1, format="coo").astype(float)
        result = dmincos.inverse_entries(laplacian(links), constraints="nullspace")
        variances, count = result.X.diagonal(), connected_components(links, directed=False)[0]
        total = (variances[links.row] + variances[links.col] - 2 * result.X[links.row, links.col]).sum()
        return [name, links.nnz, count, result.seconds, result.error_bound, abs(total - (len(variances) - count))]

    header = "graph", "edges", "components", "seconds", "bound", "error of the sum"
    harness.print_table(header, map(row, matrices.public("field")))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        contender, name = sys.argv[2:]
        harness.report(
            **{"draws": run_draws, "CHOLMOD": run_cholmod}.get(contender, partial(run_variances, contender))(name)
        )
    else:
        for job in (singular, draws, resistances):
            if job.__name__ in sys.argv[1:] or not sys.argv[1:]:
                job()
