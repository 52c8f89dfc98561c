"""The exact schedule's state: its arrays in Zarr, and the steps and sums that restore the method."""

from __future__ import annotations

import uuid
from collections.abc import Callable
from typing import Any

from dmincos.errors import InputError
from dmincos.io.files import require_space
from dmincos.io.workspace import BlockArray, Workspace
from dmincos.kernels.steps import Iterate, Step, Sums


class Checkpoint(Workspace):
    manifest = "checkpoint.json"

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

    def arrays(self) -> Iterate:
        """The saved iterate, as Zarr arrays."""
        x, direction, residual, saved = self.record["arrays"]
        opened = {name: BlockArray(self.folder / name).open() for name in (x, direction, residual, *saved) if name}
        return Iterate(opened[x], opened.get(direction), opened.get(residual), tuple(opened[name] for name in saved))

    def save(
        self, iterate: Iterate, steps: list[Step], sums: list[Sums], compute: Callable[..., Any], **summary: Any
    ) -> None:
        """Write dask arrays beside the last checkpoint, and switch to them in one rename."""
        self.remove_stale()
        require_space(self.folder, sum(array.nbytes for array in iterate.arrays()))
        state, writes = f"state-{uuid.uuid4().hex}", list[Any]()

        def write(array: Any) -> str:
            name = f"{state}/{len(writes)}"
            writes.append(BlockArray.storing(self.folder / name, array))
            return name

        names = iterate.map(write)
        compute(*writes)
        self._commit(state=state, arrays=names, steps=steps, sums=sums, **summary)

    def remove_stale(self) -> None:
        self._remove("state-*", keep=(self.read_record(self.folder) or {}).get("state", ""))
