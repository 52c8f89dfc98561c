"""The exceptions, and the named ways in which a run can end."""

from __future__ import annotations

import math
import numbers
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

MAXITER, STALLED, DIVERGED, SINGULAR, INDEFINITE = "maxiter", "stalled", "diverged", "singular", "indefinite"
FAULTS = (SINGULAR, INDEFINITE, DIVERGED)  # the reasons to stop that lie in the matrix

# What each status means, where nothing more is known.
MEANINGS = {
    MAXITER: "the step limit was reached",
    STALLED: (
        "the residual stopped falling. The matrix may be singular, or too ill-conditioned for this method or tolerance"
    ),
    DIVERGED: "the iteration left the range of float64",
    SINGULAR: "the matrix is singular to working precision (in least squares: rank-deficient)",
    INDEFINITE: "the matrix is not positive definite",
}
OUT_OF_RANGE = "the answer lies beyond the range of float64. Rescale the matrix or the right-hand side"

_TIME_UNITS = (86400, "days"), (3600, "hours"), (60, "minutes"), (1, "seconds")
_PACKAGE = str(Path(__file__).parent)


class InputError(ValueError):
    """A matrix, file, path or option that cannot be used. The message names the cause."""


class EntryError(InputError):
    """About entries of a matrix. Its arguments are a message with a field for each, then their (row, column)."""

    def __str__(self) -> str:
        return self.named((), ())

    def named(self, rows: Sequence[str], columns: Sequence[str]) -> str:
        text, *places = self.args
        shown = (f"[{repr(rows[i]) if rows else i}, {repr(columns[j]) if columns else j}]" for i, j in places)
        return str(text).format(*shown)


class StorageError(InputError, OSError):
    """A result or checkpoint could not be written."""


class OutOfMemory(InputError, MemoryError):
    """An allocation failed that no estimate had foreseen."""


class ClusterError(RuntimeError):
    """The scheduler or its workers cannot be used. The message says what to check."""


class WorkersChanged(ClusterError):
    """Blocks were lost with their worker. A run recovers from this; a finished result may not."""


class ConvergenceError(RuntimeError):
    """The tolerance was not met. ``status`` names the reason and ``result`` holds the best answer."""

    def __init__(self, status: str, result: Any = None, cause: str = "") -> None:
        super().__init__(status, result, cause)
        self.status = status
        self.result = result
        self.cause = cause

    def __str__(self) -> str:
        residual = getattr(self.result, "residual", None)
        reached = "" if residual is None else f", residual {residual:.3g}"
        return f"not converged ({self.status}{reached}): {self.cause or MEANINGS[self.status]}."


def warn_caller(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, from the line outside this package that made the call."""
    level, frame = 2, sys._getframe(1)
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def require_integer(name: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be an integer of at least {least}, not {value!r}")


def require_number(name: str, value: object, low: float, high: float = math.inf, closed: bool = False) -> None:
    """Refuse a value outside (low, high), or outside [low, high) if `closed`."""
    number = float(value) if isinstance(value, numbers.Real) and not isinstance(value, bool) else math.nan
    if not (low < number < high or (closed and number == low)):
        raise InputError(f"{name} must be a number in {'[' if closed else '('}{low:g}, {high:g}), not {value!r}")


def require_choice(name: str, value: object, choices: Any) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")


def printable(text: str) -> str:
    """The text, with escapes for what a terminal would obey, or not show."""
    return text if text.isprintable() else "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def format_seconds(seconds: float) -> str:
    size, unit = next((size, unit) for size, unit in _TIME_UNITS if seconds >= 2 * size or size == 1)
    return f"{max(seconds / size, 2):.0f} {unit}"


def format_bytes(size: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} PB"
