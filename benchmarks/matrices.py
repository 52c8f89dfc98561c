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


def load(name: str) -> Any:
    """``poisson3d:25`` and the like, ``shuffled:25``, ``dense:4000``, or a file."""
    if Path(name).exists():
        return dmincos.read_matrix(name)
    kind, size = name.split(":")
    if kind == "dense":
        tall = gallery.normal(4 * int(size), int(size))
        return tall.T @ tall
    return (shuffled_diffusion if kind == "shuffled" else getattr(gallery, kind))(int(size))
