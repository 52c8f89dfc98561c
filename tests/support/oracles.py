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


def refined_columns(A, columns):
    """Those columns of the inverse, by LU and refinement in extended precision."""
    from scipy.sparse.linalg import splu

    matrix = sp.csr_array(A).astype(np.longdouble)
    s = 2.0 ** -np.round(np.log2(matrix.diagonal().astype(float)) / 2)
    solve = splu(
        sp.csc_array(sp.diags_array(s) @ matrix.astype(float) @ sp.diags_array(s)), "MMD_AT_PLUS_A", 0.01
    ).solve
    v = np.zeros((len(s), len(columns)), np.longdouble)
    v[columns, range(len(columns))] = 1
    x = np.zeros_like(v)
    for _ in range(6):
        x += s[:, None] * solve(s[:, None] * (v - matrix @ x).astype(float))
    return x


def _whole_numbers(values, bits):
    return np.frompyfunc(int, 1, 1)(np.ldexp(values, bits))


def exact_solutions(A, V, gram=False):
    """A⁻¹V, or (AᵀA)⁻¹V, to the last digit of a long double. Its residuals are computed in Python's integers."""
    from scipy.sparse.linalg import splu

    matrix = sp.csr_array(A, dtype=float)
    diagonal = matrix.power(2).sum(axis=0) if gram else matrix.diagonal()
    s = 2.0 ** -np.round(np.log2(np.where(diagonal > 0, diagonal, 1)) / 2)
    scaled = sp.csr_array(matrix @ sp.diags_array(s) if gram else sp.diags_array(s) @ matrix @ sp.diags_array(s))
    m, sizes = scaled.shape[0], 2.0 ** np.frexp(abs(V * s[:, None]).max(axis=0))[1]
    factors = [
        (each, _whole_numbers(each.data, 120)) for each in ([scaled, sp.csr_array(scaled.T)] if gram else [scaled])
    ]
    if gram:  # the augmented system, which loses only the digits of B's condition number
        lu = splu(sp.block_array([[1e-8 * sp.eye_array(m), scaled], [scaled.T, None]], format="csc"))
    else:
        lu = splu(sp.csc_array(scaled))
    bits = 120 * (1 + len(factors))
    v, x = _whole_numbers(V * s[:, None] / sizes, bits), np.zeros(V.shape, object)
    for count in range(80):
        image = x
        for each, entries in factors if count else ():
            spans = (slice(*ends) for ends in zip(each.indptr, each.indptr[1:]))
            image = np.array([np.dot(entries[span], image[each.indices[span]]) for span in spans])
        r = np.ldexp((v - image).astype(float), -bits)
        step = -1e-8 * lu.solve(np.vstack([np.zeros((m, r.shape[1])), r * 1e16]))[m:] if gram else lu.solve(r)
        x = x + _whole_numbers(step, 120)
        if (abs(step).max(axis=0) <= 1e-19 * np.ldexp(abs(x).max(axis=0).astype(float), -120)).all():
            high = x.astype(float)
            return (
                np.ldexp(high + (x - _whole_numbers(high, 0)).astype(float).astype(np.longdouble), -120)
                * s[:, None]
                * sizes
            )
    raise AssertionError("the matrix is too near to singular for this oracle")


def true_error(A, X, exact=None):
    exact = refined_columns(A, np.arange(A.shape[0])) if exact is None else exact
    return float(np.sqrt(np.square(np.asarray(X) - exact).sum() / np.square(exact).sum()))


def matern(points, others, nugget=0.0):
    distance = np.sqrt(3) / 0.2 * np.linalg.norm(points[:, None] - others, axis=2)
    return (1 + distance) * np.exp(-distance) + nugget * np.eye(*distance.shape)


def patterned(kind, n, seed=0):
    """An SPD matrix with a named pattern, in shuffled order and with mildly mixed units."""
    rng = np.random.default_rng(seed)
    index = np.arange(n)
    rows, columns = {
        "diagonal": lambda: (index[:0], index[:0]),
        "disconnected": lambda: (
            np.tile(index, 2),
            np.minimum(np.tile(index // 37 * 37, 2) + rng.integers(0, 37, 2 * n), n - 1),
        ),
        "arrow": lambda: (np.tile(index, 2), np.repeat([0, 1 % n], n)),
        "banded": lambda: (np.repeat(index, 9), np.minimum(np.add.outer(index, range(9)).ravel(), n - 1)),
        "nearly dense": lambda: rng.integers(0, n, (2, n * n // 16)),
        "random": lambda: rng.integers(0, n, (2, 2 * n)),
    }[kind]()
    links = sp.csr_array((rng.normal(size=len(rows)), (rows, columns)), (n, n))
    links = links + links.T
    scale, order = sp.diags_array(2.0 ** rng.integers(-3, 4, n)), rng.permutation(n)
    return sp.csr_array(scale @ (links + sp.diags_array(abs(links).sum(axis=1) + 0.01)) @ scale)[order][:, order]


PATTERNS = "diagonal", "disconnected", "arrow", "banded", "nearly dense", "random"
