"""The matrices behind the stored pickles. They use no random numbers, so they are the same everywhere."""

import dask.array as da
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import dmincos

N = 510  # just large enough for the sparse factor
SPARSE = sp.diags_array([-1.0, 2.5 + np.arange(N) % 3, -1.0], offsets=[-1, 0, 1], shape=(N, N)).tocsr()
UNEVEN = sp.csr_array(SPARSE + 1e-9 * sp.eye_array(N, k=7))
DENSE = np.minimum.outer(*[np.arange(1.0, 13)] * 2) / np.maximum.outer(*[np.arange(1.0, 13)] * 2)
TALL = np.vander(np.arange(1.0, 21) / 7, 4)
SPARSE_TALL = sp.vstack([SPARSE / 3, sp.eye_array(N)], format="csr")
POWERS = np.vander(np.arange(30) / 29, 12)  # BᵀB is beyond float64
WALK = sp.diags_array([-1.0, np.r_[1, [2.0] * 10, 1], -1.0], offsets=[-1, 0, 1], shape=(12, 12)).tocsr()
LONG_ROW = sp.vstack([3 * sp.eye_array(700), np.full((1, 700), 0.1)], format="csr")  # BᵀB is never formed
NAMES = list("abcdefghijkl")


def failure_of(call, *arguments, **options):
    try:
        call(*arguments, **options)
    except dmincos.ConvergenceError as error:
        return error.with_traceback(None)  # which would put paths into the pickle


def every_kind():
    """One of each thing that a caller may pickle, by the public calls alone, for the samples of a release."""
    ones, tiles, seen = np.ones(12), da.from_array(DENSE, 5), []
    dmincos.inverse(DENSE, method="mincos", maxiter=2, check=False, callback=seen.append)
    return {
        "inverse": dmincos.inverse(DENSE),
        "symmetric inverse": dmincos.inverse(DENSE, symmetric=True, chunks=5),
        "inverse by mincos": dmincos.inverse(DENSE, method="stea2", chunks=5),
        "inverse of tiles": dmincos.inverse(tiles, traces="exact", chunks=5),
        "constrained inverse": dmincos.inverse(WALK, constraints="nullspace"),
        "gram inverse": dmincos.gram_inverse(POWERS),
        "failed inverse": dmincos.inverse(WALK, factor=False, check=False),
        "failed sparse inverse": dmincos.inverse(SPARSE - 3 * sp.eye_array(N) / 2, factor=False, check=False),
        "diagonal": dmincos.inverse_diagonal((DENSE, NAMES)),
        "entries": dmincos.inverse_entries(SPARSE),
        "block": dmincos.inverse_block((DENSE, NAMES), ["c", "b"]),
        "solve": dmincos.solve(DENSE, ones),
        "lazy solve": dmincos.solve(DENSE, da.ones((12, 3), chunks=2)),
        "sample": dmincos.sample(SPARSE, 3, seed=1),
        "sparse_inverse": dmincos.sparse_inverse(DENSE),
        "factorization": dmincos.factorize((DENSE, NAMES)),
        "refactorization": dmincos.factorize(2 * SPARSE, like=dmincos.factorize(SPARSE)),
        "constrained factorization": dmincos.factorize(WALK, constraints=ones),
        "factorization without a null space": dmincos.factorize(DENSE, constraints="nullspace"),
        "fit": dmincos.lstsq(TALL, np.arange(20.0), method=dmincos.Conjugate()),
        "lazy fit": dmincos.lstsq(da.from_array(TALL, 7), np.arange(20.0), weights=da.ones(20, chunks=7)),
        "operator fit": dmincos.lstsq(aslinearoperator(TALL), np.arange(20.0)),
        "constrained fit": dmincos.lstsq(TALL, np.arange(20.0), constraints=np.ones(4)),
        "constrained iterative fit": dmincos.lstsq(TALL, np.arange(20.0), constraints=np.ones(4), factor=False),
        "correlated fit": dmincos.lstsq(TALL[:12], np.sin(np.arange(12.0)), covariance=DENSE),
        "dense preconditioner": dmincos.preconditioner((DENSE, NAMES)),
        "sparse preconditioner": dmincos.preconditioner(SPARSE),
        "unscaled preconditioner": dmincos.preconditioner(SPARSE, scaling="none"),
        "operator preconditioner": dmincos.preconditioner(aslinearoperator(DENSE)),
        "gram preconditioner": dmincos.preconditioner(aslinearoperator(TALL), gram=True),
        "long row preconditioner": dmincos.preconditioner(LONG_ROW, gram=True),
        "methods": [dmincos.MinCos(), dmincos.Random(0.3), dmincos.ABBmin(), dmincos.Stea1(), dmincos.Stea2(4)],
        "iteration": seen[-1],
        "error": failure_of(dmincos.inverse_diagonal, WALK),
    }
