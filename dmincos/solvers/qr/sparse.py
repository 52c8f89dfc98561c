"""The state with a sparse R. It has the pattern of BᵀB's Cholesky factor, and is used as that would be."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np

from dmincos.bounds.columns import Sensitivity
from dmincos.context import Context
from dmincos.kernels.blas_threads import serial_blas
from dmincos.operators.preconditioned import FactorSystem
from dmincos.pickles import Plain
from dmincos.problem.posed import Problem
from dmincos.solvers.cholesky.factoring import restored_system, system_with
from dmincos.solvers.cholesky.state import Checked, Cholesky
from dmincos.steps import ROUNDOFF


def factored_from_rows(matrix: Any, analysis: Any) -> FactorSystem:
    """BᵀB with the triangle of a multifrontal QR factorisation of its `rows`."""
    from dmincos.factors.orthogonal import factor_of_rows  # importing Numba takes a noticeable time

    shift = np.hypot(math.sqrt(matrix.rows.ridge), ROUNDOFF * np.sqrt(matrix.diagonal))  # so that no pivot is zero
    with serial_blas():
        values = factor_of_rows(analysis.layout, matrix.rows.weighted(), shift)
    system = system_with(matrix, analysis, partial(analysis.restored, values=values))
    system.is_from_rows = True
    return system


class SparseQR(Cholesky):
    solver = "sparse_qr"

    def _by_probing(self, context: Context) -> Checked:
        return self._by_planning(context)  # a residual in float64 cannot show that this factor is good

    def _contraction(self, by: Sensitivity) -> float:
        return by.last_digits * math.sqrt(by.norm)  # B's condition number counts, and not its square

    @classmethod
    def _restored_system(cls, plain: Plain, problem: Problem) -> FactorSystem:
        system = restored_system(plain, problem.matrix.formed(math.inf, needs_rows=True))  # type: ignore[arg-type]
        system.is_from_rows = True
        return system
