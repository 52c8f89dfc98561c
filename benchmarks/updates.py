"""An update of rank 10, with its log-determinant and one solve, against refactoring with `like=` and the same solve.

    python benchmarks/updates.py [MATRIX ...]

A sparse U links neighbours, so that the sum keeps A's pattern. A dense U would fill a sparse A in, and is then set
against refactoring on that pattern too. The sum is formed before the clock starts. Ratios are medians over the rounds.
"""

from __future__ import annotations

import sys
from typing import Any

import harness
import matrices
import numpy as np
import scipy.sparse as sp

import dmincos

RANK, ROUNDS = 10, 5


def rows(name: str) -> Any:
    matrix, rng = matrices.load(name), np.random.default_rng(0)
    n = matrix.shape[0]
    first, b = dmincos.factorize(matrix), rng.standard_normal(n)
    first = dmincos.factorize(matrix, like=first)  # with the ordering that a loop gets
    pairs = sp.triu(matrix[: n - 1] if sp.issparse(matrix) else sp.eye_array(n, k=1), 1, format="coo")
    chosen, lanes = rng.choice(pairs.nnz, RANK, replace=False), np.tile(np.arange(RANK), 2)
    ends = np.append(pairs.row[chosen], pairs.col[chosen])
    links = sp.csc_array((rng.standard_normal(2 * RANK), (ends, lanes)), (n, RANK))

    def used(f: Any) -> Any:
        return f.logdet, dmincos.solve(f, b).x

    for kind, U in ("sparse", links), ("dense", rng.standard_normal((n, RANK))):
        summed = matrix + (links @ links.T if sp.issparse(matrix) else U @ U.T)
        x = used(first.update(U))[1]
        assert np.linalg.norm(matrix @ x + U @ (U.T @ x) - b) < 1e-6 * np.linalg.norm(b)
        jobs = lambda U=U: used(first.update(U)), lambda summed=summed: used(dmincos.factorize(summed, like=first))
        times = 1e3 * np.array([[harness.usual_seconds(job) for job in jobs] for _ in range(ROUNDS)])
        yield name, kind, *np.median(times, axis=0).tolist(), float(np.median(times[:, 1] / times[:, 0]))


if __name__ == "__main__":
    names = sys.argv[1:] or ["matern:5000", "poisson3d:50"]
    header = ["matrix", "U", "update, ms", "refactoring, ms", "refactoring ÷ update"]
    harness.print_table(header, (row for name in names for row in rows(name)))
