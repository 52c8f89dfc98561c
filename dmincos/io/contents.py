"""What every reader takes and gives back."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp

from dmincos.errors import InputError, format_bytes, require_choice

LAYOUTS = "table", "triplets", "lower", "flat"
DEEPEST = 4  # levels of structs or groups that are searched for variables

Variable = tuple[str, tuple[int, ...], Callable[[], Any]]  # its name, its shape, and what loads it


@dataclass(frozen=True)
class Request:
    """`max_bytes` caps what a file may expand to, and any array that its headers ask for."""

    max_bytes: int
    header: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    layout: str | None = None
    wants_labels: bool = False
    wants_square: bool = False  # then the layout is found
    # What a command expects of a file that goes beside its matrix.
    is_beside: bool = False
    expects_column: bool = False
    size: int | None = None
    row_labels: Sequence[str] = ()
    column_labels: Sequence[str] = ()

    def __post_init__(self) -> None:
        for name, choices in ("decimal", (".", ",")), ("layout", LAYOUTS):
            if getattr(self, name) is not None:
                require_choice(name, getattr(self, name), choices)
        try:
            "text".encode("utf-8" if self.encoding is None else self.encoding)
        except (LookupError, TypeError, ValueError):
            raise InputError(f"encoding must be a name such as cp1250 or shift_jis, not {self.encoding!r}") from None

    def allow(self, size: float, what: str) -> None:
        if size > self.max_bytes:
            amount = "more than" if size == np.inf else f"{format_bytes(size)}, over"
            raise InputError(
                f"{what} would take {amount} the limit of {format_bytes(self.max_bytes)}. "
                "If the file is sound, raise --max-bytes (max_bytes=)"
            )

    def allow_shape(self, shape: tuple[int, ...]) -> None:
        """Even an empty sparse matrix needs a pointer for each row or column."""
        self.allow(8 * max(shape), f"a matrix of size {' × '.join(map(str, shape))}")


@dataclass
class Contents:
    """A file's arrays by name, each loaded on demand. `main` and `rhs` name those with a known role."""

    arrays: dict[str, Callable[[], Any]]
    main: str | None = None
    rhs: str | None = None
    column_names: list[str] = field(default_factory=list)
    row_labels: list[Any] | None = None  # text, unless they may only count the rows
    first_number: int | None = None  # if entries name their places by number
    reading: str = ""  # the layout in words, unless the format leaves no choice

    @classmethod
    def of(cls, array: Any, reading: str = "") -> Contents:
        return cls({"A": lambda: array}, "A", reading=reading)

    @classmethod
    def of_variables(cls, found: list[Variable]) -> Contents:
        arrays = {name: load for name, _, load in found}
        if "Problem.A" in arrays:  # SuiteSparse's
            return cls(arrays, "Problem.A", "Problem.b" if "Problem.b" in arrays else None)
        matrices = [name for name, shape, _ in found if len(shape) == 2 and min(shape) > 1]
        return cls(arrays, matrices[0] if len(matrices) == 1 else None)


def refuse_complex(name: str) -> None:
    raise InputError(f"the variable {name!r} is complex; only real matrices are supported")


def as_real(values: np.ndarray, request: Request) -> np.ndarray:
    """float64, which whole numbers take only if the limit allows; but float32 stays, to show its precision."""
    is_single = values.dtype.kind == "f" and values.dtype.itemsize <= 4
    if values.dtype.itemsize < 8 and not is_single:
        request.allow(8 * values.size, "the numbers, as float64,")
    return values.astype(np.float32 if is_single else np.float64)


def from_columns(values: np.ndarray, rows: Any, pointers: Any, shape: tuple[int, int]) -> sp.coo_array:
    """Compressed columns, checked first: SciPy's compiled routines trust their indices."""
    pointers, rows = np.asarray(pointers).astype(np.int64), np.asarray(rows).astype(np.int64)
    if pointers.shape != (shape[1] + 1,) or pointers[0] != 0 or (np.diff(pointers) < 0).any():
        raise InputError("the pointers of the sparse matrix are damaged")
    count = pointers[-1]
    if count > min(len(rows), len(values)):
        raise InputError(f"the sparse matrix should have {count} entries, but has {min(len(rows), len(values))}")
    if count and not 0 <= rows[:count].min() <= rows[:count].max() < shape[0]:
        raise InputError("an index of the sparse matrix is out of range")
    columns = np.repeat(np.arange(shape[1]), np.diff(pointers))
    return sp.coo_array((values[:count], (rows[:count], columns)), shape=shape)


def mirrored(entries: sp.coo_array, sign: int, line_of: Callable[[int], int]) -> sp.coo_array:
    """Complete a (skew-)symmetric matrix from either triangle, or both where they agree."""
    if entries.shape[0] != entries.shape[1]:
        raise InputError(f"the header says symmetric, but the size is {entries.shape[0]} × {entries.shape[1]}")
    row, column, values = entries.row, entries.col, entries.data
    missing = row != column
    if (row < column).any() and (row > column).any():
        keys, mirror_keys = (a.astype(np.int64) * entries.shape[0] + b for a, b in ((row, column), (column, row)))
        paired = np.flatnonzero(missing & np.isin(mirror_keys, keys))
        if len(paired):
            summed = entries.tocsr()
            here, there = summed[row[paired], column[paired]], sign * summed[column[paired], row[paired]]
            if (clashes := np.flatnonzero(abs(here - there) > 1e-14 * abs(here))).size:
                k, entry = clashes[0], paired[clashes[0]]
                raise InputError(
                    f"line {line_of(entry)}: the header says symmetric, but entry "
                    f"({row[entry] + 1}, {column[entry] + 1}) is {here[k]} and its mirror image implies {there[k]}"
                )
            missing[paired] = False
    places = np.concatenate([row, column[missing]]), np.concatenate([column, row[missing]])
    values = np.concatenate([values, values[missing]])
    if sign < 0:
        values[len(row) :] *= -1
    return sp.coo_array((values, places), shape=entries.shape)
