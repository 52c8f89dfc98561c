"""Progress reports: what a callback receives, a bar on standard error, and a warning before a long run."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass

import dask.array as da

_LONG_RUN = 600  # seconds
_SILENT = nullcontext(lambda note="": None)
_UNITS = (86400, "days"), (3600, "hours"), (60, "minutes")


@dataclass(frozen=True, eq=False)
class Iteration:
    """What a callback receives. With a factor or sampled traces, the figures are estimates and `X` is None."""

    iteration: int
    residual: float
    merit: float
    X: da.Array | None


def is_long(seconds: float) -> bool:
    return seconds > _LONG_RUN


def warn_if_long(seconds: float, what: str, advice: str, how_near: str = "about") -> None:
    if is_long(seconds):
        size, unit = next((size, unit) for size, unit in _UNITS if seconds >= 2 * size or unit == "minutes")
        warnings.warn(
            f"{what} should take {how_near} {seconds / size:.0f} {unit}. {advice}", RuntimeWarning, stacklevel=2
        )


def stage(
    shown: bool, label: str, total: int | None = None, done: int = 0
) -> AbstractContextManager[Callable[..., None]]:
    """Yields a function to call after each unit of work, optionally with a note to display."""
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
