"""What commands print."""

from __future__ import annotations

import json
import math
import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeVar

from dmincos.errors import ConvergenceError, format_bytes, printable

T = TypeVar("T")


def say(message: object) -> None:
    """Print a message on standard error."""
    # Standard error is looked up late, as a progress bar redirects it.
    print("dmincos:", "\n".join(map(printable, str(message).split("\n"))), file=sys.stderr)


def _finite(value: Any) -> Any:
    """The value, with None for NaN and infinity, which JSON lacks."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: _finite(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_finite(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(content: Any) -> None:
    print(json.dumps(_finite(content)))


def print_summary(rows: dict[str, Any], file: Any = None) -> None:
    width = max(map(len, rows)) + 2
    for name, value in rows.items():
        if value is not None:
            text = format_bytes(value) if "_bytes" in name else f"{value:.3g}" if isinstance(value, float) else value
            print(f"{name.replace('_bytes', '').replace('_', ' '):<{width}}{text}", file=file)


def print_table(rows: list[dict[str, Any]]) -> None:
    cells = [list(rows[0]), *([f"{v:.3g}" if isinstance(v, float) else str(v) for v in row.values()] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells)]
    for row in cells:
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths)).rstrip())


def reporting_failure(call: Callable[[], T], report: Callable[[T], None]) -> T:
    """The call's result. If it does not converge, its best result is reported before the error goes on."""
    try:
        return call()
    except ConvergenceError as error:
        if error.result is not None:
            report(error.result)
        raise


def deliver_table(path: Path | None, rows: Iterable[Sequence[Any]], summary: dict[str, str] | None) -> None:
    """The CSV goes to the file, or else to standard output, which sends the summary to standard error."""
    from dmincos.io.writing import print_csv, write_csv

    if path:
        write_csv(path, rows)
    elif summary:
        print_csv(rows)
    if summary:
        print_summary(summary | {"saved to": path}, None if path else sys.stderr)


def names_of(result: Any) -> list[str]:
    return list(map(str, result.labels or ()))


def labels_field(result: Any) -> dict[str, list[str]]:
    return {"labels": names} if (names := names_of(result)) else {}


def constraint_count(result: Any) -> dict[str, int]:
    return {} if result.constraints is None else {"constraints": result.constraints.shape[0]}
