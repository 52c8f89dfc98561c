"""The inverse's action on given columns."""

from __future__ import annotations

from dmincos.calls.posing import pose
from dmincos.calls.signatures import Array, Callback, Chunks, Constraints, Factor, Method, Scaling, Seed, public
from dmincos.context import Context
from dmincos.options import Options
from dmincos.queries.solutions import Solutions
from dmincos.results.finish import finish
from dmincos.results.parts import SolveResult
from dmincos.solvers.choosing import choose


@public
def solve(
    A: Array,
    V: Array,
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
) -> SolveResult:
    """A⁻¹V, with a measured residual and a bound on each column's error.

    Parameters
    ----------
    A : array, LinearOperator or Factorization
        Symmetric positive definite, or tall if `gram`; of any kind that `inverse` takes.
    V : array of shape (n,) or (n, k)
        Dense, sparse or dask. Its columns are shared among the workers. Labelled rows are matched to the unknowns.
    gram : bool, default False
        Work on AᵀA.
    rtol : float, default 1e-6
        The largest ‖v − A·x‖ / ‖v‖ of any column. Where rounding holds that up, the error bound may stand in for it.
    constraints, method, factor, M, scaling, maxiter, seed, chunks, callback, progress, check
        As in `inverse`.

    Returns
    -------
    SolveResult
        Its `x` is a dask array if V is, and else an ndarray.

    Raises
    ------
    InputError
        A, V or an option cannot be used.
    ConvergenceError
        The tolerance was not met, or the matrix is not positive definite. Its `result` is the best found.

    Examples
    --------
    >>> import dmincos
    >>> dmincos.solve([[2.0, 1.0], [1.0, 2.0]], [4.0, 5.0]).x.round(6).tolist()
    [1.0, 2.0]
    """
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
    )
    context = Context.current(options, A, V)
    problem, kept = pose(A, context, gram=gram, constraints=constraints, diagonal="estimated" if M is None else "rough")
    query = Solutions(problem, context, V, kept)
    choice = choose(problem, query.need, context, kept)
    return finish(choice, query, SolveResult)
