"""A graph whose tasks are listed in the order in which they should run, and made of chains that hold few tiles each."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from dask.task_spec import DataNode, Task, TaskRef

from dmincos.factors.base import NotPositive
from dmincos.factors.distributed import tiles
from dmincos.graphs import Graph, unique_name
from dmincos.runners.base import Homes

MOST_TILES = 8  # that a task takes in
_LEAST_LOAD = 0.25  # keeps a task's calls from nesting deeply


def _unless_failed(function: Callable[..., Any], *arguments: Any) -> Any:
    """A failed pivot travels as a value, so that the rest of its graph ends at once and no worker logs an error."""
    return next((each for each in arguments if isinstance(each, NotPositive)), None) or function(*arguments)


def _node(argument: Any) -> Any:
    return DataNode(None, argument) if isinstance(argument, (tuple, list, dict)) else argument


def call(function: Callable[..., Any], *arguments: Any) -> Task:
    """A call inside another task. A failed pivot among the arguments is passed on instead."""
    return Task(None, _unless_failed, function, *map(_node, arguments))


class Term(NamedTuple):
    """``total = function(total, *arguments)``, in place. `load` is the number of tiles that it takes in."""

    load: float
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    home: Any = None  # for its task, if that is not the chain's


class Agenda:
    """A key is a kind of task, by which dask learns how long they take, with this agenda's token; and then numbers."""

    def __init__(self) -> None:
        self.token, self.graph, self.homes = unique_name(""), Graph(), Homes()

    def add(self, kind: str, index: tuple[int, ...], task: Task, home: Any = None) -> TaskRef:
        key = kind + self.token, *index
        self.graph[key] = Task(key, task.func, *task.args)
        if home:
            self.homes[key] = home
        return TaskRef(key)

    def side_by_side(self, kind: str, index: tuple[int, ...], zero: Task, terms: list[Term], home: Any) -> list[Term]:
        """Fewer terms with the same sum, for many that all become ready at once and would be slow as one chain."""
        if len(terms) <= 2 * MOST_TILES:
            return terms
        count = MOST_TILES // 2
        parts = (terms[first : first + count] for first in range(0, len(terms), count))
        sums = (self.chain(kind, (*index, k), zero, part, home) for k, part in enumerate(parts))
        return [Term(1, operator.iadd, (each,)) for each in sums]

    def chain(self, kind: str, index: tuple[int, ...], start: Task, terms: Sequence[Term], home: Any = None) -> TaskRef:
        """Add the tasks that sum these terms.

        `start` must make an array of its own. The terms' order is fixed, so a lost tile comes back the same.
        """
        links, load = [list[Term]()], 0.0
        for term in reversed(terms):
            if (load := load + max(term.load, _LEAST_LOAD)) > MOST_TILES and links[-1]:
                links.append([])
                load = max(term.load, _LEAST_LOAD)
            links[-1].insert(0, term)
        total = start
        while True:
            where = home
            for term in links.pop():
                total, where = call(term.function, total, *term.arguments), term.home or where
            if not links:
                return self.add(kind, index, total, where)
            total = call(tiles.copied, self.add(f"partial-{kind}", (*index, len(links)), total, where))
