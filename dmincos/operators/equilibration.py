"""A stand-in for the diagonal of a matrix that is known only by its products, whose true one would cost n of them.

Any positive diagonal is a valid scaling. A poor one costs steps, and never accuracy.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

_PROBES, _FINE_PROBES = 8, 32
_EASY_STEPS = 16
_SMALL = 500  # unknowns, up to which a badly scaled matrix gets its true diagonal: an estimate would cost more in steps
_MOST_ROUNDS = 16  # each halves the digits by which the rows' sizes differ
# The variance of the logarithms of the rows' estimated norms: from the probes alone, it is 0.071.
_LEVEL, _NEARLY_LEVEL = 0.085, 0.3
_OUTLYING = 30  # times the usual norm, or a thirtieth of it, which the probes alone do not explain


def _is_easy_unscaled(multiply: Callable[[np.ndarray], np.ndarray], v: np.ndarray) -> bool:
    """Whether a few steps of conjugate gradients solve for v. Scaling would scatter such clustered eigenvalues."""
    from scipy.sparse.linalg import LinearOperator, cg  # not importing it at the start saves time

    operator = LinearOperator((len(v), len(v)), lambda x: multiply(x.reshape(-1, 1)), dtype=np.float64)
    return not cg(operator, v, rtol=1e-6, maxiter=_EASY_STEPS + 1)[1]


def estimated_diagonal(multiply: Callable[[np.ndarray], np.ndarray], n: int, *, is_rough: bool) -> np.ndarray:
    """About the diagonal; or a constant, if the rows are of one size. It is zero where a row is.

    Ruiz's equilibration, with the rows' norms taken from random probes, brings them to about one size. Unless
    `is_rough`, the mean of z·(A·z) over further probes then corrects that.
    """
    rng, s = np.random.default_rng(0), np.ones((n, 1))
    for number in range(_MOST_ROUNDS):
        norms = np.hypot.reduce(s * multiply(s * rng.standard_normal((n, _PROBES))), axis=1) / _PROBES**0.5
        if not (is_live := (norms > 0) & (norms < np.inf)).any():
            return norms
        logs = np.log(norms[is_live])
        usual = np.exp(logs.mean())
        is_tame = abs(logs - logs.mean()).max() < np.log(_OUTLYING)
        is_level = is_tame and logs.var() < _LEVEL
        if not number and (is_level or (not is_rough and _is_easy_unscaled(multiply, rng.standard_normal(n)))):
            return np.where(is_live, usual, norms)
        if is_tame and logs.var() < _NEARLY_LEVEL:
            break
        if number and not is_rough and n <= _SMALL:
            return np.diagonal(multiply(np.eye(n))).copy()
        s[is_live, 0] /= np.sqrt(norms[is_live])
    shares = np.ones(n)
    if not is_rough:
        signs = (2.0 * rng.integers(0, 2, (n, _PROBES)) - 1 for _ in range(_FINE_PROBES // _PROBES))
        shares = sum(np.einsum("ij,ij->i", z, s * multiply(s * z)) for z in signs) / _FINE_PROBES / usual
        shares = np.maximum(shares, norms / usual / 4)  # where a long row's noise hides the diagonal
    return np.where(is_live, shares * usual / s[:, 0] / s[:, 0], norms)
