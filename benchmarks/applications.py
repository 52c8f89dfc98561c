"""Preconditioners against Jacobi, IC(0) and PyAMG, and their growth with n.

    python benchmarks/applications.py FOLDER    # FOLDER holds spd/ and lsq/

CG runs to a relative residual of 1e-8 on a random right-hand side.
"""

from __future__ import annotations

import sys
import time
from pathlib import Path
from typing import Any

import harness
import matrices
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import cg
from threadpoolctl import threadpool_limits

import dmincos


def incomplete_cholesky(matrix: Any) -> Any:
    import ilupp

    return ilupp.IChol0Preconditioner(sp.csr_matrix(matrix))


def multigrid(matrix: Any) -> Any:
    import pyamg

    return pyamg.smoothed_aggregation_solver(matrix).aspreconditioner()


BUILDERS = {
    "none": lambda matrix: None,
    "Jacobi": lambda matrix: sp.diags_array(1 / matrix.diagonal()),
    "IC(0)": incomplete_cholesky,
    "PyAMG": multigrid,
    "preconditioner": lambda matrix: dmincos.preconditioner(matrix),
    "sparse_inverse": lambda matrix: dmincos.sparse_inverse(matrix).X,
}


def spd(name: str) -> sp.csr_array:
    matrix = matrices.load(name)
    matrix = sp.csr_array(matrix.T @ matrix if matrix.shape[0] > matrix.shape[1] else matrix)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)  # for the peers
    return matrix


def solve(contender: str, matrix: Any) -> harness.Report:
    started = time.perf_counter()
    M, steps = BUILDERS[contender](matrix), [0]
    built, peak = time.perf_counter(), harness.peak_bytes()

    def count(x: np.ndarray) -> None:
        steps[0] += 1
        if not np.isfinite(x[0]):
            raise FloatingPointError

    b = np.random.default_rng(0).standard_normal(matrix.shape[0])
    try:
        with threadpool_limits(1):
            failed = cg(matrix, b, M=M, rtol=1e-8, maxiter=20_000, callback=count)[1]
    except FloatingPointError:
        return {"failure": "breaks down"}
    figures = {"seconds": built - started, "steps": steps[0], "solve": time.perf_counter() - built, "peak": peak}
    return {"failure": "no convergence"} if failed else figures


def child(contender: str, name: str) -> None:
    solve(contender, spd("wathen:27"))
    matrix = spd(name)
    harness.warm_pages(4000 * matrix.shape[0])
    harness.report(**solve(contender, matrix))


def cell(run: harness.Report) -> str:
    return run.get("failure") or f"{run['steps']:.0f} ({1e3 * run['seconds']:.0f} + {1e3 * run['solve']:.0f})"


def main(folder: str) -> None:
    files = [f"spd/{name}.mtx" for name in ("nos1", "nos3", "nos5", "nos6", "1138_bus", "bcsstk14")] + [
        "lsq/well1850.mtx.gz"
    ]
    names = ["poisson2d:50", "wathen:20", *(str(Path(folder, file)) for file in files), "poisson3d:46", "poisson3d:100"]
    harness.in_child(__file__, "preconditioner", "poisson3d:60")  # compiles the kernels that only large n uses
    runs = {name: {contender: harness.in_child(__file__, contender, name) for contender in BUILDERS} for name in names}
    rows = [[Path(name).name.split(".")[0], *map(cell, found.values())] for name, found in runs.items()]
    harness.print_table(["CG steps (set-up ms + solve ms)", *BUILDERS], rows)

    rows = []
    for contender in ("preconditioner", "sparse_inverse"):
        small, large = (runs[name][contender] for name in names[-2:])
        growth = large["seconds"] / small["seconds"], large["peak"] / small["peak"]
        rows.append([contender, small["seconds"], large["seconds"], growth[0], large["peak"] / 1e9, growth[1]])
    harness.print_table(["set-up", "n = 97,336, s", "n = 10⁶, s", "growth", "peak GB", "growth"], rows)


if __name__ == "__main__":
    child(*sys.argv[2:]) if sys.argv[1:2] == ["--child"] else main(*sys.argv[1:])
