"""A matrix-free preconditioner."""

from __future__ import annotations

from dmincos.calls.posing import pose
from dmincos.calls.signatures import Array, Scaling, Seed, public
from dmincos.context import Context
from dmincos.operators.validation import is_linear_operator
from dmincos.options import Options
from dmincos.queries.preconditioners import PolynomialInverse
from dmincos.results.finish import finish
from dmincos.results.preconditioners import Preconditioner
from dmincos.solvers.choosing import choose


@public
def preconditioner(
    A: Array,
    *,
    degree: int = 8,
    gram: bool = False,
    scaling: Scaling = "auto",
    seed: Seed = 0,
) -> Preconditioner:
    """A matrix-free SPD approximation of A⁻¹, for SciPy's `cg` and `minres`.

    It is a polynomial in A, fitted to the spectrum on random probes. Its positivity is verified up to a bound on
    the spectrum: Gershgorin's or, for a LinearOperator, a power-method estimate with a margin.

    Parameters
    ----------
    A : array, LinearOperator or Factorization
        Symmetric positive definite, or tall if `gram`; of any kind that `inverse` takes.
    degree : int, default 8
        The products with A that one use costs.
    gram : bool, default False
        Work on AᵀA.
    scaling : {"auto", "none", "jacobi"}
        "auto" is "jacobi", but "none" for a LinearOperator.
    seed : int or Generator, default 0
        For the probes.

    Returns
    -------
    Preconditioner
        A SciPy LinearOperator.

    Raises
    ------
    InputError
        The matrix or an option cannot be used.
    ConvergenceError
        The matrix showed that it is not positive definite.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.sparse.linalg import cg
    >>> import dmincos
    >>> A = dmincos.gallery.poisson2d(10)
    >>> x, failed = cg(A, np.ones(100), M=dmincos.preconditioner(A), maxiter=5)
    >>> failed
    0
    """
    if is_linear_operator(A) and scaling in (None, "auto"):
        scaling = "none"  # its diagonal would cost n products
    options = Options.parse(scaling=scaling, seed=seed)
    context = Context.current(options, A)
    problem, kept = pose(A, context, gram=gram, copies=True)
    query = PolynomialInverse(problem, context, degree)
    choice = choose(problem, query.need, context, kept)
    return finish(choice, query, Preconditioner)
