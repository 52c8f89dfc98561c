"""The rows of a least-squares problem, and passes over them that keep only sums."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.task_spec import Task, TaskRef
from dask.utils import funcname

from dmincos.errors import InputError
from dmincos.graphs import edges_of, from_tasks, tree_reduce, unique_name
from dmincos.kernels.precise.fitting import weighted
from dmincos.operators import tiles, validation
from dmincos.runners.base import Runner


def _add(*parts: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(sum(terms[1:], terms[0]) for terms in zip(*parts))


def _roots(weights: Any) -> np.ndarray | None:
    if weights is None:
        return None
    if (weights := validation.to_dense(weights)).min(initial=0) < 0:
        raise InputError("weights must be a single column of numbers that are not negative")
    return np.sqrt(weights.ravel())


def _rows_that_count(tall: Any, y: np.ndarray, weights: Any) -> tuple[Any, np.ndarray, Any]:
    """B, y and the weights without the rows of zero weight. An operator's rows stay, and their y is set to zero."""
    # Such a row may hold any number, which must not even overflow.
    if weights is None or (counts := validation.to_dense(weights).ravel() != 0).all():
        return tall, y, weights
    if validation.is_linear_operator(tall):
        return tall, y * counts[:, None], weights
    return tall[counts], y[counts], validation.to_dense(weights)[counts]


def _weighted(tall: Any, weights: Any) -> Any:
    return weighted(tall, _roots(weights))


def _on_rows(function: Callable[..., Any], tall: Any, y: Any, weights: Any, shared: tuple[Any, ...]) -> Any:
    sizes, *arguments = shared
    tall, y, weights = _rows_that_count(tall, validation.to_dense(y), weights)
    return function(tall, y / sizes, _roots(weights), *arguments)


class Distortion(NamedTuple):
    """What making correlated errors independent has left. The true fit has slightly other columns, and weights."""

    columns: float = 0.0  # the norm of the change in B and y, with their columns at unit length
    weights: float = 0.0  # and that of the weight matrix less I


@dataclass(frozen=True, eq=False)
class Design:
    """B, y and the weights, with checked entries. A dask B is in blocks of whole rows, and the others may be too."""

    tall: Any
    y: Any
    weights: Any = None
    ridge: float = 0.0
    sizes: Any = 1.0  # that the columns of y are divided by, so that no square leaves the range
    is_vector: bool = False  # as the caller gave y
    moments: np.ndarray | None = None  # BᵀW·y, if there is a y
    counted: int = 0  # the rows of positive weight, if there is a y
    distortion: Distortion = Distortion()

    @classmethod
    def of(cls, tall: Any, y: Any = None, weights: Any = None, ridge: float = 0.0) -> Design:
        """The design of arrays that have been checked, and have two axes."""
        y = np.empty((tall.shape[0], 0)) if y is None else y
        if validation.is_dask(tall):
            tall = tiles.retiled(tall, (tall.chunks[0], tall.shape[1]))
            y, weights = (
                tiles.retiled(each, (tall.chunks[0], each.shape[1])) if validation.is_dask(each) else each
                for each in (y, weights)
            )
            return cls(tall, y, weights, ridge)
        y, weights = (each.compute() if validation.is_dask(each) else each for each in (y, weights))
        if weights is not None and not (ridge or validation.to_dense(weights).any()):
            raise InputError("all the weights are zero, so there is nothing to fit")
        return cls(*_rows_that_count(tall, y, weights), ridge)

    @property
    def has_entries(self) -> bool:
        return not validation.is_linear_operator(self.tall)

    @property
    def roots(self) -> np.ndarray | None:
        return _roots(self.weights)

    def weighted(self) -> da.Array:
        """√W·B, for a dask B."""
        name, graph = unique_name("weighted"), {}
        for k, rows in enumerate(edges_of(self.tall.chunks[0])):
            graph[name, k, 0] = Task((name, k, 0), _weighted, _block(self.tall, k, rows), _block(self.weights, k, rows))
        return from_tasks(name, graph, self.tall.chunks, *filter(validation.is_dask, (self.tall, self.weights)))

    def reduce(self, runner: Runner, function: Callable[..., tuple[Any, ...]], *arguments: Any) -> tuple[Any, ...]:
        """The sum over blocks of ``function(tall, y, roots of the weights, *arguments)``, in a binary tree."""
        if not validation.is_dask(self.tall):
            return _on_rows(function, self.tall, self.y, self.weights, (self.sizes, *arguments))
        name, shared, keys = unique_name(funcname(function).strip("_")), runner.share((self.sizes, *arguments)), []
        arrays = [self.tall, self.y, self.weights]
        graph = shared.held | {
            key: task for each in arrays if validation.is_dask(each) for key, task in each.dask.items()
        }
        for k, rows in enumerate(edges_of(self.tall.chunks[0])):
            blocks = [_block(each, k, rows) for each in arrays]
            graph[name, k] = Task((name, k), _on_rows, function, *blocks, shared.ref)
            keys.append((name, k))
        root = tree_reduce(graph, keys, _add, fan_in=2)
        with runner.one_level_of_threads(parallel_blas=len(keys) > 1):
            return runner.collect(graph, [root])[0]


def _block(array: da.Array | np.ndarray | None, k: int, rows: slice) -> Any:
    return None if array is None else TaskRef((array.name, k, 0)) if validation.is_dask(array) else array[rows]  # type: ignore[union-attr]
