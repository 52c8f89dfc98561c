"""The inverse's diagonal against the Fortran SelInv and CHOLMOD's factoring, and solves against CHOLMOD's.

DMINCOS_DATA=FOLDER python benchmarks/parts.py [MATRIX ...]

`selinv` and `scikit-sparse` come from PyPI, and need gfortran, OpenBLAS, METIS and SuiteSparse. For a design,
dmincos and selinv both start from B. Every time includes the ordering, but for the solves, which have their
factorisation in hand.
"""

from __future__ import annotations

import itertools
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import harness
import matrices
import numpy as np
import scipy.sparse as sp

import dmincos

GRIDS = "poisson2d:316", "poisson2d:1000", "poisson3d:40"


def best_seconds(action: Callable[[], Any]) -> float:
    times = list[float]()
    while len(times) < 2 or (len(times) < 50 and sum(times) < 1):
        started = time.perf_counter()
        action()
        times.append(time.perf_counter() - started)
    return min(times)


def closed_form(k: int) -> np.ndarray:
    angles = np.arange(1, k + 1) * np.pi / (k + 1)
    values, squares = 4 * np.sin(angles / 2) ** 2, 2 / (k + 1) * np.sin(np.outer(np.arange(1, k + 1), angles)) ** 2
    return (squares @ (1 / np.add.outer(values, values)) @ squares.T).ravel()


def run_dmincos(name: str) -> harness.Report:
    matrix = matrices.load(name)
    call = partial(dmincos.inverse_diagonal, matrix, gram=name.endswith("_B"), rtol=matrices.RTOL.get(name))
    result = call()
    figures = {"bound": result.error_bound, "peak": harness.peak_bytes(), "seconds": best_seconds(call)}
    if name.startswith("poisson2d"):
        figures["error"] = abs(result.diagonal / closed_form(int(name.split(":")[1])) - 1).max()
    factor, block = dmincos.factorize(matrix, gram=name.endswith("_B")), sides(matrix)
    solving = best_seconds(lambda: dmincos.solve(factor, block, rtol=matrices.RTOL.get(name)))
    return figures | {"solve": solving, "numbers": factor._nonzeros}


def sides(matrix: Any) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((matrix.shape[1], 32))


def run_selinv(name: str) -> harness.Report:
    from selinv import selinv

    matrix = matrices.load(name)
    return {"seconds": best_seconds(lambda: selinv(matrices.squared(matrix).T))}


def run_cholmod(name: str) -> harness.Report:
    from sksparse.cholmod import cholesky

    matrix = sp.csc_matrix(matrices.squared(matrices.load(name)))
    block = np.asfortranarray(sides(matrix))
    modes = ("supernodal",) if name in GRIDS else ("simplicial", "supernodal")
    factoring = min(best_seconds(partial(cholesky, matrix, mode=mode, ordering_method="nesdis")) for mode in modes)
    factors = (cholesky(matrix, mode=m, ordering_method=o) for m, o in itertools.product(modes, ("amd", "nesdis")))
    return {"seconds": factoring, "solve": min(best_seconds(partial(factor, block)) for factor in factors)}


CONTENDERS = {"dmincos": run_dmincos, "selinv": run_selinv, "CHOLMOD": run_cholmod}


def main(names: list[str]) -> None:
    gains, ours_by_name = [], {}

    def row(name: str) -> list[Any]:
        ours, selinv, cholmod = (harness.in_child(__file__, each, name, limit=300) for each in CONTENDERS)
        ours_by_name[name], gain = ours, selinv.get("seconds", np.nan) / ours["seconds"]
        gains.extend([gain] * (name not in GRIDS and "seconds" in selinv))
        against = ours["seconds"] / cholmod.get("seconds", np.nan), cholmod.get("solve", np.nan) / ours["solve"]
        return [name, ours["seconds"], ours["bound"], selinv.get("failure") or gain, *against]

    header = "matrix,seconds,bound,selinv ÷ dmincos,dmincos ÷ CHOLMOD's factoring,32 solves: CHOLMOD ÷ dmincos"
    harness.print_table(header.split(","), map(row, names))
    print(f"Against selinv, without the grids: {np.exp(np.log(gains).mean()):.2f} in the geometric mean\n")
    grids = [(name, run) for name, run in ours_by_name.items() if "error" in run]
    rows = [[name, run["numbers"], run["seconds"], run["peak"] / 1e9, run["error"]] for name, run in grids]
    harness.print_table(
        ["matrix", "numbers in the factor", "seconds", "peak GB", "error against the closed form"], rows
    )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        harness.report(**CONTENDERS[sys.argv[2]](sys.argv[3]))
    else:
        main(sys.argv[1:] or [*matrices.public("field"), *GRIDS])
