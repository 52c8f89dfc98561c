"""The whole inverse of A, or of BᵀB."""

from __future__ import annotations

from typing import Any

from dmincos.routes.inverting import invert
from dmincos.routes.problem import pose
from dmincos.routes.results import InverseResult


def inverse(A: Any, **options: Any) -> InverseResult:
    """An approximate inverse X of a symmetric positive definite matrix, with a measured error bound.

    In the Frobenius norm, ‖X − A⁻¹‖ / ‖A⁻¹‖ ≤ ``result.error_bound``, which comes from the measured
    ``result.residual`` = ‖I − A·X‖. The work runs on dask's current scheduler: the active client, or else threads.

    Parameters
    ----------
    A : ndarray, SciPy sparse array, dask or Zarr array, or LinearOperator
    method : str or options object, default "conjugate"
        Also "mincos", "random", "abbmin", "stea1", "stea2", or for example ``Random(eta=0.3)``.
    rtol : float, default 1e-6
        Stop once the residual is at most this.
    merit_tol : float, optional
        Stop once 1 − cos(A·X, I) is at most this. Alone it replaces `rtol`; together, both must hold.
    traces : {"auto", "exact", "sampled"}
        Whether steps are chosen from the whole iterate or, much faster, from random probes.
    factor : {"auto", True, False}
        Whether M is a Cholesky factor, so that one step is usually enough, or a diagonal. "auto" takes the cheaper,
        unless a method of the paper, `scaling`, exact traces, `x0`, `symmetrize` or `checkpoint` asks for the steps.
    scaling : {"auto", "none", "jacobi"}
    maxiter : int, default 100000
    seed : int or Generator, default 0
    x0 : array or InverseResult, optional
        A warm start.
    chunks : int or str, optional
        Columns per block, or a block size such as "64MB".
    callback : callable, optional
        Called after each step with an object that has `iteration`, `residual`, `merit` and `X`.
    progress : bool
        Show a bar on standard error.
    out, checkpoint : path, optional
        Zarr folders: stream the result there; save the state every `checkpoint_every` (50) steps. The same
        call resumes from either. `overwrite` allows replacing what another run left.
    symmetrize, symmetric : bool
        Average X with Xᵀ at every step; or once, at the end.
    check : bool, default True
        Raise if the tolerance is not met, rather than return a result with `converged` false.

    Raises
    ------
    InputError
        The matrix or an option cannot be used.
    ConvergenceError
        The tolerance was not met. Its `result` is the best found.

    References
    ----------
    J.-P. Chehab and M. Raydan, Geometrical inverse matrix approximation for least-squares problems and
    acceleration strategies, arXiv 1902.08388.

    Examples
    --------
    >>> import dmincos
    >>> dmincos.inverse(dmincos.gallery.poisson2d(10)).residual <= 1e-6
    True
    """
    return invert(*pose(A, False, options))


def gram_inverse(B: Any, **options: Any) -> InverseResult:
    """An approximate inverse of BᵀB, for a tall B of full column rank. Options and result are as in `inverse`."""
    return invert(*pose(B, True, options))
