"""What one call runs with: its options, its scheduler, its clock and its size limits. No state or result keeps it."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from dmincos import progress
from dmincos.caching import cached_property
from dmincos.limits import Limits
from dmincos.options import Options
from dmincos.progress import Reporter
from dmincos.runners.base import Runner
from dmincos.runners.current import current_runner


class _Overrides(NamedTuple):
    limits: Limits = Limits()
    solver: str = ""
    runner: Runner | None = None


_NONE = _Overrides()
_overrides = ContextVar("overrides", default=_NONE)


@dataclass(frozen=True, eq=False)
class Context:
    options: Options
    limits: Limits
    forced_solver: str  # the name of one that wins wherever it applies, or nothing
    reporter: Reporter
    started: float
    inputs: tuple[Any, ...]  # the call's arrays, which decide where it runs if it is made inside a task
    given_runner: Runner | None = None  # in place of dask's current scheduler

    @classmethod
    def current(cls, options: Options, *inputs: Any) -> Context:
        limits, solver, runner = _overrides.get()
        return cls(options, limits, solver, Reporter(options.callback), time.perf_counter(), inputs, runner)

    @staticmethod
    @contextmanager
    def overriding(solver: str = "", *, runner: Runner | None = None, **limits: Any) -> Iterator[None]:
        """For tests: calls inside get this solver wherever it applies, that runner, and those fields of `Limits`."""
        outer = _overrides.get()
        token = _overrides.set(
            _Overrides(replace(outer.limits, **limits), solver or outer.solver, runner or outer.runner)
        )
        try:
            yield
        finally:
            _overrides.reset(token)

    @cached_property
    def runner(self) -> Runner:
        """The scheduler, with its threads and memory."""
        # It is found on first use, so that bad input is refused without waiting for a cluster's workers.
        return self.given_runner or current_runner(self.inputs)

    @property
    def rtol(self) -> float:
        return self.options.goal.residual

    def elapsed(self) -> float:
        return time.perf_counter() - self.started

    def with_options(self, **changes: Any) -> Context:
        """The same call with other options, for one of its stages."""
        return replace(self, options=replace(self.options, **changes), given_runner=self.runner)

    def with_own_options(self, options: Options) -> Context:
        """The context for work inside this call that the caller's options and callback do not apply to."""
        return replace(self, options=options, reporter=Reporter(None), given_runner=self.runner)

    def stage(self, label: str, total: int | None = None, done: int = 0) -> AbstractContextManager[Callable[..., None]]:
        """One stage of the call, with a progress bar if the caller asked for one. See `progress.stage`."""
        return progress.stage(label, total, done, shown=self.options.progress)

    def require_room_for_iterates(self, n: int) -> None:
        """Refuse exact traces whose n × n arrays do not fit."""
        held = self.options.method.iterates_held()
        advice = "Use traces='sampled' with out=, which holds no iterate, or a cluster"
        self.runner.require_working_memory(f"exact traces hold {held} iterates, which take", 8 * n * n * held, advice)
