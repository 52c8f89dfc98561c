"""The graphs that take a grounded matrix's whole inverse to the one on a subspace, and measure that."""

from __future__ import annotations

from typing import NamedTuple

import dask.array as da
import numpy as np
from dask.task_spec import Task, TaskRef

from dmincos.graphs import add_blocks, edges_of, from_tasks, tree_reduce, unique_name
from dmincos.operators.spread import SpreadOperator
from dmincos.operators.tiles import retiled
from dmincos.runners.base import Runner
from dmincos.solvers.constrained.subspace import Subspace


class Term(NamedTuple):
    """F·J·Fᵀ, packed; and the unknowns whose rows and columns are zero."""

    f: np.ndarray
    signs: np.ndarray
    groups: np.ndarray
    fixed: np.ndarray


def _lowered(tile: np.ndarray, term: Term, rows: slice, columns: slice) -> np.ndarray:
    f, signs, groups, fixed = term
    turned = (f[columns] * -signs[groups[columns]]) @ f[rows].T  # a block of X is column-major
    if len(signs) > 1:
        turned *= groups[columns, None] == groups[rows]
    turned += tile.T
    for view, span in (turned, columns), (turned.T, rows):
        view[fixed[(span.start <= fixed) & (fixed < span.stop)] - span.start] = 0
    return turned.T


def lowered(runner: Runner, x: da.Array, term: Term) -> da.Array:
    """X less the term, lazily, so that the two are never held at once."""
    name, shared, (rows, columns) = unique_name("lowered"), runner.share(term), map(edges_of, x.chunks)
    graph = dict(shared.held)
    for i, j in np.ndindex(x.numblocks):
        graph[name, i, j] = Task((name, i, j), _lowered, TaskRef((x.name, i, j)), shared.ref, rows[i], columns[j])
    return from_tasks(name, graph, x.chunks, x)


def _sums(x: np.ndarray, image: np.ndarray, first: int, given: tuple[np.ndarray, Subspace, float]) -> np.ndarray:
    (diagonal_shift, subspace, unit), lanes = given, np.arange(x.shape[1])
    e, grounded = -image, np.flatnonzero(diagonal_shift)
    e[grounded] += diagonal_shift[grounded, None] * x[grounded]
    e[first + lanes, lanes] += 1
    e, x = subspace.projected(e), x * unit
    return np.array([np.einsum("ij,ij->", e, e), e[first + lanes, lanes].sum(), np.einsum("ij,ij->", x, x)])


def measured(grounded: SpreadOperator, x: da.Array, diagonal_shift: np.ndarray, subspace: Subspace) -> list[float]:
    """‖E‖² and trace E for E = P·(I − A·X); and ‖X‖², in the unit of `Totals.xx`."""
    runner, name, whole = grounded.runner, unique_name("measure"), (grounded.n, grounded.chunks[1])
    image, x = retiled(grounded.multiply(x := retiled(x, grounded.chunks)), whole), retiled(x, whole)
    shared = runner.share((diagonal_shift, subspace, 1 / float(grounded.s.max())))
    graph, keys = dict(image.dask) | dict(x.dask) | shared.held, [(name, j) for j in range(x.numblocks[1])]
    for j, (key, span) in enumerate(zip(keys, edges_of(x.chunks[1]))):
        graph[key] = Task(key, _sums, TaskRef((x.name, 0, j)), TaskRef((image.name, 0, j)), span.start, shared.ref)
    root = tree_reduce(graph, keys, add_blocks)
    with runner.one_level_of_threads(parallel_blas=len(keys) > 1):
        return runner.collect(graph, [root])[0].tolist()
