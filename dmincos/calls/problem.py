"""From the caller's matrix to an operator that the workers can hold, and the checks that depend on them."""

from __future__ import annotations

import hashlib
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import scipy.sparse as sp
from dask import delayed

from dmincos.errors import ClusterError, InputError, format_bytes
from dmincos.files import writing
from dmincos.graphs import unique_name
from dmincos.operators import tiled, validation
from dmincos.operators.build import spd_matrix
from dmincos.operators.tiled import TiledOperator
from dmincos.schedules.runner import Runner

_LARGEST_COPY = 2e9  # one message to the scheduler, and on to every worker


def tiled_operator(matrix: da.Array, gram: bool, scaling: str, size: int | None, runner: Runner) -> TiledOperator:
    n = matrix.shape[1]
    size = size or tiled.tile_size(n, runner.worker_memory() / (1 if runner.is_cluster else runner.threads))
    blocks = tiled.checked(matrix, "B" if gram else "A")
    with runner.one_level_of_threads(matrix.npartitions > 1):
        (is_sparse,) = runner.compute(delayed(sp.issparse)(blocks.blocks[0, 0].to_delayed()[0, 0]))
        if not (is_sparse or runner.is_cluster):  # workers can spill to disk
            require_memory(f"the dense {n} × {n} matrix takes", 8 * n * n, runner, "Use a cluster, or a sparse format")
        if gram:
            blocks = tiled.gram_tiles(blocks, n if is_sparse else size, lambda array: runner.persist(array)[0])
        (tiles,) = runner.persist(tiled.retiled(blocks, (size, size)))
    operator = TiledOperator(tiles, scaling, runner.compute)
    if not gram:
        operator.require_symmetric(validation.symmetry_tolerance(matrix.dtype), runner.compute)
    return operator


def why_too_large(operator: TiledOperator, runner: Runner) -> str:
    """Nothing if every worker can comfortably hold a copy."""
    size, room = operator.stored.sum(), min(_LARGEST_COPY, runner.worker_memory() / 16)
    if size <= room:
        return ""
    return f"every worker would need its own copy of A, which takes {format_bytes(size)} (limit: {format_bytes(room)})"


def gathered(operator: TiledOperator, runner: Runner) -> Any:
    """A small tiled matrix as one ndarray or CSR array."""
    tiles = iter(runner.gather(runner.hold(operator.tiles)))
    return tiled.assemble([[next(tiles) for _ in row] for row in operator.stored])


def whole_matrix(matrix: Any, gram: bool, runner: Runner) -> Any:
    """A or BᵀB, checked, for the calls that need it in one piece."""
    if not validation.is_dask(matrix):
        return spd_matrix(matrix, gram)
    operator = tiled_operator(matrix, gram, "none", None, runner)
    if reason := why_too_large(operator, runner):
        raise InputError(f"this call cannot work on so large a dask array: {reason}. inverse and gram_inverse can")
    return gathered(operator, runner)


def require_memory(what: str, size: float, runner: Runner, advice: str) -> None:
    if size > (room := runner.memory()):
        holder = "the workers have" if runner.is_cluster else "this machine has"
        raise InputError(
            f"{what} {format_bytes(size)}, and {holder} {format_bytes(room)} of memory available. {advice}"
        )


def _can_write_beside(marker: str) -> bool:
    try:
        with open(marker, "r+b"):
            return True
    except OSError:
        return False


def require_visible(folder: Path, runner: Runner) -> None:
    if not runner.is_cluster:
        return
    marker = folder / unique_name("probe")
    with writing(folder):
        marker.touch()
    try:
        blind = [worker for worker, sees in runner.on_workers(_can_write_beside, str(marker)).items() if not sees]
    finally:
        marker.unlink()
    if blind:
        raise ClusterError(
            f"{len(blind)} worker(s), such as {blind[0]}, cannot see or write {folder}. Workers write the blocks "
            "themselves: choose a path on a file system that all hosts share"
        )


def _digest(block: Any) -> bytes:
    digest = hashlib.sha256(repr(tuple(map(int, block.shape))).encode())
    if validation.is_linear_operator(block):  # rounded, since a product may not repeat to the last bit
        image = np.asarray(block @ np.random.default_rng(0).standard_normal(block.shape[1]), dtype=float)
        mantissas, exponents = np.frexp(image)
        parts = [mantissas.astype(np.float32), exponents]
    elif sp.issparse(block := validation.as_float(block, "the matrix")):
        parts = [block.indptr.astype(np.int64), block.indices.astype(np.int64), block.data]
    else:
        parts = list(block)
    for part in parts:
        digest.update(np.ascontiguousarray(part).data)
    return digest.digest()


def matrix_digest(matrix: Any, runner: Runner) -> str:
    """A hash of the entries, as stored: sparse or dense, and in these chunks."""
    if validation.is_dask(matrix):
        blocks = runner.compute(*map(delayed(_digest), matrix.to_delayed(optimize_graph=False).ravel()))
        return hashlib.sha256(b"".join(blocks)).hexdigest()
    return _digest(matrix).hex()


def fingerprint(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()
