"""Matrices to differentiate, and their dense functions in either framework."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from dmincos import gallery


def laplacian(side):
    grid = gallery.poisson2d(side)
    return sp.csr_array(grid - sp.diags_array(grid.sum(axis=1)))


def conditioned(condition, side=7, seed=0):
    """A weighted grid with that condition number, whose entries are stored in a random order."""
    rng, links = np.random.default_rng(seed), sp.triu(laplacian(side), 1, format="csr")
    links.data *= rng.uniform(0.5, 2, links.nnz)
    links = links + links.T
    singular = links - sp.diags_array(links.sum(axis=1))
    A = (singular + np.linalg.eigvalsh(singular.toarray())[-1] / (condition - 1) * sp.eye_array(side**2)).tocoo()
    order = rng.permutation(A.nnz)
    return sp.coo_array((A.data[order], (A.row[order], A.col[order])), A.shape)


def with_repeats(A):
    """The same matrix, with some entries stored twice and with mirror images that differ."""
    rng = np.random.default_rng(1)
    again = rng.choice(A.nnz, 20, replace=False)
    parts = rng.standard_normal(20)
    values = np.concatenate([A.data, parts, -parts])
    places = np.concatenate([A.row, A.row[again], A.col[again]]), np.concatenate([A.col, A.col[again], A.row[again]])
    return sp.coo_array((values, places), A.shape)


# Each matrix with its constraints.
CASES = {
    "condition 10": (conditioned(10), None),
    "condition 1e6": (conditioned(1e6), None),
    "repeats": (with_repeats(conditioned(100)), None),
    "full": (sp.coo_array(gallery.lehmer(6)), None),
    "intrinsic": (laplacian(6).tocoo(), "nullspace"),
    "two rows": (conditioned(1e6, 6), np.random.default_rng(2).standard_normal((2, 36))),
}


class Dense:
    """The four functions, by the dense linear algebra of `xp`, which is `jax.numpy` or `torch`."""

    def __init__(self, xp, A, constraints):
        self.xp, self.n, self.rows, self.columns = xp, A.shape[0], A.row.astype(np.int64), A.col.astype(np.int64)
        rows = np.ones((1, self.n)) if isinstance(constraints, str) else constraints
        self.basis = xp.asarray(np.eye(self.n) if rows is None else scipy.linalg.null_space(rows))
        self.left, self.right = (xp.asarray(np.eye(self.n)[each]) for each in (self.rows, self.columns))

    def _reduced(self, values):
        matrix = (self.left.T * values) @ self.right
        return self.basis.T @ (matrix + matrix.T) @ self.basis / 2

    def _inverse(self, values):
        return self.basis @ self.xp.linalg.inv(self._reduced(values)) @ self.basis.T

    def logdet(self, values):
        return 2 * self.xp.log(self.xp.linalg.cholesky(self._reduced(values)).diagonal()).sum()

    def solve(self, values, b):
        return self._inverse(values) @ b

    def inverse_entries(self, values):
        return self._inverse(values)[self.rows, self.columns]

    def inverse_diagonal(self, values):
        return self._inverse(values).diagonal()


def scalar_function(xp, model, n, name):
    """One of the model's functions as a scalar function of the values, with the accuracy of its gradient."""
    b, weights = xp.asarray(np.random.default_rng(4).standard_normal((2, n, 2)))
    sines = xp.asarray(np.sin(np.arange(len(model.rows))))
    return {
        "logdet": (model.logdet, 1e-8),
        "solve": (lambda values: (weights * model.solve(values, b)).sum(), 1e-8),
        "diagonal": (lambda values: weights[:, 0] @ model.inverse_diagonal(values), 1e-5),
        "entries": (lambda values: sines @ model.inverse_entries(values), 1e-5),
    }[name]


def along_directions(name, model, dense, values, directions):
    """That function of our model and of the dense one, as functions of the steps along the directions."""
    functions = (scalar_function(dense.xp, each, dense.n, name)[0] for each in (model, dense))
    return [lambda theta, function=function: function(values + theta @ directions) for function in functions]


def assert_near(found, exact, rtol):
    found, exact = np.asarray(found), np.asarray(exact)
    assert found.shape == exact.shape and np.linalg.norm(found - exact) <= rtol * np.linalg.norm(exact)
