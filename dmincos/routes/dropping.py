"""A sparse SPD approximate inverse: MinCos with dropping, as the conclusion of the paper proposes."""

from __future__ import annotations

import logging
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from dmincos import progress
from dmincos.errors import ConvergenceError
from dmincos.kernels.lanczos import least_eigenvalue_bound
from dmincos.methods.base import optimal_length, rescaled_step
from dmincos.methods.driver import Accuracy
from dmincos.operators.local import SparseOperator
from dmincos.routes.options import Options
from dmincos.routes.problem import Problem
from dmincos.routes.results import Summarized
from dmincos.schedules.sparse_blocks import SparseBlocks
from dmincos.steps import Sums

logger = logging.getLogger("dmincos")


@dataclass(frozen=True, eq=False, repr=False)
class SparseInverseResult(Summarized):
    """`X` came from step `iterations`. `shift` times diag(A)⁻¹ was added if that made it positive definite."""

    X: sp.csr_array
    residual: float
    merit: float
    iterations: int
    shift: float

    def _summary(self) -> dict[str, str]:
        n = self.X.shape[0]
        return {
            "X": f"{n} x {n}, {self.X.nnz} nonzeros ({self.X.nnz / n:.3g} per row), from step {self.iterations}",
            "definite": f"after a shift of {self.shift:.3g}" if self.shift else "yes",
            "residual": f"{self.residual:.2e}",
            "merit": f"{self.merit:.2e}",
        }


def dropped_inverse(
    problem: Problem, options: Options, max_fill: int, drop_tol: float, maxiter: int
) -> SparseInverseResult:
    n, runner = problem.n, problem.runner
    max_fill = min(int(max_fill), n - 1)
    runner.require_memory("the sparse iterates take about", 72 * n * (max_fill + 1), "Lower max_fill")
    a, matrix = problem.operator.entries(), problem.operator.symmetric_part()
    if matrix.defect:
        raise ConvergenceError(problem.named(matrix.defect))
    s = np.sqrt(matrix.diagonal_m("jacobi"))
    scaled = sp.csr_array(sp.diags_array(s) @ matrix.entries() @ sp.diags_array(s))
    count = min(max(2 * runner.threads, n >> 16), 64, max(1, n // 500))  # symmetrising takes count² tasks
    blocks = SparseBlocks(runner, n, options.chunks or -(-n // count))

    shared, x = blocks.share(scaled), blocks.identity()
    best = np.inf, 0, x, 1.0
    with progress.stage(options.progress, "steps", maxiter + 1) as tick:
        for step_number in range(maxiter + 1):
            multiple, sums = _at_best_multiple(blocks.measure(shared, x, step_number < maxiter), scaled)
            best = min(best, (sums.ee, step_number, x, multiple))
            tick()
            if step_number == maxiter or sums.ee < 1e-12 * n:
                break
            if sums.rw < -1e-10 * n:
                raise ConvergenceError(problem.named("indefinite"))
            if sums.rw <= 0 or sums.ww <= 0:
                break
            step = rescaled_step(sums, optimal_length(sums))
            x = blocks.step(
                shared, x, step.scale * multiple, step.length, step.length * multiple, max_fill, float(drop_tol)
            )

    _, iterations, x, multiple = best
    least = multiple * least_eigenvalue_bound(blocks.gather(x), np.random.default_rng(options.seed))
    # The repair lifts the least eigenvalue to the order of the exact inverse's.
    shift = 0.0 if least > 0 else 0.5 / SparseOperator(scaled).norm_bound(np.ones(n)) - least
    if shift:
        logger.info("dropping spoiled definiteness; shifting by %.3g", shift)
    x = blocks.scaled(x, s, multiple, shift)
    square, trace = blocks.measure(blocks.share(a), x, False)[:2].tolist()
    return SparseInverseResult(blocks.gather(x), *Accuracy.of((square, n - trace), n), iterations, shift)


def _at_best_multiple(measured: np.ndarray, a: sp.csr_array) -> tuple[float, Sums]:
    """The best multiple c of X, and the sums that MinCos needs there, where E = I − c·U and W = A − c·T."""
    _, uv, uu, ut, tt, tv, at = measured.tolist()
    n, c = a.shape[0], uv / uu
    ee, vw = n - c * uv, n - c * tv
    blank = Sums._make([0.0] * len(Sums._fields))
    ww = float(a.data @ a.data) - 2 * c * at + c * c * tt
    return c, blank._replace(vv=n, ee=ee, uu=c * uv, uv=c * uv, rr=ee, rw=vw - c * tv + c * c * ut, vw=vw, ww=ww)
