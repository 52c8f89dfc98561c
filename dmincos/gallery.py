"""The test matrices of Chehab and Raydan's paper."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from dmincos.errors import require_integer

__all__ = ["lehmer", "normal", "poisson2d", "poisson3d", "wathen"]

# 45 times the mass matrix of an 8-node serendipity element is circulant in pairs of nodes.
# These are its rows for a corner and for the next edge node, going round the element.
_CORNER_ROW = (6, -6, 2, -8, 3, -8, 2, -6)
_EDGE_ROW = (-6, 32, -6, 20, -8, 16, -8, 20)
_NODES_ROUND_ELEMENT = ((0, 0), (0, 1), (0, 2), (1, 2), (2, 2), (2, 1), (2, 0), (1, 0))


def _laplacian(k: int, dimensions: int) -> sp.csr_array:
    require_integer("k", k, 1)
    line = sp.csr_array(2 * sp.eye_array(k) - sp.eye_array(k, k=1) - sp.eye_array(k, k=-1))
    grid = line
    for _ in range(dimensions - 1):
        grid = sp.kronsum(grid, line, format="csr")
    return sp.csr_array(grid)


def poisson2d(k: int) -> sp.csr_array:
    """The 5-point Dirichlet Laplacian on a k × k grid, of order k²."""
    return _laplacian(k, 2)


def poisson3d(k: int) -> sp.csr_array:
    """The 7-point Dirichlet Laplacian on a k × k × k grid, of order k³."""
    return _laplacian(k, 3)


def wathen(nx: int, ny: int | None = None, seed: int = 0) -> sp.csr_array:
    """Wathen's mass matrix on nx × ny elements with densities from U(0, 100).

    Its order is 3·nx·ny + 2·nx + 2·ny + 1; `ny` defaults to `nx`. Whatever the densities, the eigenvalues
    after Jacobi scaling lie in [1/4, 9/2].
    """
    ny = nx if ny is None else ny
    require_integer("nx", nx, 1)
    require_integer("ny", ny, 1)
    is_node = np.ones((2 * ny + 1, 2 * nx + 1), dtype=bool)
    is_node[1::2, 1::2] = False
    number = np.cumsum(is_node).reshape(is_node.shape) - 1
    nodes = np.stack([number[y::2, x::2][:ny, :nx].ravel() for y, x in _NODES_ROUND_ELEMENT], axis=1)
    element = np.array([np.roll(row, 2 * side) for side in range(4) for row in (_CORNER_ROW, _EDGE_ROW)]) / 45
    density = 100 * np.random.default_rng(seed).random(nx * ny)
    values = density[:, None] * element.ravel()
    matrix = sp.csr_array((values.ravel(), (np.repeat(nodes, 8, axis=1).ravel(), np.tile(nodes, 8).ravel())))
    return sp.csr_array((matrix + matrix.T) / 2)  # duplicates are summed in no fixed order


def lehmer(n: int) -> np.ndarray:
    """The dense matrix with entries min(i, j) / max(i, j). Its inverse is tridiagonal."""
    require_integer("n", n, 1)
    index = np.arange(1.0, n + 1)
    return np.minimum.outer(index, index) / np.maximum.outer(index, index)


def normal(m: int, n: int, seed: int = 0) -> np.ndarray:
    """An m × n matrix of independent standard normal entries, for least squares."""
    require_integer("m", m, 1)
    require_integer("n", n, 1)
    return np.random.default_rng(seed).standard_normal((m, n))
