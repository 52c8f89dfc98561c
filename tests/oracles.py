"""Independent answers: the paper's algorithms line by line, and plain checks."""

import numpy as np
import scipy.sparse as sp


def dense(matrix):
    return matrix.toarray() if sp.issparse(matrix) else np.asarray(matrix)


def residual(A, X):
    X = np.asarray(X)
    return np.linalg.norm(np.eye(len(X)) - A @ X)


def with_spectrum(eigenvalues, seed=0):
    q = np.linalg.qr(np.random.default_rng(seed).standard_normal((len(eigenvalues),) * 2))[0]
    matrix = (q * eigenvalues) @ q.T
    return (matrix + matrix.T) / 2


def random_sparse_spd(n, seed, density=0.02):
    rng = np.random.default_rng(seed)
    links = sp.random_array((n, n), density=density / 2, rng=rng, data_sampler=lambda size: rng.normal(size=size))
    links = links + links.T
    scale = sp.diags_array(10 ** rng.uniform(-0.3, 0.3, n))
    return sp.csr_array(scale @ (links + sp.diags_array(abs(links).sum(axis=1) + 0.3)) @ scale)


def merit(XA):
    return 1 - np.trace(XA) / np.linalg.norm(XA) / np.sqrt(len(XA))


def algorithm1(A, steps, length=None, X=None):
    """Returns the iterates. `length(X, D, alpha)` may replace the optimal step."""
    n = len(A)
    X = np.eye(n) if X is None else X
    iterates = [np.sqrt(n) * X / np.linalg.norm(X @ A)]
    for _ in range(steps):
        X = iterates[-1]
        w = np.trace(X @ A)
        D = -(w / n * X @ A - np.eye(n)) / n
        beta, mu = np.trace(D @ A), np.vdot(X @ A, D @ A)
        alpha = abs((n * beta - w * mu) / (beta * mu - w * np.linalg.norm(D @ A) ** 2))
        Z = X + (length(X, D, alpha) if length else alpha) * D
        iterates.append(np.sign(np.trace(Z @ A)) * np.sqrt(n) * Z / np.linalg.norm(Z @ A))
    return iterates


def algorithm2(B, steps):
    n = B.shape[1]
    iterates = [np.sqrt(n) / np.linalg.norm(B.T @ B) * np.eye(n)]
    for _ in range(steps):
        X = iterates[-1]
        C = B @ X
        w = np.vdot(C, B)
        D = -(w / n * C.T @ B - np.eye(n)) / n
        BD = B @ D
        mu, beta = np.vdot(BD.T @ B, C.T @ B), np.vdot(BD, B)
        alpha = abs((n * beta - w * mu) / (beta * mu - w * np.linalg.norm(BD.T @ B) ** 2))
        Z = X + alpha * D
        Z = (Z + Z.T) / 2
        image = (B @ Z).T @ B
        iterates.append(np.sign(np.trace(image)) * np.sqrt(n) * Z / np.linalg.norm(image))
    return iterates


def merits(iterates, A):
    return np.array([merit(X @ A) for X in iterates])


def poisson3d_inverse_diagonal(k):
    index = np.arange(1, k + 1)
    values = 2 - 2 * np.cos(index * np.pi / (k + 1))
    squares = 2 / (k + 1) * np.sin(np.outer(index, index) * np.pi / (k + 1)) ** 2
    reciprocals = 1 / (values[:, None, None] + values[:, None] + values)
    return np.einsum("ia,jb,kc,abc->ijk", squares, squares, squares, reciprocals, optimize=True).ravel()
