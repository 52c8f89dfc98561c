"""From a matrix and the option `scaling` to the system that the methods run on."""

from __future__ import annotations

import numpy as np

from dmincos.operators.local import LocalOperator, SparseOperator
from dmincos.solvers.mincos.systems import DiagonalSystem


def system_for(matrix: LocalOperator, m: np.ndarray) -> DiagonalSystem:
    """A with that diagonal M: on the compiled kernels if it is sparse, and else in whole-array arithmetic."""
    if not isinstance(matrix, SparseOperator):
        return DiagonalSystem(matrix, m)
    from dmincos.solvers.mincos.banded import BandedSystem  # importing Numba takes a noticeable time

    return BandedSystem(matrix, m)


def scaled_system(matrix: LocalOperator, scaling: str) -> DiagonalSystem:
    """A with Jacobi's M, or with the constant M that stands for no scaling."""
    matrix = matrix if scaling == "jacobi" else matrix.without_costly_diagonal()
    return system_for(matrix, matrix.diagonal_m(scaling))
