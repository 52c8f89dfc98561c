"""The inverse on a sparse pattern."""

from __future__ import annotations

from dmincos.calls.posing import pose
from dmincos.calls.signatures import Array, Callback, Chunks, Constraints, Factor, Method, Scaling, Seed, public
from dmincos.context import Context
from dmincos.options import Options
from dmincos.queries.entries import OnPattern
from dmincos.results.finish import finish
from dmincos.results.parts import EntriesResult
from dmincos.solvers.choosing import choose


@public
def inverse_entries(
    A: Array,
    pattern: Array | None = None,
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
) -> EntriesResult:
    """Z = A⁻¹ at the places where a pattern stores entries, zeros included.

    Parameters
    ----------
    A : array, LinearOperator or Factorization
        Symmetric positive definite, or tall if `gram`; of any kind that `inverse` takes.
    pattern : array of shape (n, n), optional
        The default is the matrix's own. An ndarray counts as storing its nonzeros. Labels are matched.
    gram : bool, default False
        Work on AᵀA.
    rtol : float, default 1e-6
        Entry (i, j) is within this times √(ZᵢᵢZⱼⱼ).
    constraints, method, factor, M, scaling, maxiter, seed, chunks, callback, progress, check
        As in `inverse`.

    Returns
    -------
    EntriesResult
        Its `X` is a SciPy sparse array.

    Raises
    ------
    InputError
        A, the pattern or an option cannot be used.
    ConvergenceError
        The tolerance was not met, or the matrix is not positive definite. Its `result` is the best found.

    Examples
    --------
    >>> import dmincos
    >>> A = [[2.0, -1.0, 0.0], [-1.0, 2.0, -1.0], [0.0, -1.0, 2.0]]
    >>> dmincos.inverse_entries(A).X.toarray().round(6).tolist()
    [[0.75, 0.5, 0.0], [0.5, 1.0, 0.5], [0.0, 0.5, 0.75]]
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
    context = Context.current(options, A)
    problem, kept = pose(A, context, gram=gram, constraints=constraints)
    query = OnPattern(problem, context, pattern)
    choice = choose(problem, query.need, context, kept)
    return finish(choice, query, EntriesResult)
