"""A route: one way from a problem to its inverse."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import dask.array as da

from dmincos.routes.certificates import Certificate
from dmincos.routes.results import History
from dmincos.schedules.spread import SpreadOperator
from dmincos.stores.checkpoint import Checkpoint
from dmincos.stores.result import ResultStore


class Outcome(NamedTuple):
    x: da.Array
    status: str
    certificate: Certificate
    history: History
    cause: str = ""


class Route(ABC):
    factored = False
    is_foregone = False  # the choice has already found that there is no inverse
    seconds = 0.0  # nominal, where the choice estimated them
    spread: SpreadOperator  # A, to measure any other X with

    @abstractmethod
    def invert(self, store: ResultStore | None, checkpoint: Checkpoint | None) -> Outcome: ...
