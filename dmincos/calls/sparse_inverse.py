"""A sparse approximate inverse."""

from __future__ import annotations

from dmincos.calls.posing import pose
from dmincos.calls.signatures import Array, Chunks, Seed, public
from dmincos.context import Context
from dmincos.options import Options
from dmincos.queries.preconditioners import SparseInverse
from dmincos.results.finish import finish
from dmincos.results.preconditioners import SparseInverseResult
from dmincos.solvers.choosing import choose


@public
def sparse_inverse(
    A: Array,
    *,
    gram: bool = False,
    max_fill: int = 40,
    drop_tol: float = 0.04,
    maxiter: int = 10,
    seed: Seed = 0,
    chunks: Chunks = None,
    progress: bool = False,
) -> SparseInverseResult:
    """A sparse SPD approximation of A⁻¹, to use as a preconditioner.

    MinCos runs on the Jacobi-scaled matrix. After each step, small entries are dropped and X is averaged with Xᵀ.
    The iterate of least merit is returned. Dropping can spoil definiteness, so that is tested by Lanczos and repaired
    by a diagonal shift.

    Parameters
    ----------
    A : array or Factorization
        Symmetric positive definite, or tall if `gram`; of any kind that `inverse` takes but a LinearOperator.
    gram : bool, default False
        Work on AᵀA.
    max_fill : int, default 40
        The most entries that a column keeps, besides its diagonal.
    drop_tol : float, default 0.04
        A column keeps only entries above this times the mean size of its nonzeros.
    maxiter : int, default 10
        The steps to take.
    seed, chunks, progress
        As in `inverse`.

    Returns
    -------
    SparseInverseResult
        Its `X` is a SciPy sparse array.

    Raises
    ------
    InputError
        The matrix or an option cannot be used.
    ConvergenceError
        The matrix showed that it is not positive definite.

    Examples
    --------
    >>> import dmincos
    >>> result = dmincos.sparse_inverse(dmincos.gallery.poisson2d(10), max_fill=8)
    >>> result.X.nnz < 20 * 100, result.merit < 0.05
    (True, True)
    """
    options = Options.parse(maxiter=maxiter, seed=seed, chunks=chunks, progress=progress)
    context = Context.current(options, A)
    problem, kept = pose(A, context, gram=gram)
    query = SparseInverse(problem, context, max_fill, drop_tol, maxiter)
    choice = choose(problem, query.need, context, kept)
    return finish(choice, query, SparseInverseResult)
