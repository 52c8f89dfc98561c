"""Parts of the inverse, without the whole."""

from __future__ import annotations

from typing import Any

from dmincos.errors import InputError
from dmincos.routes.diagonal import DiagonalResult, diagonal_of
from dmincos.routes.problem import pose

_OPTIONS = (
    "method",
    "rtol",
    "traces",
    "scaling",
    "factor",
    "maxiter",
    "seed",
    "chunks",
    "callback",
    "progress",
    "check",
)


def inverse_diagonal(A: Any, *, gram: bool = False, **options: Any) -> DiagonalResult:
    """The diagonal of A⁻¹, or of (AᵀA)⁻¹ if `gram`, with every entry within `rtol` relatively.

    For an approximate column x with residual e, 2xᵢ − xᵀAx falls short of (A⁻¹)ᵢᵢ by eᵀA⁻¹e. That is
    quadratic in the residual, so fewer steps suffice than for the whole inverse. Memory is O(n) per thread.

    The options are `method`, `rtol`, `scaling`, `maxiter`, `seed`, `chunks`, `callback`, `progress` and
    `check`, as in `inverse`.
    """
    if options.get("traces") == "exact":
        raise InputError("traces='exact' holds the whole inverse, which this call exists to avoid; use inverse")
    return diagonal_of(*pose(A, gram, options, _OPTIONS))
