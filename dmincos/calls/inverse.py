"""The whole inverse."""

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
def inverse(
    A: Array,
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
    """An approximate inverse X of a symmetric positive definite matrix, with a measured error bound.

    In the Frobenius norm, ‖X − A⁻¹‖ / ‖A⁻¹‖ ≤ ``result.error_bound``, which comes from the measured
    ``result.residual`` = ‖I − A·X‖. The work runs on dask's current scheduler: the active client, or else threads.

    Parameters
    ----------
    A : array, LinearOperator or Factorization
        An array of NumPy, SciPy, dask, Zarr, pandas or xarray. It is never changed.
    constraints : array of shape (p, n) or (n,), or "nullspace", optional
        Invert A on the subspace C·x = 0, so that it may be semidefinite. "nullspace" finds C from A, and gives the
        pseudo-inverse. Rows may be redundant, and labelled columns are matched.
    method : str or options object, default "conjugate"
        Also "mincos", "random", "abbmin", "stea1", "stea2", or for example ``Random(eta=0.3)``.
    rtol : float, optional
        Stop once the residual and the bound are at most this. The default is 1e-6, unless `merit_tol` is given.
    merit_tol : float, optional
        Stop once 1 − cos(A·X, I) is at most this. Alone it replaces `rtol`; together, both must hold.
    traces : {"auto", "exact", "sampled"}
        Whether steps are chosen from the whole iterate or, much faster, from random probes.
    factor : {"auto", True, False}
        Whether to precondition by a Cholesky factor, so that one step is usually enough. "auto" takes the cheaper way,
        unless a method of the paper, `M`, `scaling`, exact traces, `x0`, `symmetrize` or `checkpoint` asks to iterate.
    M : array or LinearOperator, optional
        A preconditioner of your own, as in SciPy: symmetric positive definite, and near A⁻¹. No bound relies on it.
    scaling : {"auto", "none", "jacobi"}
        The iterative solver's diagonal M. "auto" is "jacobi" for "conjugate", and "none" for the paper's methods.
    maxiter : int, default 100000
        The most steps.
    seed : int or Generator, default 0
        For the probes, and for the method "random".
    x0 : array or InverseResult, optional
        A warm start.
    chunks : int or str, optional
        Columns per block, or a block size such as "64MB".
    callback : callable, optional
        Called with an `Iteration` after each step.
    progress : bool, default False
        Show a bar on standard error.
    out : path, optional
        A Zarr folder to stream the result to. The same call resumes from what it holds.
    overwrite : bool, default False
        Allow replacing what another run left in `out` or `checkpoint`.
    checkpoint : path, optional
        A folder to save the state of exact traces in, and to resume from.
    checkpoint_every : int, default 50
        The steps between checkpoints.
    symmetrize : bool, default False
        Average X with Xᵀ at every step.
    symmetric : bool, default False
        Average X with Xᵀ once, at the end.
    check : bool, default True
        Raise if the tolerance is not met, rather than return a result with `converged` false.

    Returns
    -------
    InverseResult
        Its `X` is a dask array.

    Raises
    ------
    InputError
        The matrix or an option cannot be used.
    ConvergenceError
        The tolerance was not met, or the matrix is not positive definite. Its `result` is the best found.

    References
    ----------
    J.-P. Chehab and M. Raydan, Geometrical inverse matrix approximation for least-squares problems and
    acceleration strategies, arXiv 1902.08388.

    Examples
    --------
    >>> import dmincos
    >>> result = dmincos.inverse([[2.0, 1.0], [1.0, 1.0]])
    >>> result.X.compute().round(6).tolist(), result.error_bound <= 1e-6
    ([[1.0, -1.0], [-1.0, 2.0]], True)
    """
    x0 = x0.X if isinstance(x0, InverseResult) else x0
    options = Options.parse(
        method=method, rtol=rtol, merit_tol=merit_tol, traces=traces, factor=factor, M=M, scaling=scaling,
        maxiter=maxiter, seed=seed, x0=x0, chunks=chunks, callback=callback, progress=progress, out=out,
        overwrite=overwrite, checkpoint=checkpoint, checkpoint_every=checkpoint_every, symmetrize=symmetrize,
        symmetric=symmetric, check=check,
    )  # fmt: skip
    context = Context.current(options, A, x0)
    problem, kept = pose(A, context, gram=False, constraints=constraints, diagonal="exact")
    with Whole(problem, context) as query:
        choice = choose(problem, query.need, query.context, kept)
        return finish(choice, query, InverseResult)
