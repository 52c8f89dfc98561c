"""MKL PARDISO's time to refactor a matrix, for `loops.py`. It runs in a venv of its own, with only `pypardiso`.

python benchmarks/pardiso.py MATRIX.npz
"""

from __future__ import annotations

import itertools
import sys

import harness
import numpy as np
import scipy.sparse as sp
from pypardiso import PyPardisoSolver

DEFINITE, ANALYSE, FACTOR = 2, 11, 22
ORDERINGS = {"minimum degree": 0, "nested dissection": 2}


def seconds(upper: sp.csr_matrix, ordering: int, threads: int, is_two_level: bool) -> float:
    """Of the numeric phase alone. The indices are prepared once, and no log-determinant is asked for."""
    solver = PyPardisoSolver(mtype=DEFINITE)
    solver.libmkl.MKL_Set_Num_Threads(threads)
    for number, value in {1: 1, 2: ordering, 24: int(is_two_level), 35: 1}.items():  # 35: indices count from 0
        solver.set_iparm(number, value)
    zero, one, n, kind, error = (np.array([each], np.int32) for each in (0, 1, upper.shape[0], DEFINITE, 0))
    side, indices = np.zeros(upper.shape[0]), [each.astype(np.int32) for each in (upper.indptr, upper.indices)]

    def run(phase: int) -> None:
        arrays = solver.pt, one, one, kind, np.array([phase], np.int32), n, upper.data, *indices
        arrays += zero, one, solver.iparm, zero, side, side, error
        solver.libmkl.pardiso(*(each.ctypes for each in arrays))
        assert not error[0], error

    solver.libmkl.pardiso.argtypes = None
    run(ANALYSE)
    return harness.usual_seconds(lambda: run(FACTOR))


if __name__ == "__main__":
    matrix = sp.triu(sp.load_npz(sys.argv[-1]), format="csr")
    settings = itertools.product(ORDERINGS, (1, 2), (False, True))
    times = {(name, *rest): seconds(matrix, ORDERINGS[name], *rest) for name, *rest in settings}
    harness.report(refactoring=min(times.values()), note=str(min(times, key=times.__getitem__)))
