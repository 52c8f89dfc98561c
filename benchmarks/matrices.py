"""The benchmark matrices, by name."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

import dmincos
from dmincos import gallery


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


def load(name: str) -> Any:
    """``poisson3d:25`` and the like, ``shuffled:25``, ``trilinear:25``, ``dense:4000``, or a file."""
    if Path(name).exists():
        return dmincos.read_matrix(name)
    kind, size = name.split(":")
    if kind == "dense":
        tall = gallery.normal(4 * int(size), int(size))
        return tall.T @ tall
    own = {"shuffled": shuffled_diffusion, "trilinear": trilinear}
    return (own.get(kind) or getattr(gallery, kind))(int(size))
