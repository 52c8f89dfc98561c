"""Matrices named on the command line."""

from __future__ import annotations

import os
import re
from typing import Any

from dmincos.cli.flags import Reading
from dmincos.errors import InputError, format_bytes, require_choice

# For each gallery matrix: how many sizes it takes, and about how many bytes building it needs.
_GALLERY: dict[str, tuple[tuple[int, ...], Any]] = {
    "poisson2d": ((1,), lambda k: 300 * k**2),
    "poisson3d": ((1,), lambda k: 400 * k**3),
    "wathen": ((1, 2), lambda nx, ny=None: 4000 * nx * (ny or nx)),
    "lehmer": ((1,), lambda n: 24 * n * n),
    "normal": ((2,), lambda m, n: 8 * m * n),
}


def _from_gallery(source: str) -> Any:
    from dmincos import gallery
    from dmincos.memory_limits import available_memory

    _, name, size = [*source.split(":", 2), ""][:3]
    require_choice("the gallery matrix", name, _GALLERY)
    counts, bytes_needed = _GALLERY[name]
    sizes = (
        [int(part) for part in re.split("[x,:]", size)] if re.fullmatch(r"[0-9]{1,15}([x,:][0-9]{1,15})?", size) else []
    )
    if len(sizes) not in counts:
        raise InputError(
            f"cannot read the size in {source!r}; write, for example, gallery:{name}:{'30x20' if 2 in counts else 30}"
        )
    if (needed := bytes_needed(*sizes)) > available_memory():
        raise InputError(f"{source} would take about {format_bytes(needed)}, more than this machine's memory")
    return getattr(gallery, name)(*sizes)


def size_limit(reading: Reading) -> int | None:
    from dask.utils import parse_bytes

    try:
        return None if reading.max_bytes is None else parse_bytes(reading.max_bytes)
    except ValueError:
        raise InputError(f"--max-bytes must be a size such as 4GB, not {reading.max_bytes!r}") from None


def open_file(source: str, reading: Reading, expects_column: bool = False) -> Any:
    from dmincos.io.reading import MatrixFile

    hints = {"header": reading.header, "decimal": reading.decimal, "expects_column": expects_column}
    return MatrixFile(source, size_limit(reading), **hints)


def load(source: str, reading: Reading) -> tuple[Any, Any]:
    """The matrix, and the file that it came from (None for the gallery)."""
    if source.startswith("gallery:") and not os.path.exists(source):
        return _from_gallery(source), None
    file = open_file(source, reading)
    return file.array(reading.variable), file


def column_names(file: Any) -> list[str]:
    return file.contents.column_names if file else []


def labelled(array: Any, file: Any) -> Any:
    """The array with the row labels and column names that its file had."""
    from dmincos.problem.tables import Labelled

    return Labelled(array, file.contents.row_labels if file else None, column_names(file))


def labelled_file(source: str, reading: Reading) -> Any:
    file = open_file(source, reading)
    return labelled(file.array(), file)


def constraints(source: str | None, reading: Reading, n: int) -> Any:
    """A file's rows, or its one column as a row; or the word for the null space."""
    if source is None or source == "nullspace":
        return source
    file = open_file(source, reading)
    values = file.array()
    return observations(file, None, n) if values.shape == (n, 1) else labelled(values, file)


def unknowns(array: Any, file: Any, gram: bool) -> list[str]:
    """Their names, in the order of the results: that of A's rows, where its columns have another."""
    from dmincos.problem.labels import Labels

    labels, order = Labels.of(labelled(array, file), gram)
    return column_names(file) if order is None else labels.names()


def observations(file: Any, variable: str | None, rows: int) -> Any:
    """A file's labelled numbers, as a vector if they are one column or one row."""
    from dmincos.operators.validation import to_dense
    from dmincos.problem.tables import Labelled

    values = file.array(variable)
    labels = file.contents.row_labels if values.shape[0] == rows else None
    return Labelled(to_dense(values).ravel() if values.shape in ((rows, 1), (1, rows)) else values, labels)


def right_hand_side(matrix: str, file: Any, rhs: str | None, variable: str | None, rows: int, reading: Reading) -> Any:
    if rhs is not None:
        return observations(open_file(rhs, reading, True), variable, rows)
    if not (file and (variable or file.contents.rhs)):
        raise InputError(
            f"{matrix} has no right-hand side of its own; give a file with one after it, or --rhs-variable"
        )
    return observations(file, variable or "rhs", rows)
