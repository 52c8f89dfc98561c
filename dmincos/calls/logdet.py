"""The logarithm of the determinant, from a factor or by an estimate."""

from __future__ import annotations

from dmincos.calls.posing import pose
from dmincos.calls.signatures import Array, Constraints, Factor, Seed, public
from dmincos.context import Context
from dmincos.options import Options
from dmincos.queries.determinant import LogDeterminant
from dmincos.results.determinant import LogdetResult
from dmincos.results.finish import finish
from dmincos.solvers.choosing import choose


@public
def logdet(
    A: Array,
    *,
    atol: float | None = None,
    gram: bool = False,
    constraints: Constraints = None,
    factor: Factor = "auto",
    M: Array | None = None,
    maxiter: int = 100_000,
    seed: Seed = 0,
    progress: bool = False,
    check: bool = True,
) -> LogdetResult:
    """The natural logarithm of A's determinant, with a bound on its error.

    Without `atol` it comes from a Cholesky factor. With it, it is estimated from random probes if that is quicker, or
    if no factor fits. To keep the factor for other calls, use `factorize`.

    Parameters
    ----------
    A : array, LinearOperator or Factorization
        Symmetric positive definite, or tall if `gram`; of any kind that `inverse` takes.
    atol : float, optional
        The largest absolute error. A LinearOperator needs it, and so does ``factor=False``.
    gram : bool, default False
        Work on AᵀA.
    constraints : array or "nullspace", optional
        As in `inverse`. The determinant is then that of NᵀA·N, for an orthonormal basis N of their subspace.
    maxiter : int, default 100000
        The most steps that an estimate may take to bound the spectrum, and the most probes.
    M : array or LinearOperator, optional
        As in `inverse`. It rules out a factor, but cannot shorten an estimate, which would need its determinant.
    factor, seed, progress, check
        As in `inverse`.

    Returns
    -------
    LogdetResult

    Raises
    ------
    InputError
        A or an option cannot be used, or no factor fits and `atol` is out of an estimate's reach.
    ConvergenceError
        The tolerance was not met, or the matrix is not positive definite.

    Examples
    --------
    >>> import dmincos
    >>> round(dmincos.logdet([[2.0, 1.0], [1.0, 2.0]]).logdet, 6)
    1.098612
    """
    options = Options.parse(atol=atol, factor=factor, M=M, maxiter=maxiter, seed=seed, progress=progress, check=check)
    context = Context.current(options, A)
    problem, kept = pose(A, context, gram=gram, constraints=constraints)
    query = LogDeterminant(problem, context, is_kept=False)
    choice = choose(problem, query.need, context, kept)
    return finish(choice, query, LogdetResult)
