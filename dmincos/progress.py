"""Progress reports: what a callback receives, and a bar on standard error."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass

import dask.array as da

logger = logging.getLogger("dmincos")

_SILENT = nullcontext(lambda note="": None)


@dataclass(frozen=True, eq=False)
class Iteration:
    """What a callback receives. With a factor or sampled traces, the figures are estimates and `X` is None."""

    iteration: int
    residual: float
    merit: float
    X: da.Array | None


class Reporter:
    """Passes each step of one call to the caller's callback, once, whichever solver takes it."""

    def __init__(self, callback: Callable[[Iteration], object] | None) -> None:
        self._callback, self.last_step = callback, 0

    def report(self, history: Sequence[tuple[float, float]]) -> None:
        """Report the new entries of a list of residuals and merits, which starts at step 1."""
        first, self.last_step = self.last_step, max(self.last_step, len(history))
        if self._callback:
            for number, (residual, merit) in enumerate(history[first:], first + 1):
                self._callback(Iteration(number, residual, merit, None))

    def skip_to(self, step: int) -> None:
        """Count the steps up to this one as reported, as those of a checkpoint were."""
        self.last_step = max(step, 0)

    def report_iterate(self, number: int, accuracy: tuple[float, float], iterate: Callable[[], da.Array]) -> None:
        """Report one step with its X, which is built only if there is a callback."""
        self.last_step = number
        if self._callback:
            self._callback(Iteration(number, *accuracy, iterate()))


def stage(
    label: str, total: int | None = None, done: int = 0, *, shown: bool
) -> AbstractContextManager[Callable[..., None]]:
    """Yields a function to call after each unit of work, optionally with a note to display."""
    logger.debug("stage: %s", label)
    return _bar(label, total, done) if shown else _SILENT


@contextmanager
def _bar(label: str, total: int | None, done: int) -> Iterator[Callable[..., None]]:
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("{task.description}"),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn() if total else progress.TimeElapsedColumn(),
        progress.TextColumn("{task.fields[note]}"),
    )
    with progress.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=total, completed=done, note="")
        yield lambda note="": bar.update(task, advance=1, note=note)
