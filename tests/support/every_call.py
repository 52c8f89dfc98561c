"""The calls for the inverse and its parts, in one form: `BOUNDED[name](matrix, gram, **options)` gives an `Outcome`.

Its `error` takes the exact inverse Z, and returns the true error in the sense of the call's own bound.
"""

from collections import namedtuple

import numpy as np
import scipy.sparse as sp
from oracles import dense

import dmincos

Outcome = namedtuple("Outcome", "result error")


def _size(matrix):
    return matrix.shape[1]


def _relative(found, exact, axis=None):
    return _ratio(np.sqrt(np.square(found - exact).sum(axis)), np.sqrt(np.square(exact).sum(axis)))


def _entry_error(found, Z, rows, columns):
    root = np.sqrt(Z.diagonal())
    return _ratio(abs(found - Z[rows, columns]), root[rows] * root[columns])


def _ratio(errors, sizes):
    """What constraints make zero must be exactly zero."""
    return np.where(errors == 0, 0, errors / np.where(sizes > 0, sizes, 1e-300)).max()


class FromRoot(np.ndarray):
    """Z = T·Tᵀ. It keeps T, since a quadratic form of the rounded Z can cancel."""

    def __new__(cls, T):
        Z = (T @ T.T).view(cls)
        Z.root = T
        return Z


class Exact(np.ndarray):
    """Z, with its own solutions for `columns`, which Z·V could lose to cancellation."""

    def __new__(cls, Z, solutions):
        Z = Z.view(cls)
        Z.solutions = solutions
        return Z


def _solved(Z, V):
    return Z.solutions if isinstance(Z, Exact) else Z @ V


def _forms(Z, V):
    return np.square(Z.root.T @ V).sum(axis=0) if isinstance(Z, FromRoot) else (V * _solved(Z, V)).sum(axis=0)


def columns(n):
    return np.column_stack([np.ones(n), np.random.default_rng(n).standard_normal((n, 2))])


def whole(matrix, gram, **options):
    result = (dmincos.gram_inverse if gram else dmincos.inverse)(matrix, **options)
    return Outcome(result, lambda Z: _relative(result.X.compute(), Z))


def solve(matrix, gram, **options):
    result = dmincos.solve(matrix, V := columns(_size(matrix)), gram=gram, **options)
    return Outcome(result, lambda Z: _relative(result.x, _solved(Z, V), 0))


def diagonal(matrix, gram, **options):
    result = dmincos.inverse_diagonal(matrix, gram=gram, **options)
    return Outcome(result, lambda Z: _ratio(abs(result.diagonal - Z.diagonal()), Z.diagonal()))


def forms(matrix, gram, **options):
    result = dmincos.inverse_diagonal(matrix, (V := columns(_size(matrix))).T, gram=gram, **options)
    return Outcome(result, lambda Z: _ratio(abs(result.diagonal - _forms(Z, V)), _forms(Z, V)))


def entries(matrix, gram, **options):
    n = _size(matrix)
    result = dmincos.inverse_entries(matrix, sp.eye_array(n) + sp.eye_array(n, k=1), gram=gram, **options)
    found = result.X.tocoo()
    assert found.nnz == 2 * n - 1
    return Outcome(result, lambda Z: _entry_error(found.data, Z, found.row, found.col))


def block(matrix, gram, **options):
    result = dmincos.inverse_block(matrix, index := [_size(matrix) - 1, 0, 1], gram=gram, **options)
    return Outcome(result, lambda Z: _entry_error(result.X, Z, *np.ix_(index, index)))


BOUNDED = {call.__name__: call for call in (whole, solve, diagonal, forms, entries, block)}


def preconditioned_spectrum(name, matrix, gram, A):
    """The eigenvalues of M·A."""
    M = getattr(dmincos, name)(matrix, gram=gram)
    root = np.linalg.cholesky(A)
    return np.linalg.eigvalsh(root.T @ (dense(M.X) @ root if name == "sparse_inverse" else M @ root))
