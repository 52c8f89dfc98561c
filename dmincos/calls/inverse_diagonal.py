"""Variances: the diagonal of the inverse, or of C·A⁻¹·Cᵀ."""

from __future__ import annotations

from typing import Literal

from dmincos.calls.posing import pose
from dmincos.calls.signatures import Array, Callback, Chunks, Constraints, Factor, Method, Scaling, Seed, public
from dmincos.context import Context
from dmincos.errors import InputError
from dmincos.options import Options
from dmincos.queries.diagonal import Diagonal
from dmincos.queries.forms import Forms
from dmincos.results.finish import finish
from dmincos.results.parts import DiagonalResult
from dmincos.solvers.choosing import choose

_MAY_BE_ESTIMATED = 0.005  # the `rtol` below which a LinearOperator's variances need more draws than it has columns


@public
def inverse_diagonal(
    A: Array,
    C: Array | None = None,
    *,
    gram: bool = False,
    constraints: Constraints = None,
    method: Method = "conjugate",
    rtol: float | None = 1e-6,
    factor: Factor = "auto",
    M: Array | None = None,
    scaling: Scaling = "auto",
    maxiter: int = 100_000,
    seed: Seed = 0,
    chunks: Chunks = None,
    callback: Callback = None,
    progress: bool = False,
    check: bool = True,
    traces: Literal["auto", "sampled"] = "auto",
) -> DiagonalResult:
    """The diagonal of A⁻¹, or of C·A⁻¹·Cᵀ, without the whole inverse.

    With a factor, the diagonal of A⁻¹ comes from selected inversion, which costs about as much as factoring.
    With an `rtol` of a percent or so, it is estimated from random draws instead where that is quicker.

    Parameters
    ----------
    A : array, LinearOperator or Factorization
        Symmetric positive definite, or tall if `gram`; of any kind that `inverse` takes.
    C : array of shape (k, n), optional
        Dense, sparse or dask. Its rows give predictive variances, or leverages. Labelled columns are matched.
    gram : bool, default False
        Work on AᵀA.
    rtol : float, default 1e-6
        The largest relative error of any entry.
    constraints, method, factor, M, scaling, maxiter, seed, chunks, callback, progress, check
        As in `inverse`.
    traces : {"auto", "sampled"}
        Both mean sampled: exact traces would hold the whole inverse.

    Returns
    -------
    DiagonalResult
        Its `diagonal` is an ndarray. If that was estimated, `standard_error` has each entry's typical error.

    Raises
    ------
    InputError
        A, C or an option cannot be used.
    ConvergenceError
        The tolerance was not met, or the matrix is not positive definite. Its `result` is the best found.

    Examples
    --------
    >>> import dmincos
    >>> A = [[2.0, 1.0], [1.0, 1.0]]
    >>> dmincos.inverse_diagonal(A).diagonal.round(6).tolist()
    [1.0, 2.0]
    >>> dmincos.inverse_diagonal(A, [[1.0, -1.0]]).diagonal.round(6).tolist()
    [5.0]
    """
    if traces == "exact":
        raise InputError("traces='exact' holds the whole inverse, which this call exists to avoid; use inverse")
    options = Options.parse(
        method=method,
        rtol=rtol,
        factor=factor,
        M=M,
        scaling=scaling,
        maxiter=maxiter,
        seed=seed,
        chunks=chunks,
        callback=callback,
        progress=progress,
        check=check,
        traces=traces,
    )
    context = Context.current(options, A, C)
    takes_all_columns = C is None and context.rtol < _MAY_BE_ESTIMATED
    problem, kept = pose(
        A, context, gram=gram, constraints=constraints, diagonal="exact" if takes_all_columns else "estimated"
    )
    query = Diagonal(problem, context) if C is None else Forms(problem, context, C)
    choice = choose(problem, query.need, context, kept)
    return finish(choice, query, DiagonalResult)
