"""Least squares with standard errors."""

from __future__ import annotations

from typing import Any

from dmincos.errors import require_number
from dmincos.routes.fit_results import LeastSquaresResult
from dmincos.routes.least_squares import fit, posed_fit


def lstsq(
    B: Any, y: Any, *, weights: Any = None, damp: float = 0.0, sigma: float | None = None, **options: Any
) -> LeastSquaresResult:
    """Minimise Σ wᵢ(yᵢ − (B·x)ᵢ)² + damp²‖x‖².

    The estimates are refined with residuals of B itself. Where BᵀB is too ill-conditioned for that, or for the
    standard errors, the triangular factor is taken from B, so both are at least as accurate as QR's.

    Parameters
    ----------
    B : ndarray, DataFrame, SciPy sparse array, dask or Zarr array, or LinearOperator
        Of full column rank, unless `damp` is positive.
    y : array of shape (m,) or (m, k)
        If it and B both have row labels of their own, rows are matched by label.
    weights : array of shape (m,), optional
        Not negative; inversely proportional to the variances of y.
    damp : float
    sigma : float, optional
        The known noise level of a row of weight 1, in place of the one estimated from the residuals.
    **options
        `method`, `factor`, `scaling`, `maxiter`, `seed`, `chunks`, `progress` and `check` as in `inverse`. `rtol`
        is the accuracy of the standard errors and the covariance.
    """
    require_number("damp", damp, 0, 1e135, closed=True)
    if sigma is not None:
        require_number("sigma", sigma, 0)
    return fit(*posed_fit(B, y, weights, damp, options), sigma)
