"""A sparse symmetric iterate in blocks of rows, stepped, thinned and symmetrised on dask."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from dask.task_spec import Task, TaskRef

from dmincos.graphs import Graph, add_blocks, unique_name
from dmincos.kernels import dropping
from dmincos.kernels.csr_checks import compressed
from dmincos.runners.base import Held, Runner
from dmincos.steps import column_spans


def _parts(matrix: sp.csr_array) -> dropping.Csr:
    return compressed(matrix, np.int32)


def _identity_rows(n: int, span: slice) -> sp.csr_array:
    return sp.eye_array(span.stop - span.start, n, k=span.start, format="csr")


def _stepped(a: dropping.Csr, block: sp.csr_array, first: int, *settings: Any) -> sp.csr_array:
    pointers, indices, values = dropping.step_and_drop(a, _parts(block), first, *settings)
    stepped = sp.csr_array(
        (values, indices, pointers.astype(sp.get_index_dtype(maxval=len(values)))), shape=block.shape
    )
    stepped.sort_indices()
    return stepped


def _transposed(block: sp.csr_array) -> sp.csr_array:
    return block.T.tocsr()


def _rows(block: sp.csr_array, span: slice) -> sp.csr_array:
    return block[span]


def _averaged(block: sp.csr_array, *mirror: sp.csr_array) -> sp.csr_array:
    return (block + sp.hstack(mirror, format="csr")) / 2


def _measured(a: dropping.Csr, block: sp.csr_array, first: int, with_direction: bool) -> np.ndarray:
    return dropping.measure(a, _parts(block), first, with_direction)


def _scaled(block: sp.csr_array, span: slice, s: np.ndarray, scale: float, shift: float) -> sp.csr_array:
    block = scale * block + shift * _identity_rows(len(s), span)
    block.data *= np.repeat(s[span], np.diff(block.indptr)) * s[block.indices]  # in an order that keeps symmetry
    return block


class SparseBlocks:
    def __init__(self, runner: Runner, n: int, height: int) -> None:
        self.runner, self.n = runner, n
        self.spans = column_spans(n, height)

    def share(self, matrix: sp.csr_array) -> Held:
        return self.runner.share(_parts(matrix)).held

    def _each(self, name: str, tasks: list[tuple[Any, ...]], inputs: Graph) -> Held:
        graph = {(name, j): Task((name, j), *task) for j, task in enumerate(tasks)}
        return self.runner.submit(inputs | graph, list(graph))

    def identity(self) -> Held:
        return self._each(unique_name("start"), [(_identity_rows, self.n, span) for span in self.spans], {})

    def measure(self, a: Held, x: Held, *, with_direction: bool) -> np.ndarray:
        """The sums of `dropping.measure`, over all the blocks."""
        tasks = [(_measured, TaskRef(*a), TaskRef(key), span.start, with_direction) for key, span in zip(x, self.spans)]
        return self.runner.reduce(self._each(unique_name("measure"), tasks, a | x), add_blocks)

    def step(self, a: Held, x: Held, *settings: Any) -> Held:
        """The blocks after `dropping.step_and_drop`, averaged with their transpose."""
        thin, turned, piece = (unique_name(name) for name in ("drop", "transpose", "piece"))
        graph, blocks = Graph(), range(len(self.spans))
        for j, key in enumerate(x):
            graph[thin, j] = Task((thin, j), _stepped, TaskRef(*a), TaskRef(key), self.spans[j].start, *settings)
            graph[turned, j] = Task((turned, j), _transposed, TaskRef((thin, j)))
            graph |= {(piece, i, j): Task((piece, i, j), _rows, TaskRef((turned, j)), self.spans[i]) for i in blocks}
        tasks = [(_averaged, TaskRef((thin, i)), *(TaskRef((piece, i, j)) for j in blocks)) for i in blocks]
        return self._each(unique_name("average"), tasks, a | x | graph)

    def scaled(self, x: Held, s: np.ndarray, scale: float, shift: float) -> Held:
        """S·(scale·X + shift·I)·S."""
        shared = self.runner.share(s).held
        tasks = [(_scaled, TaskRef(key), span, TaskRef(*shared), scale, shift) for key, span in zip(x, self.spans)]
        return self._each(unique_name("scale"), tasks, shared | x)

    def gather(self, x: Held) -> sp.csr_array:
        return sp.vstack(self.runner.gather(x), format="csr")
