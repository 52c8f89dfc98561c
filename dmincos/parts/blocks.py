"""The caller's columns, cut into the blocks that tasks take."""

from __future__ import annotations

from typing import Any

import scipy.sparse as sp
from dask.task_spec import TaskRef

from dmincos.graphs import Graph
from dmincos.operators.validation import is_dask
from dmincos.schedules import tiles
from dmincos.schedules.sweep import LazyBlock


def blocks_of(columns: Any, spans: list[slice]) -> tuple[list[tuple[Any, None]], Graph]:
    """Each block, with no request of its own; and the graph that makes them."""
    if is_dask(columns):
        blocks = tiles.retiled(columns, (columns.shape[0], spans[0].stop))
        return [
            (LazyBlock(TaskRef((blocks.name, 0, j)), width), None) for j, width in enumerate(blocks.chunks[1])
        ], dict(blocks.dask)
    columns = sp.csc_array(columns) if sp.issparse(columns) else columns
    return [(columns[:, span], None) for span in spans], {}
