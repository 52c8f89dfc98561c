"""The tall matrix of a least-squares problem, with its weights and ridge term."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef

from dmincos.graphs import Graph, add_blocks, identity, tree_reduce, unique_name
from dmincos.operators import validation
from dmincos.schedules import tiles


def _scale_rows(block: Any, factors: np.ndarray) -> Any:
    return sp.diags_array(factors.ravel(), format="csr") @ block


def weighted(tall: Any, root_weights: np.ndarray | None) -> Any:
    """B with checked entries and scaled rows. A dask B comes back in blocks of whole rows."""
    if validation.is_dask(tall):
        import dask.array as da

        tall = tiles.retiled(tiles.checked(tall, "B"), (tall.chunks[0], tall.shape[1]))
        if root_weights is None:
            return tall
        factors = da.core.from_array(root_weights[:, None], (tall.chunks[0], 1))
        return da.core.map_blocks(_scale_rows, tall, factors, chunks=tall.chunks, meta=np.empty((0, 0)))
    if validation.is_linear_operator(tall):
        from scipy.sparse.linalg import aslinearoperator

        return tall if root_weights is None else aslinearoperator(sp.diags_array(root_weights)) @ tall
    tall = validation.as_float(tall, "B")
    return tall if root_weights is None else _scale_rows(tall, root_weights)


def _misfit(rows: Any, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    residual = y - rows @ x
    return np.vstack([rows.T @ residual, np.einsum("ij,ij->j", residual, residual)])


def misfit(tall: Any, y: np.ndarray, x: np.ndarray, compute: Callable[..., Any]) -> tuple[np.ndarray, np.ndarray]:
    """Bᵀ(y − B·x), and ‖y − B·x‖² for each column."""
    if validation.is_dask(tall):
        name, graph = unique_name("misfit"), Graph()
        for k, part in enumerate(np.split(y, np.cumsum(tall.chunks[0])[:-1])):
            graph[name, k] = Task((name, k), _misfit, TaskRef((tall.name, k, 0)), part, TaskRef("x-" + name))
        root = tree_reduce(graph, list(graph), add_blocks)
        graph |= {"x-" + name: DataNode("x-" + name, x), name: Task(name, identity, TaskRef(root))}
        (both,) = compute(Delayed(name, HighLevelGraph.from_collections(name, graph, dependencies=[tall])))
    else:
        both = _misfit(tall, y, x)
    return both[:-1], both[-1]
