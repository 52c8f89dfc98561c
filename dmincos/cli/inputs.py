"""Matrices named on the command line."""

from __future__ import annotations

import os
import re
from typing import Any

from dmincos.cli.flags import Reading
from dmincos.cli.reports import say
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


def _opened(source: str, reading: Reading, **hints: Any) -> Any:
    from dmincos.io.reading import MatrixFile

    hints |= {"header": reading.header, "decimal": reading.decimal, "encoding": reading.encoding}
    file = MatrixFile(source, size_limit(reading), **hints)
    if file.contents.reading and not hints.get("layout"):
        say(f"read {source} as {file.contents.reading}")
    return file


def _labelled(file: Any, variable: str | None = None) -> Any:
    """The array with the row labels and column names that its file had, or else with its numbering."""
    import numpy as np

    from dmincos.problem.tables import Labelled

    values, contents = file.array(variable), file.contents
    if contents.first_number is not None:
        return Labelled(values, contents.first_number + np.arange(values.shape[0]))
    return Labelled(values, contents.row_labels, contents.column_names)


class Source:
    """A command's matrix, as `table`. The files that go beside it are read with its labels in mind."""

    def __init__(self, name: str, reading: Reading, gram: bool, table: Any = None) -> None:
        from dmincos.problem.tables import Labelled

        self.name, self.reading, self.gram, self.file = name, reading, gram, None
        if gram and reading.layout not in (None, "table"):
            raise InputError("--layout is for a symmetric matrix; save a tall B as a table, or in Matrix Market's form")
        if table is None and name.startswith("gallery:") and not os.path.exists(name):
            table = Labelled(_from_gallery(name))
        if table is None:
            self.file = _opened(name, reading, layout=reading.layout, wants_square=not gram, wants_labels=True)
            table = _labelled(self.file, reading.variable)
        self.table = table

    @property
    def names(self) -> list[str]:
        """The names of the unknowns, in any order."""
        rows = () if self.gram or self.table.rows is None else self.table.rows
        return list(map(str, rows if len(rows) else self.table.columns))

    @property
    def _row_names(self) -> list[str]:
        return [] if self.table.rows is None else list(map(str, self.table.rows))

    def numbered(self) -> Any:
        """The table, with its unknowns numbered from 1 if they have no labels."""
        if self.names:
            return self.table
        return self.table._replace(columns=list(map(str, range(1, self.table.values.shape[-1] + 1))))

    def _beside(self, source: str, **hints: Any) -> Any:
        return _opened(source, self.reading, is_beside=True, **hints)

    def square(self, source: str | None, layout: str | None = None, for_rows: bool = False) -> Any:
        """A file with a row and a column for each unknown, or else for each of B's rows."""
        if not source:
            return None
        names, count = self._row_names if for_rows else self.names, self.table.values.shape[0 if for_rows else -1]
        table = _labelled(file := self._beside(source, wants_square=True, size=count, layout=layout))
        if file.contents.first_number is not None and (ids := _numbers_as_ids(table, names)) and ids != names:
            return table._replace(rows=ids, columns=ids)
        return table

    def rows(self, source: str | None) -> Any:
        """A file with a column for each unknown; or with one row, written as a column."""
        if not source:
            return None
        file = self._beside(source, column_labels=(names := self.names), row_labels=names)
        table, n = _labelled(file), self.table.values.shape[-1]
        return _as_vector(table, n) if table.values.shape == (n, 1) else table

    def constraints(self, source: str | None) -> Any:
        """The rows in a file; or, for the word "sum", a row of ones."""
        import numpy as np

        if source == "sum" and not os.path.exists(source):
            return np.ones(self.table.values.shape[-1])
        return source if source == "nullspace" else self.rows(source)

    def columns(self, source: str | None, variable: str | None = None, for_rows: bool = False) -> Any:
        """A file with a row for each unknown, or else for each of B's rows. Without one, the matrix's own file."""
        names, count = self._row_names if for_rows else self.names, self.table.values.shape[0 if for_rows else -1]
        if source is not None:
            file = self._beside(source, expects_column=True, row_labels=names, column_labels=names)
            table, is_numbered = _labelled(file, variable), self.file and self.file.contents.first_number is not None
            if is_numbered and (ids := _numbers_as_ids(table, names)):
                table = table._replace(rows=ids)
            return _as_vector(table, count)
        if not (self.file and (variable or self.file.contents.rhs)):
            raise InputError(
                f"{self.name} has no right-hand side of its own; give a file with one after it, or --rhs-variable"
            )
        return _as_vector(_labelled(self.file, variable or "rhs"), count)


def _numbers_as_ids(table: Any, names: list[str]) -> list[str] | None:
    """The table's row numbers as text, if they are those names. In triplets, a number is an unknown's ID."""
    numbers = [] if table.rows is None else list(map(str, table.rows))
    return numbers if set(numbers) == set(names) else None


def _as_vector(table: Any, length: int) -> Any:
    """The table as a vector, if it is one column or one row."""
    from dmincos.operators.validation import to_dense
    from dmincos.problem.labels import axes_of
    from dmincos.problem.tables import Labelled

    if table.values.shape not in ((length, 1), (1, length)):
        return table
    labels = axes_of(table, "")[table.values.shape[0] != length].labels
    return Labelled(to_dense(table.values).ravel(), labels)
