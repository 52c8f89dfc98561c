"""Least squares with standard errors."""

from __future__ import annotations

from typing import Any

from dmincos.errors import require_number
from dmincos.routes.least_squares import LeastSquaresResult, fit


def lstsq(B: Any, y: Any, *, weights: Any = None, damp: float = 0.0, **options: Any) -> LeastSquaresResult:
    """Minimise Σ wᵢ(yᵢ − (B·x)ᵢ)² + damp²‖x‖².

    The solution is refined with residuals of B itself until rounding stops it, so its accuracy is like a QR
    solution's as long as B, with unit columns, has a condition number below about 10⁷.

    Parameters
    ----------
    B : ndarray, SciPy sparse array, dask or Zarr array, or LinearOperator
        Of full column rank, unless `damp` is positive.
    y : array of shape (m,) or (m, k)
    weights : array of shape (m,), optional
        Not negative; inversely proportional to the variances of y.
    damp : float
    **options
        `method`, `scaling`, `maxiter`, `seed`, `chunks`, `progress` and `check` as in `inverse`. `rtol` is the
        accuracy of the standard errors and the covariance.
    """
    require_number("damp", damp, 0, 1e135, closed=True)
    return fit(B, y, weights, damp, options)
