"""Draws from a Gaussian that is given by its precision matrix."""

from __future__ import annotations

from dmincos.calls.posing import pose
from dmincos.calls.signatures import Array, Chunks, Constraints, Factor, Seed, public
from dmincos.context import Context
from dmincos.options import Options
from dmincos.queries.draws import Draws
from dmincos.results.finish import finish
from dmincos.results.parts import SampleResult
from dmincos.solvers.choosing import choose


@public
def sample(
    Q: Array,
    size: int | None = None,
    mean: Array | float | None = None,
    seed: Seed | None = None,
    *,
    gram: bool = False,
    constraints: Constraints = None,
    rtol: float | None = 1e-6,
    factor: Factor = "auto",
    M: Array | None = None,
    chunks: Chunks = None,
    progress: bool = False,
    check: bool = True,
) -> SampleResult:
    """Gaussian draws with covariance Q⁻¹.

    Parameters
    ----------
    Q : array, LinearOperator or Factorization
        The precision: symmetric positive definite, or tall if `gram`; of any kind that `inverse` takes.
    size : int, optional
        The number of draws. Without it there is one, as a vector.
    mean : number, or array of shape (n,) or (n, size), optional
        Added to the draws, so that with constraints C·x = C·mean. Labelled rows are matched to the unknowns.
    seed : int or Generator, optional
        With one, the draws do not depend on the workers or the chunks, beyond rounding, and a larger `size` only
        adds draws. Without one, each call draws afresh.
    gram : bool, default False
        The precision is QᵀQ.
    rtol : float, default 1e-6
        The largest relative error in the variance of any combination of the unknowns.
    factor : {"auto", True, False}
        "auto" takes a Cholesky factor wherever one fits, and else a polynomial in Q. Seeded draws differ between them.
    M : array or LinearOperator, optional
        As in `inverse`. It rules out a factor, but cannot shorten the polynomial, which would need its square root.
    constraints, chunks, progress, check
        As in `inverse`.

    Returns
    -------
    SampleResult
        Its `x` is an ndarray, with a column for each draw.

    Raises
    ------
    InputError
        Q, the mean or an option cannot be used, or a factor is demanded and does not fit.
    ConvergenceError
        The tolerance was not met, or the matrix is not positive definite.

    Examples
    --------
    >>> import dmincos
    >>> x = dmincos.sample([[1.0, -1.0], [-1.0, 1.0]], 5, seed=0, constraints="nullspace").x
    >>> x.shape, bool(abs(x.sum(axis=0)).max() < 1e-12)
    ((2, 5), True)
    """
    options = Options.parse(seed=seed, rtol=rtol, factor=factor, M=M, chunks=chunks, progress=progress, check=check)
    context = Context.current(options, Q)
    problem, kept = pose(Q, context, gram=gram, constraints=constraints)
    query = Draws(problem, context, size, mean, is_seeded=seed is not None)
    choice = choose(problem, query.need, context, kept)
    return finish(choice, query, SampleResult)
