"""The graphs of this solver: independent tasks on the workers' copy of Â, whose results are held or summed."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import DataNode, Task
from numpy.polynomial import Chebyshev

from dmincos.context import Context
from dmincos.graphs import Graph, add_blocks, unique_name
from dmincos.runners.base import Held, Runner, Shared
from dmincos.solvers.chunking import allowed_scratch
from dmincos.solvers.monte_carlo.scaled import WIDTH, ScaledMatrix
from dmincos.solvers.roots import standard_normals
from dmincos.steps import column_spans

_BALL_BYTES = 16  # for each unknown, in a task that applies a series to neighbourhoods
_ENOUGH_FOR_ALL = 2e9  # bytes of panels. Beyond this, threads share a task rather than each take one
_DRAW_STREAM = 5  # sets the draws' random numbers apart from the probes'


def normal_panel(scaled: ScaledMatrix, out: np.ndarray, *seed: int) -> np.ndarray:
    return standard_normals(np.random.SeedSequence(seed), out, may_compile=not scaled.uses_blas)


def drawn_panels(scaled: ScaledMatrix, series: Chebyshev, seed: int, numbers: range) -> Iterator[tuple[Any, Any]]:
    """Normal numbers and the series times them, for each of those panels. A panel's number alone fixes its draws."""
    panels = scaled.panels()
    for number in numbers:
        yield normal_panel(scaled, panels[0], seed, _DRAW_STREAM, number), scaled.applied(series, panels)


def scratch_for_tasks(each: float, scaled: ScaledMatrix) -> float:
    """The bytes that all running tasks may take, in one process, if one needs `each`."""
    return max(each, min(allowed_scratch(2 * each, scaled.__sizeof__()), _ENOUGH_FOR_ALL))


def _with_threads(function: Callable[..., Any], threads: int, scaled: ScaledMatrix, *arguments: Any) -> Any:
    with np.errstate(all="ignore"):
        return function(scaled.with_threads(threads), *arguments)


class Tasks(NamedTuple):
    """Runs ``function(scaled, job, part)`` on parts of a sequence, for one call."""

    context: Context
    scaled: ScaledMatrix
    shared: Shared[ScaledMatrix]

    def split(self, items: Any, unit: int, each_thread: int) -> list[Any]:
        """The items in parts of whole units, about so many for each thread."""
        width = unit * math.ceil(len(items) / unit / each_thread / self.context.runner.threads)
        return [items[span] for span in column_spans(len(items), max(width, 1))]

    @property
    def local_bytes(self) -> int:
        """What a task takes for each unknown, to apply a series to neighbourhoods, if the matrix has them."""
        return _BALL_BYTES if self.scaled.has_neighbourhoods else self.scaled.panel_bytes

    def runner_for(self, each: float) -> Runner:
        """The runner for tasks that each need so many bytes."""
        return self.context.runner.with_scratch(each, scratch_for_tasks(each, self.scaled))

    def _graph(
        self, function: Callable[..., Any], job: Any, parts: Sequence[Any], row_bytes: int
    ) -> tuple[Runner, Graph, list[Any]]:
        runner, name = self.runner_for(row_bytes * self.scaled.n), unique_name(function.__name__.strip("_"))
        # Threads that have no task of their own share the steps of those that run.
        team = min(runner.worker_threads, runner.threads // min(runner.running, len(parts)))
        inputs = self.shared, runner.share(job)
        tasks = {
            (name, j): Task(
                (name, j), _with_threads, function, team, inputs[0].ref, inputs[1].ref, DataNode(None, part)
            )
            for j, part in enumerate(parts)
        }
        return runner, inputs[0].held | inputs[1].held | tasks, list(tasks)

    def held(self, label: str, function: Callable[..., Any], job: Any, parts: list[Any], row_bytes: int) -> Held:
        """The tasks' results. A cluster may still be at work on them, so its workers need not idle."""
        runner, graph, keys = self._graph(function, job, parts, row_bytes)
        must_wait = self.context.options.progress or self.scaled.uses_blas
        with (
            self.context.stage(label, len(keys)) as tick,
            runner.one_level_of_threads(parallel_blas=self.scaled.uses_blas),
        ):
            return runner.submit(graph, keys, on_done=tick if must_wait else None)

    def summed(self, label: str, function: Callable[..., Any], job: Any, parts: list[Any], row_bytes: int) -> Any:
        return self.context.runner.reduce(self.held(label, function, job, parts, row_bytes), add_blocks)

    def over_draws(self, function: Callable[..., Any], job: Any, done: int, wanted: int) -> Any:
        """The sum of a function of ranges of panels, which cover the draws from `done` up to `wanted`."""
        parts = self.split(range(done // WIDTH, wanted // WIDTH), 1, 2)
        return self.summed("draws", function, job, parts, self.scaled.panel_bytes)
