"""Results that live on a cluster, and last only as long as its client."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import dask.array as da
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from distributed import Future, futures_of

from dmincos.errors import ClusterError


def is_closed(client: Any) -> bool:
    return client.status in ("closing", "closed")


class _WhileOpen(Mapping[Any, Any]):
    """The tasks of a result whose blocks are on the workers, which explain themselves once the client has closed."""

    def __init__(self, tasks: Mapping[Any, Any], client: Any) -> None:
        self._tasks, self._client = dict(tasks), client

    def _open(self) -> dict[Any, Any]:
        if is_closed(self._client):
            raise ClusterError(
                "this array's blocks were on the workers, and their client has closed. Compute it while the client "
                "is open, or pass out= to keep it on disk"
            )
        return self._tasks

    def __getitem__(self, key: Any) -> Any:
        return self._open()[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._tasks)

    def __len__(self) -> int:
        return len(self._tasks)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (self._open(),)


def require_open(source: Any) -> None:
    """Raise if the source is a dask array whose blocks were on workers that are gone."""
    futures = futures_of(source) if isinstance(source, da.Array) else []
    if any(is_closed(each.client) for each in futures):
        raise ClusterError("the matrix was on the workers, and their client has closed. Ask while the client is open")


def while_open(array: da.Array, client: Any) -> da.Array:
    layers = dict(array.dask.layers)
    for name, layer in layers.items():
        if isinstance(layer, MaterializedLayer) and any(isinstance(task, Future) for task in layer.values()):
            layers[name] = MaterializedLayer(_WhileOpen(layer, client))
    return da.core.Array(HighLevelGraph(layers, array.dask.dependencies), array.name, array.chunks, meta=array._meta)
