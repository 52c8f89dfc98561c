"""Variances from rough solves on neighbourhoods, for smooth fields, where a polynomial would have to reach too far.

For any x, with the residual w = c − Â·x, we have cᵀÂ⁻¹c = (c + w)ᵀx + wᵀÂ⁻¹w. The last term is the variance of wᵀy,
where y is a draw. Each w lives on its own neighbourhood, so all the draws are made first and stay on the workers.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import DataNode, List, Task, TaskRef
from numpy.polynomial import Chebyshev

from dmincos.bounds.sampling import normal_norm_bound
from dmincos.bounds.spectrum import Spectrum
from dmincos.graphs import Graph, unique_name
from dmincos.solvers.monte_carlo.scaled import GROUP, WIDTH, GroupSeconds
from dmincos.solvers.monte_carlo.tasks import Tasks, drawn_panels
from dmincos.solvers.monte_carlo.vectors import Vectors
from dmincos.steps import ROUNDOFF, column_spans

DRAWS = 128
MOST_RADIUS = GroupSeconds.radii - 2
RADII = MOST_RADIUS + 1  # at which a bound may be taken. They share the risk

_MOST_GROUPS = 4096  # in a task, whose share of the draws is then a few hundred MB
PILOT_GROUPS = 12
_SLOWEST_FALL = 0.95  # of what each further radius adds to a variance, that is extrapolated


class LocalJob(NamedTuple):
    vectors: Vectors
    series: Chebyshev  # near 1/t
    radius: int


def storing_deviation(n: int, spectrum: Spectrum) -> float:
    """The relative error that keeping the draws in float32, and summing each wᵀy, can add to their covariance.

    A wᵀy is off by a small multiple of ‖w‖·‖y‖. Its standard deviation is at least ‖w‖ / √upper, and the root mean
    square of 128 draws exceeds half of that, except with a probability of 2e-19.
    """
    lower, upper = spectrum.interval
    moved = 2 * (2.0**-24 + n * ROUNDOFF) * 1.1 * normal_norm_bound(n) * math.sqrt(upper / lower)
    return 2 * moved + moved**2


def likely_misses(scaled: Any, job: LocalJob, allowed: float, most_radius: int) -> np.ndarray | None:
    """By radius, the share of the groups whose remainders exceed `allowed`, as a sample shows without draws.

    None if the sample has not settled within that radius.
    """
    sample = job.vectors.taken(np.concatenate(job.vectors.sampled_groups(PILOT_GROUPS)))
    nothing, found = (np.empty(0, np.int64), np.empty((0, 0), np.float32)), list[np.ndarray]()
    for radius in range(most_radius + 1):
        found.append(scaled.local_solves(job.series, radius, sample, *nothing)[0])
        if radius < 2:
            continue
        gains = abs(np.diff(found[-3:], axis=0)) / (variances := abs(found[-1]) + np.finfo(float).tiny)
        fall = min(gains[1].sum() / (gains[0].sum() or 1), _SLOWEST_FALL)
        if (beyond := gains[1] * fall / (1 - fall)).max() < allowed:
            shares = (found[-1] - np.array(found)) / variances + beyond
            return (np.maximum.reduceat(shares, range(0, shares.shape[1], GROUP), axis=1) > allowed).mean(axis=1)
    return None


def _stored_draws(scaled: Any, job: tuple[Chebyshev, int], panels: range) -> np.ndarray:
    return np.hstack([draws.astype(np.float32) for _, draws in drawn_panels(scaled, *job, panels)])


def _reach(scaled: Any, job: LocalJob, groups: np.ndarray) -> np.ndarray:
    return scaled.reach(job.vectors.taken(job.vectors.members(groups)), job.radius + 1)


def _rows_of_draws(draws: np.ndarray, unknowns: np.ndarray) -> np.ndarray:
    return draws.take(unknowns, axis=0)


def _local_solves(scaled: Any, job: LocalJob, groups: np.ndarray, unknowns: np.ndarray, draws: list[Any]) -> np.ndarray:
    vectors = job.vectors.taken(job.vectors.members(groups))
    return scaled.local_solves(job.series, job.radius, vectors, unknowns, np.hstack(draws))


class StoredDraws:
    """Draws with covariance Â⁻¹, a panel to a block, held by the workers."""

    def __init__(self, tasks: Tasks, root: Chebyshev) -> None:
        panels = [range(number, number + 1) for number in range(DRAWS // WIDTH)]
        job = root, tasks.context.options.seed
        self.tasks, self._held = tasks, tasks.held("draws", _stored_draws, job, panels, tasks.scaled.panel_bytes)

    def solved(self, job: LocalJob, groups: np.ndarray) -> np.ndarray:
        """Both terms of the forms of those groups' vectors. Each task is sent only the draws' rows that it reaches."""
        context, name, graph = self.tasks.context, unique_name("local_solves"), Graph()
        inputs = self.tasks.shared, context.runner.share(job)
        size = min(math.ceil(len(groups) / 2 / context.runner.threads), _MOST_GROUPS)
        keys = []
        for j, span in enumerate(column_spans(len(groups), size)):
            arguments, reach = (*(each.ref for each in inputs), DataNode(None, groups[span])), ("reach-" + name, j)
            graph[reach] = Task(reach, _reach, *arguments)
            rows = {("rows-" + name, j, k): TaskRef(block) for k, block in enumerate(self._held)}
            graph |= {key: Task(key, _rows_of_draws, block, TaskRef(reach)) for key, block in rows.items()}
            keys.append(key := (name, j))
            graph[key] = Task(key, _local_solves, *arguments, TaskRef(reach), List(*map(TaskRef, rows)))
        runner = self.tasks.runner_for(4 * 8 * DRAWS * GROUP * size)  # two copies of rows that are four times its own
        with context.stage("neighbourhoods", len(keys)) as tick:
            exact, sums = np.hstack(runner.collect(inputs[0].held | inputs[1].held | self._held | graph, keys, tick))
        return np.array([exact, sums / DRAWS])
