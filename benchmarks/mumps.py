"""MUMPS's time to order and factor a matrix, for `clusters.py`. It runs under MPI, in an environment of its own.

mpiexec -n 2 python benchmarks/mumps.py MATRIX.npz ORDERING
"""

from __future__ import annotations

import sys
import time

import harness
import scipy.sparse as sp

# MUMPS's controls: 7 names a serial ordering, 28 asks for a parallel one, and 29 names that.
ORDERINGS = {"METIS": {7: 5}, "Scotch": {7: 3}, "ParMETIS": {28: 2, 29: 2}, "PT-Scotch": {28: 2, 29: 1}}


def main(path: str, ordering: str) -> None:
    from mpi4py.MPI import COMM_WORLD as world
    from petsc4py import PETSc

    whole = sp.csr_array(sp.load_npz(path)).sorted_indices()
    n = whole.shape[0]
    own = whole[world.rank * n // world.size : (world.rank + 1) * n // world.size]
    rows = own.indptr.astype(PETSc.IntType), own.indices.astype(PETSc.IntType), own.data
    matrix = PETSc.Mat().createAIJ([(own.shape[0], n)] * 2, csr=rows)
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    for control, value in ORDERINGS[ordering].items():
        PETSc.Options()[f"mat_mumps_icntl_{control}"] = value
    solver = PETSc.PC().create()
    solver.setOperators(matrix)
    solver.setType("cholesky")
    solver.setFactorSolverType("mumps")
    world.Barrier()
    started = time.perf_counter()
    solver.setUp()
    world.Barrier()
    seconds = time.perf_counter() - started

    ones, side = matrix.createVecs()
    ones.set(1)
    matrix.mult(ones, side)
    solver.apply(side, found := ones.duplicate())
    assert (found - ones).norm(PETSc.NormType.INFINITY) < 1e-8
    peak = max(world.allgather(harness.peak_bytes()))
    if not world.rank:
        harness.report(seconds=seconds, operations=solver.getFactorMatrix().getMumpsRinfog(3), peak=peak)


if __name__ == "__main__":
    main(*sys.argv[1:])
