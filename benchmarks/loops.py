"""Work inside a fitting loop, where every contender reuses its analysis.

    DMINCOS_DATA=FOLDER python benchmarks/loops.py --pardiso VENV/bin/python [MATRIX ...]

The contenders take turns, each in a process of its own, and a ratio is the median over the rounds. CHOLMOD has the
best of its modes, orderings and threads, and so has PARDISO, which needs a venv of its own with `pypardiso`. A design
stands for its BᵀB, which all are given ready formed.
"""

from __future__ import annotations

import argparse
import itertools
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import harness
import matrices
import numpy as np
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

import dmincos

CHOLMOD_SETTINGS = [  # with the threads
    *itertools.product(["supernodal"], ["amd", "nesdis"], [1, 2]),
    *itertools.product(["simplicial"], ["amd", "nesdis"], [1]),
]
TRIAL_SECONDS = 0.03  # for the trial of a peer's settings


def side(matrix: Any) -> np.ndarray:
    return np.random.default_rng(0).standard_normal(matrix.shape[0])


def formed(given: Any) -> sp.csr_array:
    """A, or BᵀB, with the sorted 32-bit indices that every contender takes."""
    matrix = matrices.squared(given).sorted_indices()
    return sp.csr_array((matrix.data, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)), matrix.shape)


def run_dmincos(name: str, path: str) -> harness.Report:
    return time_dmincos(name, sp.load_npz(path))


def time_dmincos(name: str, matrix: Any) -> harness.Report:
    first, v = dmincos.factorize(matrix), side(matrix)
    return {
        "refactoring": harness.usual_seconds(lambda: dmincos.factorize(matrix, like=first).logdet),
        "solve": harness.usual_seconds(lambda: dmincos.solve(first, v, rtol=matrices.RTOL.get(name))),
    }


def best_seconds(settings: list[tuple[Callable[[], Any], int]]) -> float:
    """Of the action and the threads that a short trial finds quickest."""

    def seconds(setting: tuple[Callable[[], Any], int], budget: float = TRIAL_SECONDS) -> float:
        with threadpool_limits(setting[1]):
            return harness.usual_seconds(setting[0], budget)

    return seconds(min(settings, key=seconds), 0.4)


def run_cholmod(name: str, path: str) -> harness.Report:
    from sksparse.cholmod import cholesky

    columns, v = sp.csc_matrix(matrix := sp.load_npz(path)), side(matrix)

    def refactor(factor: Any) -> float:
        factor.cholesky_inplace(columns)
        return factor.logdet()

    def solve(factor: Any) -> float:
        residual = v - matrix @ factor(v)
        return np.einsum("i,i", residual, residual)

    factors = [(cholesky(columns, mode=mode, ordering_method=order), k) for mode, order, k in CHOLMOD_SETTINGS]
    jobs = {"refactoring": refactor, "solve": solve}
    return {
        job: best_seconds([(partial(run, each), threads) for each, threads in factors]) for job, run in jobs.items()
    }


CONTENDERS = {"dmincos": run_dmincos, "CHOLMOD": run_cholmod}


def row(name: str, rounds: int, pardiso: str | None) -> list[Any]:
    figures = []
    with tempfile.TemporaryDirectory() as folder:
        sp.save_npz(path := Path(folder, "A.npz"), formed(matrices.load(name)), compressed=False)
        for _ in range(rounds):
            theirs = (
                harness.in_child(str(Path(__file__).with_name("pardiso.py")), path, python=pardiso) if pardiso else {}
            )
            ours, cholmod = (harness.in_child(__file__, each, name, path) for each in CONTENDERS)
            refactoring, solve = ours["refactoring"], ours["solve"]
            against = cholmod["refactoring"] / refactoring, refactoring / theirs.get("refactoring", np.nan)
            figures.append([1e3 * refactoring, *against, 1e3 * solve, solve / cholmod["solve"]])
    return [name, *np.median(figures, axis=0).tolist()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("matrices", nargs="*", default=matrices.public("field"))
    parser.add_argument("--pardiso", help="the Python of a venv that has pypardiso")
    parser.add_argument("--rounds", type=int, default=3)
    arguments, rows = parser.parse_args(), list[list[Any]]()

    def lines() -> Any:
        for name in arguments.matrices:
            rows.append(row(name, arguments.rounds, arguments.pardiso))
            yield rows[-1]
        yield ["geometric mean", *np.exp(np.log([each[1:] for each in rows]).mean(axis=0)).tolist()]

    header = "matrix;refactoring, ms;CHOLMOD ÷ dmincos;dmincos ÷ PARDISO;one solve, ms;dmincos ÷ CHOLMOD"
    harness.print_table(header.split(";"), lines())


if __name__ == "__main__":
    harness.report(**CONTENDERS[sys.argv[2]](*sys.argv[3:])) if sys.argv[1:2] == ["--child"] else main()
