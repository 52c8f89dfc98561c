"""The diagonal of the inverse, without storing the inverse."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from dmincos import progress
from dmincos.calls.options import Options, parse_options
from dmincos.calls.problem import whole_matrix
from dmincos.calls.results import Judged, named_status
from dmincos.calls.sampled import SampledRun
from dmincos.errors import InputError
from dmincos.kernels.steps import ColumnSums
from dmincos.methods import Conjugate
from dmincos.methods.driver import Accuracy, Driver
from dmincos.operators.build import equilibrated, local_operator
from dmincos.operators.local import LocalOperator
from dmincos.operators.validation import as_matrix
from dmincos.schedules import planning
from dmincos.schedules.runner import current_runner

OPTIONS = ("method", "rtol", "traces", "scaling", "maxiter", "seed", "chunks", "callback", "progress", "check")

_LARGEST_RESIDUAL = 0.5  # the bound needs ‖I − A·X‖ < 1
_UNEVENNESS = 6  # how far the worst column's squared residual is expected to exceed the mean


@dataclass(frozen=True, eq=False, repr=False)
class DiagonalResult(Judged):
    """`residual` bounds the relative error of every entry of `diagonal`; it comes from measured residuals."""

    diagonal: np.ndarray
    residual: float
    status: str
    iterations: int
    seconds: float

    def _summary(self) -> dict[str, str]:
        return {
            "status": f"{self.status} after {self.iterations} steps, in {self.seconds:.3g} s",
            "diagonal": f"{len(self.diagonal)} entries, from {self.diagonal.min():.6g} to {self.diagonal.max():.6g}",
            "error bound": f"{self.residual:.2e} relative, for every entry",
        }


def inverse_diagonal(A: Any, *, gram: bool = False, **options: Any) -> DiagonalResult:
    """The diagonal of A⁻¹, or of (AᵀA)⁻¹ if `gram`, with every entry within `rtol` relatively.

    For an approximate column x with residual e, 2xᵢ − xᵀAx falls short of (A⁻¹)ᵢᵢ by eᵀA⁻¹e. That is
    quadratic in the residual, so fewer steps suffice than for the whole inverse. Memory is O(n) per thread.

    The options are `method`, `rtol`, `scaling`, `maxiter`, `seed`, `chunks`, `callback`, `progress` and
    `check`, as in `inverse`.
    """
    matrix = as_matrix(A, gram)
    parsed = parse_options(options, matrix.shape[1], OPTIONS)
    if options.get("traces") == "exact":
        raise InputError("traces='exact' holds the whole inverse, which this call exists to avoid; use inverse")
    return diagonal_of(whole_matrix(matrix, gram, current_runner()), gram, parsed)


def diagonal_of(matrix: Any, gram: bool, options: Options) -> DiagonalResult:
    started = time.perf_counter()
    scaled, s = equilibrated(matrix)  # entrywise relative errors are the same for S·A·S, and its bound is tighter
    operator = local_operator(scaled, options.scaling)
    run = SampledRun(operator, options, current_runner())
    rtol = options.goal.residual
    rounding = 2 * np.finfo(float).eps * operator.scaled_norm_bound() / operator.m.min()

    def sweep(plan: planning.Plan) -> tuple[tuple[np.ndarray, float], float]:
        with progress.stage(options.progress, "blocks", len(run.sweep.spans)) as tick:
            sums = run.sweep.measure(plan.program, tick)
        estimate, bound = _certified(sums, rounding)
        shortfall = math.sqrt(bound / rtol) if math.isfinite(bound) else math.sqrt(sums.ee.sum()) / _LARGEST_RESIDUAL
        return (estimate, bound), 0 if bound <= rtol else max(shortfall, 1.01)

    (estimate, bound), plan, status = run.until_met(run.plan(_residual_target(operator, options)), sweep)
    seconds = time.perf_counter() - started
    result = DiagonalResult(estimate * s * s, bound, named_status(status, gram), plan.iterations, seconds)
    return result._checked(options.check)


def _certified(sums: ColumnSums, rounding: float) -> tuple[np.ndarray, float]:
    """The diagonal, and a bound on its relative errors from eᵀA⁻¹e ≤ ‖e‖²·‖X‖ / (1 − ‖E‖)."""
    estimate, residual = sums.xv + sums.xe, math.sqrt(sums.ee.sum())
    if not residual < 1:
        return estimate, math.inf
    errors = sums.ee * math.sqrt(sums.xx.sum()) / (1 - residual) + rounding * sums.xx
    return estimate, float((errors / (estimate - errors)).max()) if (estimate > errors).all() else math.inf


def _residual_target(operator: LocalOperator, options: Options) -> float:
    """The ‖I − A·X‖ at which the bound should hold, from a rough pilot's estimate of ‖A⁻¹‖."""
    rng = np.random.default_rng(options.seed)
    block = planning.probes(operator.n, rng, operator.probe_width)
    rough = Driver(
        Conjugate(), rng, Accuracy(_LARGEST_RESIDUAL, math.inf), options.maxiter, operator.n, operator.defect
    )
    planning.pilot(operator, rough, block / math.sqrt(block.shape[1]))
    if rough.status != "converged" or not rough.sums[-1].xx:
        return _LARGEST_RESIDUAL / 2
    norm = math.sqrt(rough.sums[-1].xx * operator.m.mean())
    return min(_LARGEST_RESIDUAL / 2, math.sqrt(options.goal.residual * operator.n / (_UNEVENNESS * norm)))
