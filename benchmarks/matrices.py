"""The benchmark matrices, by name. The public ones are read from the folder in DMINCOS_DATA."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

import dmincos
from dmincos import gallery

DATA = Path(os.environ.get("DMINCOS_DATA", "data"))
RTOL = {"ex15": 1e-3, "pegase13659_B": 1e-5}  # so that, like the peers, they need no corrections


def shuffled_diffusion(k: int, seed: int = 0) -> sp.csr_array:
    """3-D diffusion with an independent conductivity from 10^U(-1/2, 1/2) on each link, in random order."""
    rng = np.random.default_rng(seed)
    laplacian = gallery.poisson3d(k)
    links = sp.triu(laplacian, 1, format="csr")
    links.data = 10 ** rng.uniform(-0.5, 0.5, links.nnz)
    links = links + links.T
    matrix = sp.csr_array(sp.diags_array(links.sum(axis=1) + laplacian.sum(axis=1)) - links)
    order = rng.permutation(k**3)
    return matrix[order][:, order]


def trilinear(k: int) -> sp.csr_array:
    """The 3-D Laplacian by trilinear elements. Its rows are too long for any unknown to be worth eliminating."""
    stiffness, mass = (sp.diags_array(row, offsets=(-1, 0, 1), shape=(k, k)) for row in ((-1.0, 2, -1), (1.0, 4, 1)))
    terms = ([stiffness if axis == along else mass for axis in range(3)] for along in range(3))
    return sp.csr_array(sum(sp.kron(sp.kron(x, y), z, format="csr") for x, y, z in terms)) / 36


def random_graph(n: int, degree: int = 10) -> sp.csr_array:
    """Laplacian + I of a random graph: its factor fills in, and a few steps invert it."""
    ends = np.random.default_rng(0).integers(0, n, (2, n * degree // 2))
    links = sp.csr_array((np.ones(ends.shape[1]), tuple(ends)), shape=(n, n))
    links = links + links.T
    return sp.csr_array(sp.diags_array(links.sum(axis=1) + 1) - links)


def matern(n: int, nugget: float = 1e-3) -> np.ndarray:
    """A Matérn 3/2 kernel on random points of the unit square, with length scale 0.1."""
    return matern_block(np.arange(n)[:, None], np.arange(n), n, nugget)


def matern_block(i: np.ndarray, j: np.ndarray, n: int, nugget: float = 1e-3) -> np.ndarray:
    points = np.random.default_rng(0).random((n, 2)) @ [1, 1j] * np.sqrt(3) / 0.1
    rows, columns = i[:, :1].astype(int), np.atleast_2d(j)[:1].astype(int)
    block = np.empty((len(rows), columns.shape[1]))
    for first in range(0, len(rows), 256):
        part = rows[first : first + 256]
        distance = abs(points[part] - points[columns])
        block[first : first + 256] = (1 + distance) * np.exp(-distance) + nugget * (part == columns)
    return block


def public(folder: str) -> list[str]:
    return sorted(path.stem for path in (DATA / folder).glob("*.npz"))


def load(name: str) -> Any:
    """``poisson3d:25`` and the like, a generator above, a file, or a public matrix. A name with _B is a design."""
    for path in (Path(name), *DATA.glob(f"*/{Path(name).name}.*")):
        if path.is_file():
            matrix = dmincos.read_matrix(path)
            return sp.csr_array(matrix) if sp.issparse(matrix) else matrix
    kind, size = name.split(":")
    if kind == "dense":
        tall = gallery.normal(4 * int(size), int(size))
        return tall.T @ tall
    own = {"shuffled": shuffled_diffusion, "trilinear": trilinear, "graph": random_graph, "matern": matern}
    return (own.get(kind) or getattr(gallery, kind))(int(size))


def squared(matrix: Any) -> Any:
    """A itself, or BᵀB for a design."""
    return matrix if matrix.shape[0] == matrix.shape[1] else sp.csr_array(matrix.T @ matrix)
