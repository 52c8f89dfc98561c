"""A matrix's fingerprint, by which an unfinished store knows its problem again."""

from __future__ import annotations

import hashlib
from typing import Any

import numpy as np
import scipy.sparse as sp
from dask import delayed

from dmincos.operators import validation
from dmincos.runners.base import Runner


def _digest(block: Any) -> bytes:
    digest = hashlib.sha256(repr(tuple(map(int, block.shape))).encode())
    if validation.is_linear_operator(block):  # rounded, since a product may not repeat to the last bit
        image = np.asarray(block @ np.random.default_rng(0).standard_normal(block.shape[1]), dtype=float)
        mantissas, exponents = np.frexp(image)
        parts = [mantissas.astype(np.float32), exponents]
    elif sp.issparse(block):
        block = validation.without_zeros(block)
        parts = [block.indptr.astype(np.int64), block.indices.astype(np.int64), block.data]
    else:
        parts = list(block)
    for part in parts:
        digest.update(np.ascontiguousarray(part).data)
    return digest.digest()


def matrix_digest(matrix: Any, runner: Runner) -> str:
    """A hash of the checked entries, as stored: sparse or dense, and in these chunks."""
    if validation.is_dask(matrix):
        blocks = runner.compute(*map(delayed(_digest), matrix.to_delayed(optimize_graph=False).ravel()))
        return hashlib.sha256(b"".join(blocks)).hexdigest()
    return _digest(matrix).hex()
