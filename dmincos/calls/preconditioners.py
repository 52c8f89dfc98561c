"""Rough inverses that are cheap to apply."""

from __future__ import annotations

from typing import Any

from dmincos.errors import require_integer, require_number
from dmincos.operators.validation import is_linear_operator
from dmincos.routes.dropping import SparseInverseResult, dropped_inverse
from dmincos.routes.polynomial import Preconditioner, fitted_polynomial
from dmincos.routes.problem import pose


def preconditioner(A: Any, *, degree: int = 8, gram: bool = False, **options: Any) -> Preconditioner:
    """A matrix-free SPD approximation of A⁻¹, or of (AᵀA)⁻¹ if `gram`, for SciPy's `cg` and `minres`.

    It is a polynomial in A, fitted to the spectrum on random probes, and costs `degree` products to apply.
    Its positivity is verified up to a bound on the spectrum: Gershgorin's, or for a LinearOperator, whose
    entries are unknown, a power-method estimate with a margin. The options are `scaling` (by default "jacobi",
    but "none" for a LinearOperator) and `seed`.
    """
    require_integer("degree", degree, 0)
    if is_linear_operator(A) and options.get("scaling") in (None, "auto"):
        options["scaling"] = "none"  # its diagonal would cost n products
    return fitted_polynomial(*pose(A, gram, options, ("scaling", "seed")), degree)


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
    return dropped_inverse(*pose(A, gram, options, ("seed", "chunks", "progress")), max_fill, drop_tol, maxiter)
