"""The state of a run with exact traces: its arrays in Zarr, and the steps and sums that restore the method."""

from __future__ import annotations

import uuid
from collections.abc import Callable
from typing import Any

from dmincos import zarr_arrays
from dmincos.errors import InputError
from dmincos.files import require_space
from dmincos.io.stores.workspace import ARRAY_FILES, HEX, BlockArray, Workspace, stored_bytes
from dmincos.steps import Iterate, Step, Sums


class Checkpoint(Workspace):
    manifest = "checkpoint.json"
    version = 1

    def open(self, overwrite: bool) -> None:
        super().open(overwrite)
        if self.record and self.record["fingerprint"] != self.fingerprint:
            if not overwrite:
                raise InputError(
                    f"{self.folder} is a checkpoint for another matrix, method, scaling, seed or start. Choose "
                    "another path, or pass --overwrite (overwrite=True) to replace it"
                )
            self.record = {}

    def recorded(self) -> list[tuple[Step, list[float]]]:
        """Each step taken, with the sums measured after it."""
        return [(Step.from_json(step), sums) for step, sums in zip(self.record["steps"], self.record["sums"])]

    def _names(self) -> list[str]:
        *held, saved = self.record["arrays"]
        return [name for name in (*held, *saved) if name]

    def is_whole(self) -> bool:
        return all(BlockArray(self.folder / name).is_whole() for name in self._names())

    def arrays(self) -> Iterate:
        """The saved iterate, as Zarr arrays."""
        x, direction, residual, saved = self.record["arrays"]
        opened = {name: zarr_arrays.Reader(BlockArray(self.folder / name).open()) for name in self._names()}
        return Iterate(opened[x], opened.get(direction), opened.get(residual), tuple(opened[name] for name in saved))

    def save(
        self, iterate: Iterate, steps: list[Step], sums: list[Sums], compute: Callable[..., Any], **summary: Any
    ) -> None:
        """Write dask arrays beside the last checkpoint, and switch to them in one rename."""
        self.remove_stale()
        require_space(self.folder, sum(stored_bytes(len(array), array.chunksize) for array in iterate.arrays()))
        state, writes = f"state-{uuid.uuid4().hex}", list[Any]()

        def write(array: Any) -> str:
            name = f"{state}/{len(writes)}"
            writes.append(BlockArray.storing(self.folder / name, array))
            return name

        names = iterate.map(write)
        compute(*writes)
        self._commit(state=state, arrays=names, steps=steps, sums=sums, **summary)

    def remove_stale(self) -> None:
        current = (self.read_record(self.folder) or {}).get("state", "")
        self._remove(f"state-{HEX}", rf"\d+/{ARRAY_FILES}", keep=current)
