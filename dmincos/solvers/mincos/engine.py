"""What a run with exact traces asks of its persisted iterates, and how they outlive lost workers."""

from __future__ import annotations

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TypeVar

import dask.array as da
import numpy as np

from dmincos.errors import WorkersChanged
from dmincos.runners.base import Runner
from dmincos.steps import Iterate, Step

logger = logging.getLogger("dmincos")
T = TypeVar("T")


class Engine(ABC):
    """The iterate is always `steps` applied to `origin`: zero (None), a warm start, or a checkpoint's arrays.

    A cluster's scheduler remembers how every block was made, so the engine settles its blocks now and then
    under keys with no history. From there on, the origin and the steps are the only recipe.
    """

    steps_between_settling: int

    def __init__(self, runner: Runner) -> None:
        self.runner = runner
        self.origin: Iterate | None = None
        self.steps: list[Step] = []

    def start(self, origin: Iterate | None, steps: list[Step]) -> None:
        self.origin, self.steps = origin, list(steps)
        self.surviving(self._rebuild)

    def take(self, step: Step) -> np.ndarray:
        if self.steps and len(self.steps) % self.steps_between_settling == 0:
            self.surviving(self._settle)
        sums = self.surviving(lambda: self._advance(step))
        self.steps.append(step)
        return sums

    def saved_as(self, origin: Iterate) -> None:
        """Make a checkpoint of the present iterate the origin."""
        self.origin, self.steps = origin, []
        self.surviving(self._settle)

    def finish(self) -> da.Array:
        x = self.surviving(self._export)
        self.runner.unpin()
        return x

    def surviving(self, action: Callable[[], T]) -> T:
        damaged = False
        while True:
            try:
                if damaged:
                    self._recover()
                return action()
            except WorkersChanged:
                logger.warning("a worker was lost; rebuilding its blocks from %d recorded steps", len(self.steps))
                damaged = True

    @abstractmethod
    def arrays(self) -> Iterate:
        """The present iterate, as n × n dask arrays."""

    @abstractmethod
    def measure(self) -> np.ndarray:
        """The `Totals` of the present iterate."""

    @abstractmethod
    def _rebuild(self) -> None:
        """Make every block from the origin and the steps."""

    @abstractmethod
    def _advance(self, step: Step) -> np.ndarray:
        """Take a step, changing nothing unless it completes."""

    @abstractmethod
    def _settle(self) -> None: ...

    @abstractmethod
    def _recover(self) -> None: ...

    @abstractmethod
    def _export(self) -> da.Array: ...
