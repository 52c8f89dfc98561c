"""Exact traces when blocks depend on each other: A is tiled, or X is symmetrised at each step."""

from __future__ import annotations

import dask.array as da
import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

from dmincos.errors import WorkersChanged
from dmincos.graphs import Graph, add_blocks, from_tasks, identity, tree_reduce, unique_name
from dmincos.kernels import arrays
from dmincos.operators.spread import SpreadOperator, identity_like, symmetric_part
from dmincos.operators.validation import is_dask
from dmincos.solvers.mincos.engine import Engine
from dmincos.steps import Iterate, Step


def _reduced_sums(m: da.Array, *measured: da.Array | None) -> Delayed:
    name, graph = unique_name("sums"), Graph()
    present = [array for array in measured if array is not None]
    for i, j in np.ndindex(present[0].numblocks):
        tiles = [None if array is None else TaskRef((array.name, i, j)) for array in measured]
        graph[name, i, j] = Task((name, i, j), arrays.inner_products, TaskRef((m.name, i, 0)), *tiles)
    root = tree_reduce(graph, list(graph), add_blocks)
    graph[name] = Task(name, identity, TaskRef(root))
    return Delayed(name, HighLevelGraph.from_collections(name, graph, dependencies=[m, *present]))


def _lost() -> None:
    raise WorkersChanged("a block of X was lost with its worker. Run again with out= to keep the result on disk")


class CoupledEngine(Engine):
    """The iterate as a dask array whose blocks depend on each other.

    No block can be rebuilt alone, so losing one repeats all the steps since the origin.
    """

    steps_between_settling = 10

    def __init__(self, matrix: SpreadOperator, m: np.ndarray, *, symmetrize: bool) -> None:
        super().__init__(matrix.runner)
        self._matrix = matrix
        self._zero = da.wrap.zeros((matrix.n, matrix.n), chunks=matrix.chunks)
        self._m = da.core.from_array(m[:, None], chunks=(matrix.chunks[0], 1))
        self._v = identity_like(self._zero)
        self._multiply = lambda x: x if x.name == self._zero.name else matrix.multiply(x)
        self._adjust = symmetric_part if symmetrize else None
        self._state = Iterate(self._zero)

    def _rebuild(self) -> None:
        self.runner.unpin()
        origin = self.origin or Iterate(self._zero)
        self._state = origin.map(lambda a: a if is_dask(a) else da.core.from_array(a, self._zero.chunks, name=False))
        for count, step in enumerate(self.steps, 1):
            self._advance(step)
            if count % self.steps_between_settling == 0:
                self._settle()

    _recover = _rebuild

    def _advance(self, step: Step) -> np.ndarray:
        state, measured = arrays.advance(self._multiply, self._m, self._v, self._state, step, self._adjust)
        sums, *persisted = self.runner.persist(_reduced_sums(*measured), *state.arrays())
        (values,) = self.runner.compute(sums)
        self._state = state.map(lambda _: persisted.pop(0))
        return values

    def _settled(self, array: da.Array, is_final: bool = False) -> da.Array:
        blocks = list(self.runner.hold(array).values())
        self.runner.wait(blocks)
        self.runner.settle(blocks, lambda *_: ({}, (_lost,)), (lambda *_: (identity,)) if is_final else None)
        name, graph = unique_name("iterate"), {block.key: block for block in blocks}
        for index, block in zip(np.ndindex(array.numblocks), blocks):
            graph[name, *index] = Task((name, *index), identity, TaskRef(block.key))
        return from_tasks(name, graph, array.chunks)

    def _settle(self) -> None:
        self._state = self._state.map(self._settled)

    def measure(self) -> np.ndarray:
        return self._matrix.measure(self._state.x)

    def arrays(self) -> Iterate:
        return self._state

    def _export(self) -> da.Array:
        return self._settled(self._state.x, is_final=True)
