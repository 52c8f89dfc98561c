"""Labels on the rows and columns of tables, and how those of two arguments are matched."""

from __future__ import annotations

import difflib
import re
import sys
from typing import Any, NamedTuple

import numpy as np

from dmincos.errors import InputError, warn_caller
from dmincos.io.text import Ids, as_written, is_default_header, is_numbering
from dmincos.problem.tables import Labelled, Pair, is_pair, is_pandas

_WHOLE = re.compile(r"[0-9]{1,15}(\.0)?")


class Axis(NamedTuple):
    """The labels along one axis of an argument, if it has any. The default numbering counts as none."""

    owner: str  # the argument's name
    labels: np.ndarray | None = None
    is_from_file: bool = False  # then no labels stand for a numbering too, and R numbers from 1

    def _counts(self, numbers: np.ndarray | None) -> bool:
        if numbers is None or numbers.dtype.kind not in "iu":
            return False
        firsts = range(1 + self.is_from_file)
        return any(np.array_equal(numbers, np.arange(first, first + len(numbers))) for first in firsts)

    @property
    def has_own(self) -> bool:
        return self.labels is not None and not self._counts(self.labels)

    @property
    def is_shown(self) -> bool:
        """Whether results show these labels. They show a file's own numbering, since that may start from 1."""
        return self.has_own or (self.labels is not None and self.is_from_file)

    def shown(self) -> np.ndarray | None:
        """The labels for a result. A file's are text."""
        if self.labels is None or not self.is_shown:
            return None
        return self.labels.astype(str) if self.is_from_file and self.labels.dtype.kind in "iu" else self.labels

    def names(self) -> list[str]:
        return [] if self.labels is None or not self.is_shown else list(map(str, keys_of(self.labels)))

    def taken(self, order: np.ndarray) -> Axis:
        return self if (shown := self.shown()) is None else self._replace(labels=shown[order])

    def _numbers(self) -> np.ndarray | None:
        """The labels, if they are whole numbers in any form."""
        if self.labels is None or self.labels.dtype.kind in "iu":
            return self.labels
        is_digits = self.labels.dtype.kind in "OUf" and all(map(_WHOLE.fullmatch, map(str, self.labels.tolist())))
        return self.labels.astype(float).astype(np.int64) if is_digits else None

    def is_numbering_of(self, other: Axis) -> bool:
        """Whether this is a file's numbering, and the other's IDs, which are text, are those numbers."""
        if self.labels is None or other.labels is None or self.has_own or not self.is_from_file:
            return False
        return other.labels.dtype.kind in "OU" and set(self.names()) == set(map(as_written, other.labels))

    def is_reordered_by(self, other: Axis) -> bool:
        """Whether this is a default numbering, and the other's labels are the same numbers in another order."""
        if self.has_own or (self.labels is None and not self.is_from_file) or not other.has_own:
            return False
        numbers = other._numbers()
        return numbers is not None and self._counts(np.sort(numbers)) and not self._counts(numbers)


def _from_header(names: Any) -> np.ndarray:
    """The labels in a file's header, which are whole numbers if it only numbers the columns."""
    is_count = is_numbering(names) and not isinstance(names, Ids)
    return np.array(names).astype(int) if is_count else np.array(names, object)


def _axes_of_pair(matrix: Any, labels: Any, owner: str) -> tuple[Axis, Axis]:
    """The axes of a matrix that comes with a list of labels. Those belong to each axis that is as long."""
    if labels is None:
        return axes_of(matrix, owner)
    if isinstance(labels, (str, bytes, set, frozenset)) or not hasattr(labels, "__len__"):
        raise InputError(f"the labels beside {owner} must be a list, not a {type(labels).__name__}")
    if len(labels) not in matrix.shape:
        raise InputError(f"{owner} has {len(labels)} labels, but its shape is {tuple(matrix.shape)}")
    found = np.fromiter(labels.tolist() if hasattr(labels, "tolist") else labels, object, len(labels))
    if all(type(label) is int and abs(label) < 2**63 for label in found):
        found = found.astype(np.int64)
    rows, columns = (Axis(owner, found if size == len(found) else None) for size in matrix.shape)
    return rows, columns


def axes_of(table: Any, owner: str) -> tuple[Axis, Axis]:
    """The rows and the columns; for a vector, its entries twice."""
    if type(table) is np.ndarray:
        return Axis(owner), Axis(owner)
    found: list[Any] = [None, None]
    table = table.table if isinstance(table, Pair) else table
    if is_pair(table):
        return _axes_of_pair(table[0], table[1], owner)
    if isinstance(table, Labelled):
        rows = None if table.rows is None else np.asarray(table.rows)
        columns = rows if table.columns is table.rows else _from_header(table.columns) if len(table.columns) else None
        columns = rows if len(table.values.shape) == 1 else columns
        return Axis(owner, rows, is_from_file=True), Axis(owner, columns, is_from_file=True)
    if is_pandas(table, "DataFrame", "Series"):
        found = [table.axes[0], table.axes[-1]]
    elif isinstance(table, (list, tuple)) and (indexes := [each.index for each in table if is_pandas(each, "Series")]):
        if not all(index.equals(indexes[0]) for index in indexes):
            raise InputError(f"{owner} is a list of Series whose labels differ; join them with pandas.DataFrame")
        found[1] = indexes[0]
    elif type(table).__module__.startswith("xarray") and len(getattr(table, "shape", ())) > 0:
        found = [getattr(table, "indexes", {}).get(table.dims[k]) for k in (0, -1)]
    elif hasattr(table, "to_dask_array") and table.ndim == 2:  # its index is not known without computing it
        found[1] = table.columns
    first, last = (Axis(owner, None if index is None else np.array(index.to_numpy())) for index in found)
    return first, last


def keys_of(labels: np.ndarray) -> list[Any]:
    """Values that are equal where the labels are: times whatever their unit, and gaps."""
    if not (pandas := sys.modules.get("pandas")):
        return labels.tolist()
    keys = list(pandas.Index(labels)) if labels.dtype.kind in "mM" else labels.tolist()
    return [None if is_gap else key for key, is_gap in zip(keys, pandas.isna(labels))]


def _comparable(ours: np.ndarray, theirs: np.ndarray) -> tuple[list[Any], list[Any]]:
    """The labels; or as they would be written, if only that makes them the same or lets any match."""
    wanted, given = keys_of(ours), keys_of(theirs)
    if set(wanted) == set(given):
        return wanted, given
    written = [list(map(as_written, each)) for each in (wanted, given)]
    is_same = set(written[0]) == set(written[1]) and len(set(written[0])) == len(set(wanted))
    if is_same:
        return written[0], written[1]
    return (wanted, given) if set(wanted) & set(given) else (list(map(str, wanted)), list(map(str, given)))


def are_unrelated(first: Axis, second: Axis) -> bool:
    if first.labels is None or second.labels is None or not (first.has_own and second.has_own):
        return False
    if first.labels is second.labels:
        return False
    wanted, given = _comparable(first.labels, second.labels)
    return set(wanted).isdisjoint(given)


def differing_label(ours: Axis, theirs: Axis) -> str:
    """Where two axes of one length first differ, if both have labels."""
    if ours.labels is None or theirs.labels is None or not (ours.has_own and theirs.has_own):
        return ""
    pairs = enumerate(zip(*_comparable(ours.labels, theirs.labels)))
    k = next((k for k, (one, other) in pairs if one != other), None)
    return "" if k is None else f"unknown {k} is {ours.names()[k]!r} here, and {theirs.names()[k]!r} there"


def matching_order(reference: Axis, other: Axis) -> np.ndarray | None:
    """Where `other` has each of the reference's labels; or nothing, if the two are paired by position."""
    if reference.is_numbering_of(other):
        reference = reference._replace(labels=reference.shown())
    ours, theirs, both = reference.labels, other.labels, f"{reference.owner} and {other.owner}"
    for numbered, labelled in (reference, other), (other, reference):
        if numbered.is_reordered_by(labelled):
            warn_caller(
                f"{both} are paired by position, but the labels of {labelled.owner} are a reordering of the other's "
                "default numbering. Sort it by label if they should be matched"
            )
    if ours is None or theirs is None or not (reference.has_own and other.has_own):
        return None
    if ours is theirs or (ours.dtype == theirs.dtype != object and np.array_equal(ours, theirs)):
        return None
    wanted, given = _comparable(ours, theirs)
    if wanted == given:
        return None
    place, known = {label: k for k, label in enumerate(given)}, set(wanted)
    for labels, others, has, lacks in ((wanted, place, reference, other), (given, known, other, reference)):
        if missing := [label for label in labels if label not in others]:
            raise InputError(
                f"the labels differ: {has.owner} has {missing[0]!r}, which {lacks.owner} lacks ({len(missing)} such). "
                "To pair them by position, leave out the labels of one"
            )
    if len(place) < len(given) or len(known) < len(wanted):
        raise InputError(f"the labels of {both} repeat and differ in order, so cannot be matched")
    return np.array([place[label] for label in wanted])


class Labels(NamedTuple):
    """The labels of a problem. The unknowns are in the order of A's rows, or of B's columns."""

    unknowns: Axis = Axis("A")
    alias: Axis = Axis("A")  # A's columns, if its rows have other names altogether, or those are not known
    observations: Axis = Axis("B")

    @classmethod
    def of(cls, matrix: Any, *, gram: bool) -> tuple[Labels, np.ndarray | None]:
        """The matrix's labels, and the order that brings A's columns to that of its rows."""
        rows, columns = axes_of(matrix, "B" if gram else "A")
        if gram:
            return cls(columns, observations=rows), None
        if rows.labels is None and columns.labels is None:
            return cls(rows), None
        if are_unrelated(rows, columns):
            return cls(rows, columns), None
        order = matching_order(rows._replace(owner="A's row index"), columns._replace(owner="A's column index"))
        is_by_columns = rows.labels is None or (columns.has_own and not rows.has_own and order is None)
        return cls(columns if is_by_columns else rows), order

    def owned_by(self, owner: str) -> Labels:
        return Labels(*(axis._replace(owner=owner) for axis in self))

    def order_of(self, other: Axis) -> np.ndarray | None:
        """Where an axis that runs over the unknowns has each of them; or nothing, if it is paired by position."""
        suits_alias = (
            are_unrelated(self.unknowns, other) if self.unknowns.has_own else not are_unrelated(self.alias, other)
        )
        return matching_order(self.alias if self.alias.has_own and suits_alias else self.unknowns, other)

    @property
    def shown(self) -> Axis:
        """The axis that names the unknowns in results and messages: the rows, unless a file has a header of others."""
        is_header = self.alias.is_from_file and not is_default_header(self.alias.names())
        return self.alias if self.alias.has_own and (is_header or not self.unknowns.has_own) else self.unknowns

    def names(self) -> list[str]:
        return self.shown.names()

    def positions_of(self, wanted: list[Any]) -> np.ndarray:
        """Where those labels are. Text stands for any label that is written so."""
        axes = [axis for axis in (self.unknowns, self.alias) if axis.is_shown]
        if not axes:
            raise InputError(f"index has the label {wanted[0]!r}, but the matrix has no labels; give positions")
        places: dict[Any, set[int]] = {}
        for axis in axes:
            for k, pair in enumerate(zip(keys_of(axis.labels), axis.names())):  # type: ignore[arg-type]
                for key in pair:
                    places.setdefault(key, set()).add(k)
        for label in wanted:
            if len(places.get(label, ())) > 1:
                raise InputError(f"{len(places[label])} unknowns have the label {label!r}; choose by position")
            if label not in places:
                close = difflib.get_close_matches(str(label), self.names()[:10_000], 1)
                hint = f"did you mean {close[0]!r}?" if close else f"the first is {self.names()[0]!r}"
                raise InputError(f"no unknown has the label {label!r}; {hint}")
        return np.array([min(places[label]) for label in wanted], np.int64)
