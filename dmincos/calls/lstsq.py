"""Least squares with standard errors."""

from __future__ import annotations

from functools import partial

from dmincos.calls.posing import pose
from dmincos.calls.signatures import Array, Chunks, Constraints, Factor, Method, Scaling, Seed, public
from dmincos.calls.whitening import whiten
from dmincos.context import Context
from dmincos.errors import InputError, require_number
from dmincos.options import Options
from dmincos.problem.fits import with_observations
from dmincos.queries.estimates import Estimates
from dmincos.results.finish import finish
from dmincos.results.fit import LeastSquaresResult
from dmincos.solvers.choosing import choose

_LARGEST_DAMP = 1e135  # its square must be a safe diagonal entry


@public
def lstsq(
    B: Array,
    y: Array,
    *,
    weights: Array | None = None,
    covariance: Array | None = None,
    damp: float = 0.0,
    sigma: float | None = None,
    constraints: Constraints = None,
    method: Method = "conjugate",
    rtol: float | None = 1e-6,
    factor: Factor = "auto",
    M: Array | None = None,
    scaling: Scaling = "auto",
    maxiter: int = 100_000,
    seed: Seed = 0,
    chunks: Chunks = None,
    progress: bool = False,
    check: bool = True,
) -> LeastSquaresResult:
    """Minimise Σ wᵢ(yᵢ − (B·x)ᵢ)² + damp²‖x‖².

    The estimates are refined with residuals of B itself. Where BᵀB is too ill-conditioned for that, or for the
    standard errors, the triangular factor is taken from B, so both are at least as accurate as QR's.

    Parameters
    ----------
    B : array, LinearOperator or Factorization
        Of full column rank, unless `damp` is positive or there are `constraints`.
    y : array of shape (m,) or (m, k)
        If it and B both have row labels of their own, rows are matched by label.
    weights : array of shape (m,), optional
        Not negative; inversely proportional to the variances of y.
    covariance : array of shape (m, m) or Factorization, optional
        That of y's errors, up to the factor σ², in place of weights: this is generalised least squares. Labels are
        matched to the rows.
    damp : float, default 0
        The square root of the ridge.
    sigma : float, optional
        The known noise level of a row of weight, or variance, 1, in place of the one estimated from the residuals.
    rtol : float, default 1e-6
        The accuracy of the standard errors and the covariance.
    constraints, method, factor, M, scaling, maxiter, seed, chunks, progress, check
        As in `inverse`.

    Returns
    -------
    LeastSquaresResult
        With the estimates `x`. Its `stderr` and `covariance()` are computed when asked for.

    Raises
    ------
    InputError
        B, y, the weights, the covariance or an option cannot be used.
    ConvergenceError
        The tolerance was not met, or B is rank-deficient. Its `result` is the best found.

    Examples
    --------
    >>> import dmincos
    >>> fit = dmincos.lstsq([[1.0, 0.0], [1.0, 1.0], [1.0, 2.0]], [1.0, 2.0, 4.0])
    >>> fit.x.round(3).tolist(), fit.stderr.round(3).tolist()
    ([0.833, 1.5], [0.373, 0.289])
    """
    if sigma is not None:
        require_number("sigma", sigma, 0)
    if weights is not None and covariance is not None:
        raise InputError("give weights or covariance, not both: weights w are the covariance diag(1 / w)")
    require_number("damp", damp, 0, _LARGEST_DAMP, closed=True)
    options = Options.parse(
        method=method,
        rtol=rtol,
        factor=factor,
        M=M,
        scaling=scaling,
        maxiter=maxiter,
        seed=seed,
        chunks=chunks,
        progress=progress,
        check=check,
    )
    context = Context.current(options, B, y, weights, covariance)
    problem, kept = pose(B, context, gram=True, constraints=constraints, may_be_wide=damp > 0)
    whitening = None if covariance is None else partial(whiten, covariance, context)
    problem = with_observations(problem, context, y, weights=weights, whiten=whitening, ridge=damp**2)
    query = Estimates(problem, context, sigma)
    kept = kept if problem.matrix.is_kept else None  # weights, a ridge or whitening make it another matrix
    choice = choose(problem, query.need, context, kept)
    return finish(choice, query, LeastSquaresResult)
