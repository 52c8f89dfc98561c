"""A factorisation to keep, with its log-determinant."""

from __future__ import annotations

from dmincos.calls.posing import pose
from dmincos.calls.signatures import Array, Constraints, Seed, public
from dmincos.context import Context
from dmincos.options import Options
from dmincos.queries.determinant import LogDeterminant
from dmincos.results.factorization import Factorization
from dmincos.results.finish import finish
from dmincos.solvers.choosing import choose


@public
def factorize(
    A: Array,
    *,
    like: Factorization | None = None,
    gram: bool = False,
    constraints: Constraints = None,
    seed: Seed = 0,
    progress: bool = False,
) -> Factorization:
    """A Cholesky factorisation, with its `logdet`.

    It stands in for A in any other call, which then skips the factoring. It can be pickled and used from several
    threads, and later changes to A do not affect it. It keeps its constraints, under which `logdet` is that of NᵀA·N,
    for an orthonormal basis N of their subspace.

    Parameters
    ----------
    A : array
        Symmetric positive definite, or tall if `gram`; of any kind that `inverse` takes but a LinearOperator.
    like : Factorization, optional
        An earlier one, whose ordering and analysis are reused, and which stays as it was. A must have its size, and
        may store fewer entries but no others. Its labels and constraints carry over, unless constraints are given.
        Its first such use may find a better ordering, which later ones share.
    gram : bool, default False
        Factor AᵀA. Where float64 cannot hold that well enough, the factor is taken from A itself.
    constraints, seed, progress
        As in `inverse`.

    Returns
    -------
    Factorization

    Raises
    ------
    InputError
        The matrix or an option cannot be used, the matrix does not suit `like`, or the factor does not fit in memory.
    ConvergenceError
        The matrix is not positive definite to working precision.

    Examples
    --------
    >>> import dmincos
    >>> f = dmincos.factorize([[2.0, 1.0], [1.0, 2.0]])
    >>> round(f.logdet, 6), dmincos.solve(f, [3.0, 3.0]).x.round(6).tolist()
    (1.098612, [1.0, 1.0])
    >>> round(dmincos.factorize([[3.0, 1.0], [1.0, 2.0]], like=f).logdet, 6)
    1.609438
    """
    options = Options.parse(seed=seed, progress=progress)
    context = Context.current(options, A)
    problem, kept = pose(A, context, gram=gram, constraints=constraints, like=like, copies=True)
    query = LogDeterminant(problem, context, is_kept=True)
    choice = choose(problem, query.need, context, kept)
    return finish(choice, query, Factorization)
