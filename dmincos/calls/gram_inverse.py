"""The whole inverse of BᵀB."""

from __future__ import annotations

from dmincos.calls.posing import pose
from dmincos.calls.signatures import (
    Array,
    Callback,
    Chunks,
    Constraints,
    Factor,
    Folder,
    Method,
    Scaling,
    Seed,
    Traces,
    public,
)
from dmincos.context import Context
from dmincos.options import Options
from dmincos.queries.whole import Whole
from dmincos.results.finish import finish
from dmincos.results.inverse import InverseResult
from dmincos.solvers.choosing import choose


@public
def gram_inverse(
    B: Array,
    *,
    constraints: Constraints = None,
    method: Method = "conjugate",
    rtol: float | None = None,
    merit_tol: float | None = None,
    traces: Traces = "auto",
    factor: Factor = "auto",
    M: Array | None = None,
    scaling: Scaling = "auto",
    maxiter: int = 100_000,
    seed: Seed = 0,
    x0: Array | InverseResult | None = None,
    chunks: Chunks = None,
    callback: Callback = None,
    progress: bool = False,
    out: Folder = None,
    overwrite: bool = False,
    checkpoint: Folder = None,
    checkpoint_every: int = 50,
    symmetrize: bool = False,
    symmetric: bool = False,
    check: bool = True,
) -> InverseResult:
    """An approximate inverse of BᵀB, with a measured error bound.

    Where float64 cannot hold BᵀB well enough, the factor is taken from B itself. The bound is then small, though
    the residual need not be.

    Parameters
    ----------
    B : array, LinearOperator or Factorization
        Tall, and of full column rank.
    rtol : float, optional
        The largest relative error, in the Frobenius norm. The default is 1e-6, unless `merit_tol` is given.
    constraints, method, merit_tol, traces, factor, M, scaling, maxiter, seed, x0, chunks, callback, progress, check
        As in `inverse`.
    out, overwrite, checkpoint, checkpoint_every, symmetrize, symmetric
        As in `inverse`.

    Returns
    -------
    InverseResult
        Its `X` is a dask array.

    Raises
    ------
    InputError
        B or an option cannot be used.
    ConvergenceError
        The tolerance was not met, or B is rank-deficient. Its `result` is the best found.

    Examples
    --------
    >>> import dmincos
    >>> dmincos.gram_inverse([[1.0, 0.0], [1.0, 1.0], [1.0, 2.0]]).X.compute().round(3).tolist()
    [[0.833, -0.5], [-0.5, 0.5]]
    """
    x0 = x0.X if isinstance(x0, InverseResult) else x0
    options = Options.parse(
        method=method, rtol=rtol, merit_tol=merit_tol, traces=traces, factor=factor, M=M, scaling=scaling,
        maxiter=maxiter, seed=seed, x0=x0, chunks=chunks, callback=callback, progress=progress, out=out,
        overwrite=overwrite, checkpoint=checkpoint, checkpoint_every=checkpoint_every, symmetrize=symmetrize,
        symmetric=symmetric, check=check,
    )  # fmt: skip
    context = Context.current(options, B, x0)
    problem, kept = pose(B, context, gram=True, constraints=constraints, diagonal="exact")
    with Whole(problem, context) as query:
        choice = choose(problem, query.need, query.context, kept)
        return finish(choice, query, InverseResult)
