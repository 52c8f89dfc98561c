"""Small pieces for building dask graphs by hand."""

from __future__ import annotations

import functools
import itertools
import os
import uuid
from collections.abc import Callable, Sequence
from typing import Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef

Graph = dict[Any, Any]
FAN_IN = 8

_numbers = itertools.count()


def edges_of(sizes: Sequence[int]) -> list[slice]:
    """The ranges that chunks of these sizes cover."""
    return [slice(stop - size, stop) for size, stop in zip(sizes, itertools.accumulate(sizes))]


def column_array(n: int, width: int, nodes: list[tuple[Any, ...]], inputs: Graph) -> da.Array:
    """An n × n dask array whose j-th block of columns is ``nodes[j][0](*nodes[j][1:])``."""
    name = unique_name("inverse")
    graph = inputs | {(name, 0, j): Task((name, 0, j), *node) for j, node in enumerate(nodes)}
    return from_tasks(name, graph, ((n,), tuple(min(width, n - first) for first in range(0, n, width))))


class ArrayAtHand(da.core.Array):
    """A dask array whose one block is in this process. Computing it skips the scheduler, which takes a millisecond."""

    @classmethod
    def of(cls, block: np.ndarray) -> ArrayAtHand:
        name = unique_name("inverse")
        layers = HighLevelGraph({name: {(name, 0, 0): DataNode((name, 0, 0), block)}}, {name: set()})
        array = cls(layers, name, tuple((size,) for size in block.shape), meta=np.empty((0, 0)))
        array.blocks_at_hand = {name: block}  # by name, which an assignment to the array changes
        return array

    def compute(self, **options: Any) -> np.ndarray:
        block = vars(self).get("blocks_at_hand", {}).get(self.name)
        return super().compute(**options) if block is None or options else block.copy()


def identity(value: Any) -> Any:
    return value


@functools.cache
def _token_of(process: int) -> str:
    return uuid.uuid4().hex[:24]


def unique_name(prefix: str) -> str:
    return f"{prefix}-{_token_of(os.getpid())}{next(_numbers):08x}"


def from_tasks(name: str, graph: Graph, chunks: Any, *inputs: da.Array) -> da.Array:
    layers = (
        HighLevelGraph.from_collections(name, graph, inputs) if inputs else HighLevelGraph({name: graph}, {name: set()})
    )
    return da.core.Array(layers, name, chunks, meta=np.empty((0, 0)))


def with_task_graph(array: Any) -> da.Array:
    """The array, backed by a plain task graph."""
    # Under the setting ``array.query-planning``, dask's arrays are expressions. Those of `da.core` never are.
    if isinstance(array, da.core.Array):
        return array
    array = array.optimize()
    return da.core.Array(dict(array.__dask_graph__()), array.name, array.chunks, meta=array._meta)


def add_blocks(*blocks: Any) -> Any:
    return sum(blocks[1:], blocks[0])


def tree_reduce(graph: Graph, keys: list[Any], combine: Callable[..., Any], fan_in: int = FAN_IN) -> Any:
    """Add tasks that combine `keys`, in order and a few at a time. Returns the root's key."""
    name, depth = unique_name("reduce"), 0
    while len(keys) > 1:
        groups = [keys[first : first + fan_in] for first in range(0, len(keys), fan_in)]
        keys, depth = [(name, depth, k) for k in range(len(groups))], depth + 1
        graph.update({key: Task(key, combine, *map(TaskRef, group)) for key, group in zip(keys, groups)})
    return keys[0]
