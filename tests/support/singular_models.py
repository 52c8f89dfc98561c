"""Matrices that are singular on purpose, and the dense formula N·(NᵀA·N)⁻¹·Nᵀ for them."""

from decimal import Decimal, localcontext

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from every_call import Exact, columns
from oracles import dense, exact_solutions, random_sparse_spd


def walk(n, order=1):
    differences = sp.eye_array(n, format="csr")
    for _ in range(order):
        differences = differences[1:] - differences[:-1]
    return sp.csr_array(differences.T @ differences)


def laplacian(links):
    links = sp.csr_array(links + links.T)
    return sp.csr_array(sp.diags_array(links.sum(axis=1)) - links)


def grid(k):
    return sp.csr_array(sp.kronsum(walk(k), walk(k)))


def island(n, rng):
    """Connected, with weights that are not whole numbers, so that its rows sum to zero only to rounding."""
    rows = np.tile(np.arange(1, n), 2)
    return laplacian(sp.csr_array((rng.uniform(0.2, 3, len(rows)), (rows, rng.integers(0, rows))), (n, n)))


def joined(*blocks):
    """From pairs of a matrix and its constraints."""
    return sp.block_diag([A for A, _ in blocks], "csr"), scipy.linalg.block_diag(*(C for _, C in blocks))


def with_islands(n, rng):
    sizes = n // 2, n // 4, 1, 2, 1, n - n // 2 - n // 4 - 4
    return joined(*((island(k, rng) if k > 1 else sp.csr_array((1, 1)), np.ones((1, k))) for k in sizes))


def _fixing(n, rng):
    """One unknown is fixed by a row of its own, two by their sum and difference, and one nearly."""
    C = np.zeros((5, n))
    C[0], C[1, 3], C[2, [5, 9]], C[3, [5, 9]], C[4, [n - 1, 7]] = 1, 2, 1, (1, -1), (1, 2.0**-17)
    return island(n, rng), C


def _in_units(n, rng):
    units = 2.0 ** rng.integers(-8, 9, n)
    return sp.csr_array(walk(n) * units * units[:, None]), 1 / units[None]


def _polynomials(n, count):
    return np.vander(np.arange(n, dtype=float), count).T


# Each gives A and independent rows C, from a size and a generator. For those in `SPANNING`, C spans A's null space.
SPANNING = {
    "first-order walk": lambda n, rng: (walk(n), _polynomials(n, 1)),
    "second-order walk": lambda n, rng: (walk(n, 2), _polynomials(n, 2)),
    "islands": with_islands,
    "beside a definite block": lambda n, rng: joined(
        (walk(n // 2, 2), _polynomials(n // 2, 2)), (random_sparse_spd(n - n // 2, 0, 0.1), np.zeros((0, n - n // 2)))
    ),
    "mixed units": _in_units,
}
MODELS = SPANNING | {
    "fixed unknowns": _fixing,
    "definite": lambda n, rng: (random_sparse_spd(n, 1, 0.1), rng.normal(size=(3, n))),
    "powers of the year": lambda n, rng: (walk(n, 3), np.vander(np.arange(1990.0, 1990 + n), 3).T),
    "slightly asymmetric": lambda n, rng: (island(n, rng).multiply(1 + 1e-13 * rng.random((n, n))), _polynomials(n, 1)),
    "steadied": lambda n, rng: (
        sp.csr_array(walk(n, 2).T @ sp.diags_array(8.0 ** (np.arange(n) % 2 * 5)) @ walk(n, 2)),
        _polynomials(n, 2),
    ),
    "tiny ridge": lambda n, rng: (walk(n) + 1e-11 * sp.eye_array(n), _polynomials(n, 1)),
    "other rows than the null space": lambda n, rng: (
        sp.block_diag([walk(n // 2, 2), walk(n - n // 2)], "csr"),
        rng.normal(size=(4, n)),
    ),
}


def model(name, n, seed=0):
    """Shuffled."""
    A, C = MODELS[name](n, rng := np.random.default_rng(seed))
    order = rng.permutation(n)
    return sp.csr_array(A)[order][:, order], C[:, order]


def by_formula(A, C):
    """Z, in float64."""
    N = scipy.linalg.null_space(dense(C))
    return N @ np.linalg.solve(N.T @ dense(A) @ N, N.T)


def _logdet(matrix):
    """Of the absolute value, for an array of decimals."""
    total = Decimal(1)
    while len(matrix):
        matrix = np.roll(matrix, -np.argmax(abs(matrix[:, 0])), axis=0)
        total, matrix = total * matrix[0, 0], matrix[1:, 1:] - np.outer(matrix[1:, 0], matrix[0, 1:] / matrix[0, 0])
    return abs(total).ln()


def exact_logdet(A, C):
    """det(NᵀA·N) is the bordered matrix's determinant over that of C·Cᵀ, up to its sign."""
    bordered = np.frompyfunc(Decimal, 1, 1)(np.block([[dense(A), C.T], [C, np.zeros((len(C),) * 2)]]))
    with localcontext(prec=60):
        rows = bordered[-len(C) :]
        return float(_logdet(bordered) - _logdet(rows @ rows.T))


def exactly(A, C):
    """The same Z to the last digit, from the bordered matrix, with its solutions for `columns`."""
    (p, n), C = C.shape, sp.csr_array(C)
    V = np.pad(np.hstack([np.eye(n), columns(n)]), ((0, p), (0, 0)))
    found = exact_solutions(sp.block_array([[sp.csr_array(A), C.T], [C, None]]), V)[:n]
    is_fixed = np.linalg.norm(scipy.linalg.null_space(dense(C) / abs(dense(C)).max(axis=1)[:, None]), axis=1) < 1e-10
    found[is_fixed] = found[:, :n][:, is_fixed] = 0
    found[:, abs(found).max(axis=0) < 1e-25] = 0  # for a column in the span of C's rows
    return Exact(found[:, :n], found[:, n:])
