"""From a matrix and its analysis to a system with their factor."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from dmincos.factors.base import Analysis, Factor
from dmincos.factors.dense import DenseAnalysis, DenseFactor
from dmincos.factors.pattern import Pattern
from dmincos.operators.local import ExplicitOperator
from dmincos.operators.preconditioned import FactorSystem
from dmincos.pickles import Plain
from dmincos.runners.base import Runner, Shared, Tick
from dmincos.solvers.cholesky.systems import DenseFactorSystem, LocalFactorSystem


def system_with(matrix: ExplicitOperator, analysis: Analysis, make: Callable[[Any], Factor]) -> LocalFactorSystem:
    """A with the factor that `make` gives for its symmetric part, as it is kept between tasks."""
    kind: type[LocalFactorSystem] = DenseFactorSystem
    if not analysis.uses_blas:
        from dmincos.solvers.cholesky.supernodal import SupernodalSystem  # importing Numba takes a noticeable time

        kind, matrix = SupernodalSystem, matrix.compiled()
    symmetric = matrix.symmetric_part().matrix
    return kind(matrix, symmetric, analysis, partial(make, symmetric)).with_threads(None)


def factored(matrix: ExplicitOperator, analysis: Analysis, threads: int, *, whole: bool = False) -> LocalFactorSystem:
    """A with its Cholesky factor. `whole` is as in `Analysis.factor`."""
    make = partial(analysis.factor, diagonal_shift=np.zeros(matrix.n), threads=threads, whole=whole)
    return system_with(matrix, analysis, make)


def _factor_task(inputs: tuple[ExplicitOperator, Analysis], factor: Callable[..., FactorSystem]) -> FactorSystem:
    return factor(*inputs)


def factored_by_a_task(
    runner: Runner, matrix: ExplicitOperator, analysis: Analysis, factor: Callable[..., FactorSystem], tick: Tick
) -> Shared[Any]:
    """The system that `factor` makes of the matrix and the analysis. It stays on its worker."""
    _ = matrix.rounding  # found once, before the workers get their copies
    system = runner.make("factor", _factor_task, runner.share((matrix, analysis)), factor)
    runner.wait(list(system.held.values()), tick)
    return system


def plain_factor(numbers: Any, analysis: Any) -> Plain:
    """A dense factor's strips, or a sparse one's values with its pattern and supernodes."""
    if analysis.uses_blas:
        return {"strips": numbers}
    layout = analysis.layout
    return {
        "pattern": tuple(analysis.pattern),
        "partition": (layout.order, layout.nodes.first, layout.nodes.parent),
        "ordering": analysis.ordering,
        "values": numbers,
    }


def triangle_of(numbers: Any, analysis: Any) -> tuple[Any, np.ndarray]:
    """L and its order, from the numbers of `plain_factor`."""
    if not analysis.uses_blas:
        from dmincos.factors.triangle import sparse_triangle  # importing Numba takes a noticeable time

        return sparse_triangle(analysis.tree, analysis.layout, numbers), analysis.layout.order.copy()
    lower = np.zeros((n := analysis.n, n), order="F")
    for strip in numbers:
        lower[-len(strip) :, -len(strip) :][:, : strip.shape[1]] = np.tril(strip)
    return lower, np.arange(n)


def restored_system(plain: Plain, matrix: ExplicitOperator) -> LocalFactorSystem:
    if "strips" in plain:
        strips = [np.asfortranarray(strip) for strip in plain["strips"]]
        return system_with(matrix, DenseAnalysis(matrix.n), lambda _: DenseFactor(strips))
    from dmincos.factors.ordering import SparseAnalysis  # importing Numba takes a noticeable time

    analysis = SparseAnalysis.with_partition(Pattern(*plain["pattern"]), plain["partition"], plain["ordering"])
    return system_with(matrix, analysis, lambda entries: analysis.restored(sp.csr_array(entries), plain["values"]))
