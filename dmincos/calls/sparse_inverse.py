"""A sparse SPD approximate inverse: MinCos with dropping, as the conclusion of the paper proposes."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from dmincos import progress
from dmincos.calls.options import parse_options
from dmincos.calls.problem import require_memory, whole_matrix
from dmincos.calls.results import Summarized, named_status
from dmincos.errors import ConvergenceError, InputError, require_integer, require_number
from dmincos.kernels.lanczos import least_eigenvalue_bound
from dmincos.kernels.steps import Sums
from dmincos.methods.base import optimal_length, rescaled_step
from dmincos.methods.driver import Accuracy
from dmincos.operators.build import Product, require_safe_range
from dmincos.operators.local import Operator, gershgorin_bound
from dmincos.operators.validation import as_matrix
from dmincos.schedules.runner import current_runner
from dmincos.schedules.sparse_blocks import SparseBlocks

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


def sparse_inverse(
    A: Any, *, gram: bool = False, max_fill: int = 40, drop_tol: float = 0.04, maxiter: int = 10, **options: Any
) -> SparseInverseResult:
    """A sparse SPD approximation of A⁻¹, or of (AᵀA)⁻¹ if `gram`, to use as a preconditioner.

    MinCos runs for `maxiter` steps on the Jacobi-scaled matrix. After each, a column keeps its diagonal and
    the `max_fill` largest entries above `drop_tol` times the mean size of its nonzeros, and X is averaged
    with Xᵀ. The iterate of least merit is returned. Dropping can spoil definiteness, so that is tested by
    Lanczos and repaired by a diagonal shift. The other options are `seed`, `chunks` and `progress`.
    """
    require_integer("max_fill", max_fill, 0)
    require_number("drop_tol", drop_tol, 0, closed=True)
    require_integer("maxiter", maxiter, 0)
    matrix = as_matrix(A, gram)
    n = matrix.shape[1]
    parsed, runner = parse_options(options, n, ("seed", "chunks", "progress")), current_runner()
    max_fill = min(int(max_fill), n - 1)
    require_memory("the sparse iterates take about", 72 * n * (max_fill + 1), runner, "Lower max_fill")
    a, scaled, s = _scaled_entries(whole_matrix(matrix, gram, runner), gram)
    count = min(max(2 * runner.threads, n >> 16), 64, max(1, n // 500))  # symmetrising takes count² tasks
    blocks = SparseBlocks(runner, n, parsed.chunks or -(-n // count))

    shared, x = blocks.share(scaled), blocks.identity()
    best = np.inf, 0, x, 1.0
    with progress.stage(parsed.progress, "steps", maxiter + 1) as tick:
        for step_number in range(maxiter + 1):
            multiple, sums = _at_best_multiple(blocks.measure(shared, x, step_number < maxiter), scaled)
            best = min(best, (sums.ee, step_number, x, multiple))
            tick()
            if step_number == maxiter or sums.ee < 1e-12 * n:
                break
            if sums.rw < -1e-10 * n:
                raise ConvergenceError(named_status("indefinite", gram))
            if sums.rw <= 0 or sums.ww <= 0:
                break
            step = rescaled_step(sums, optimal_length(sums))
            x = blocks.step(
                shared, x, step.scale * multiple, step.length, step.length * multiple, max_fill, float(drop_tol)
            )

    _, iterations, x, multiple = best
    least = multiple * least_eigenvalue_bound(blocks.gather(x), np.random.default_rng(parsed.seed))
    # The repair lifts the least eigenvalue to the order of the exact inverse's.
    shift = 0.0 if least > 0 else 0.5 / gershgorin_bound(scaled, np.ones(n)) - least
    if shift:
        logger.info("dropping spoiled definiteness; shifting by %.3g", shift)
    x = blocks.scaled(x, s, multiple, shift)
    square, trace = blocks.measure(blocks.share(a), x, False)[:2].tolist()
    return SparseInverseResult(blocks.gather(x), *Accuracy.of((square, n - trace), n), iterations, shift)


def _scaled_entries(matrix: Any, gram: bool) -> tuple[sp.csr_array, sp.csr_array, np.ndarray]:
    """A, S·A·S with a unit diagonal, and the diagonal of S."""
    if isinstance(matrix, Product):
        raise InputError(
            "sparse_inverse needs the entries of a sparse matrix, which a LinearOperator, or a B with long rows, "
            "does not give. Use preconditioner, which needs only products"
        )
    require_safe_range(matrix.diagonal())
    jacobi = Operator(matrix.diagonal(), "jacobi")
    if jacobi.defect:
        raise ConvergenceError(named_status(jacobi.defect, gram))
    a, s = sp.csr_array(matrix), np.sqrt(jacobi.m)
    return a, sp.csr_array(sp.diags_array(s) @ a @ sp.diags_array(s)), s


def _at_best_multiple(measured: np.ndarray, a: sp.csr_array) -> tuple[float, Sums]:
    """The best multiple c of X, and the sums that MinCos needs there, where E = I − c·U and W = A − c·T."""
    _, uv, uu, ut, tt, tv, at = measured.tolist()
    n, c = a.shape[0], uv / uu
    ee, vw = n - c * uv, n - c * tv
    blank = Sums._make([0.0] * len(Sums._fields))
    ww = float(a.data @ a.data) - 2 * c * at + c * c * tt
    return c, blank._replace(vv=n, ee=ee, uu=c * uv, uv=c * uv, rr=ee, rw=vw - c * tv + c * c * ut, vw=vw, ww=ww)
