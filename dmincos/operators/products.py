"""Sums of products of tiles, as chains of tasks that each hold only a few tiles."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import Task, TaskRef

from dmincos.graphs import Graph, from_tasks, unique_name

MIRRORED = "mirrored"  # the start of the name of a symmetric array whose upper tiles are its lower ones, turned
_TERMS_PER_TASK = 4


def turned(node: Any) -> Task:
    """A transpose inside the task that uses it, so that no worker stores or sends it."""
    return Task(None, np.transpose, node)


def tile_of(array: da.Array, i: int, j: int) -> Any:
    return (
        turned(TaskRef((array.name, j, i)))
        if array.name.startswith(MIRRORED) and i < j
        else TaskRef((array.name, i, j))
    )


def _add_products(total: np.ndarray | None, *factors: Any) -> np.ndarray | None:
    """A missing right factor is the left one's transpose.

    NumPy would notice that itself only while both lie in one aligned array. A tile that is computed again after a
    loss must come out the same to the last bit, or it would not fit the tiles that were made from the first.
    """
    for left, right in zip(factors[::2], factors[1::2]):
        left = np.require(left, requirements="A") if right is None else left
        product = left @ (left.T if right is None else right)
        total = product if total is None else np.add(total, product, out=product)
    return total


def sum_of_products(graph: Graph, key: tuple[Any, ...], terms: list[tuple[Any, Any]]) -> Task:
    """The last link of the chain, to be put in the task for `key`. It gives None if there are no terms."""
    total = None
    for first in range(0, max(len(terms), 1), _TERMS_PER_TASK):
        factors = [tile for term in terms[first : first + _TERMS_PER_TASK] for tile in term]
        if first + _TERMS_PER_TASK >= len(terms):
            break
        link = ("partial-" + key[0], *key[1:], first)
        graph[link], total = Task(link, _add_products, total, *factors), TaskRef(link)
    return Task(None, _add_products, total, *factors)


def add_product(graph: Graph, key: tuple[Any, ...], terms: list[tuple[Any, Any]]) -> None:
    last = sum_of_products(graph, key, terms)
    graph[key] = Task(key, last.func, *last.args)


def tiled_product(inputs: Graph, tile: Callable[[int, int], Any], pattern: np.ndarray, block: da.Array) -> da.Array:
    """A square matrix times a dask array. Tiles where `pattern` is false are zero, and cost nothing."""
    name, graph = unique_name("multiply"), Graph()
    for i, j in np.ndindex(block.numblocks):
        inner = np.flatnonzero(pattern[i]).tolist() or [i]
        add_product(graph, (name, i, j), [(tile(i, k), tile_of(block, k, j)) for k in inner])
    return from_tasks(name, inputs | graph, block.chunks, block)
