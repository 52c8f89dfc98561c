"""A result's labels, and its numbers as pandas objects. pandas is imported only for those."""

from __future__ import annotations

from typing import Any

import numpy as np

from dmincos.caching import cached_property
from dmincos.errors import InputError, format_bytes
from dmincos.memory_limits import available_memory
from dmincos.problem.labels import keys_of


def require_room_for_table(rows: int, columns: int) -> None:
    if (size := 16 * rows * columns) > available_memory():
        raise InputError(f"a table of {rows} × {columns} needs {format_bytes(size)}, more than this machine's memory")


def pandas() -> Any:
    try:
        import pandas
    except ImportError as error:
        raise ImportError("to_pandas needs pandas: pip install pandas") from error
    return pandas


def _index(labels: np.ndarray | None, size: int) -> Any:
    return pandas().RangeIndex(size) if labels is None else pandas().Index(keys_of(labels))


class Labelling:
    _axes: tuple[np.ndarray | None, np.ndarray | None] = None, None  # the labels of the rows and of the columns

    @cached_property
    def labels(self) -> list[Any] | None:
        """Those of the unknowns, in the order of the result; or None if the input had none."""
        return None if self._axes[0] is None else keys_of(self._axes[0])

    def _dense_table(self, values: Any, name: str) -> Any:
        """A Series for a vector."""
        index = _index(self._axes[0], values.shape[0])
        if values.ndim == 1:
            return pandas().Series(np.array(values), index, name=name)
        require_room_for_table(*values.shape)
        return pandas().DataFrame(np.asarray(values), index, _index(self._axes[1], values.shape[1]), copy=True)

    def _sparse_table(self, matrix: Any) -> Any:
        """A sparse DataFrame would show a zero for each entry that was not computed."""
        entries, labels = matrix.tocoo(), _index(self._axes[0], matrix.shape[0]).to_flat_index()
        index = pandas().MultiIndex.from_arrays([labels[entries.row], labels[entries.col]], names=["row", "column"])
        return pandas().Series(entries.data.copy(), index, name="X")
