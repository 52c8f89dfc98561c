"""What a solver may ask of the place where its graphs run."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

import dask
import dask.array as da
import numpy as np
from dask.system import CPU_COUNT
from dask.task_spec import DataNode, Task, TaskRef

from dmincos.errors import InputError, format_bytes
from dmincos.graphs import Graph, tree_reduce, unique_name
from dmincos.memory_limits import available_memory

T = TypeVar("T")
R = TypeVar("R")

_USABLE = 0.7  # of a worker's memory. The rest is for temporaries and for dask
_UNSPILLED = 0.62  # of a worker's memory, that may be full of what cannot be spilled before dask pauses it
_IDLE_WORKER = 3e8  # bytes of a worker process that has loaded the kernels

# Keys with their finished values or futures. Merged into a later graph, it supplies those keys.
Held = dict[Any, Any]
Homes = dict[Any, Any]  # the worker that each key must be computed on
Tick = Callable[[], None] | None
# The inputs and the task that make block j anew on a given worker.
Rebuild = Callable[[int, str | None], tuple[Held, tuple[Any, ...]]]
# A function and its first arguments, which take block j, on a given worker, to its final form.
Finish = Callable[[int, str | None], tuple[Any, ...]]


@dataclass(frozen=True)
class Shared(Generic[T]):
    """One value that many tasks use. Merge `held` into their graph, and pass them `ref`."""

    held: Held

    @property
    def ref(self) -> TaskRef:
        return TaskRef(next(iter(self.held)))


class Capacity(NamedTuple):
    """What the workers really have, all together, for data that is distributed over them."""

    workers: float
    cores: int
    memory: float
    disk: float  # to spill to

    @property
    def is_remote(self) -> bool:
        """Whether data moves between processes, or to disk."""
        return self.workers > 1 or self.disk > 0


class Runner(ABC):
    threads: int  # of all workers
    worker_threads: int  # that one task may use while it runs alone
    shares_memory = False  # all tasks run in this process
    passes_values_directly = True  # tasks hand values to each other, not through the driver
    holder: str  # whose memory it is, for messages

    @abstractmethod
    def memory(self) -> float:
        """Bytes that all workers together can still use."""

    @abstractmethod
    def worker_memory(self) -> float:
        """Bytes that the smallest worker has."""

    def driver_memory(self) -> float:
        return self.worker_memory() if self.shares_memory else available_memory()

    @property
    def driver_threads(self) -> int:
        """The threads that work on the driver may use."""
        return self.threads if self.shares_memory else CPU_COUNT

    def copy_memory(self) -> float:
        """The memory for a value that the driver makes, and that every worker gets a copy of."""
        return min(self.driver_memory(), self.worker_memory())

    @property
    def idle_bytes(self) -> float:
        """What a worker takes of its own memory before it is given any data."""
        return 0 if self.shares_memory else _IDLE_WORKER

    def copy_bytes(self, value: Any) -> float:
        """The memory that it takes to give a worker a value that the driver has."""
        return 0 if self.shares_memory else value.__sizeof__()

    def least_worker_memory(self, carried: float) -> float:
        """The limit that a worker needs if its tasks carry so many bytes, which it cannot spill."""
        return 0 if self.shares_memory else (_IDLE_WORKER + carried) / _UNSPILLED

    def fits_one_worker(self, nbytes: float) -> bool:
        room = self.worker_memory()
        return nbytes <= max(_USABLE * room - self.idle_bytes, room / 10)

    def shortage(self, nbytes: float) -> str:
        """Say that distributed data of this size does not fit, and what would do."""
        capacity = self.capacity()
        size, enough, memory = map(format_bytes, (nbytes, nbytes / 0.8, capacity.memory))
        if self.shares_memory:
            return (
                f"it takes about {size}, and {self.holder} {memory}. Find {enough} of memory, or use workers, which "
                "spill to disk (--workers, or a dask Client)"
            )
        workers = math.ceil(capacity.workers * nbytes / (0.8 * capacity.memory))
        return (
            f"it takes about {size}, and the workers can keep {memory} in memory and spill "
            f"{format_bytes(capacity.disk)}. Use {workers} such workers, or let them spill {enough} (to dask's "
            "temporary-directory)"
        )

    def common_array(self, shape: tuple[int, ...]) -> np.ndarray | None:
        """An empty array that tasks can fill in place, if they run in this process."""
        return np.empty(shape) if self.shares_memory else None

    @abstractmethod
    def thread_memory(self) -> float:
        """What the tiles in use by one thread may be sized for."""

    @abstractmethod
    def share(self, value: T) -> Shared[T]:
        """Make a value available to tasks without copying it into each."""

    @abstractmethod
    def submit(self, graph: Graph, keys: list[Any], homes: Homes | None = None, on_done: Tick = None) -> Held:
        """Compute `keys` and keep them. `on_done` is called as each finishes, and makes a cluster's call wait."""

    @abstractmethod
    def submit_in_order(self, inputs: Graph, graph: Graph, keys: list[Any], homes: Homes, on_done: Tick) -> Held:
        """Submit a graph that is best run in its own order, and wait for it. `homes` are only wishes."""

    def slots(self) -> list[Any]:
        """Each worker's address, once for each of its threads, where tasks can have homes."""
        return []

    def capacity(self) -> Capacity:
        return Capacity(1, self.threads, min(self.memory(), self.worker_memory()), 0)

    def shares_workers(self, other: Runner) -> bool:
        """Whether both are runners of one cluster's client."""
        return False

    def can_hand_arrays_to(self, other: Runner) -> bool:
        """Whether a dask array that is persisted here can be computed under the other runner."""
        return self.shares_memory or self.shares_workers(other)

    def succeeded_by(self, later: Runner) -> Runner:
        """The runner through which a later call, whose own is `later`, reaches the values that are held here."""
        return later if self.shares_memory and later.shares_memory else self

    def still_holds(self, held: Held) -> bool:
        """Whether these values are there, or can be made again."""
        return True

    @abstractmethod
    def gather(self, held: Held) -> list[Any]: ...

    @abstractmethod
    def collect(self, graph: Graph, keys: list[Any], on_done: Tick = None) -> list[Any]:
        """Bring small results to the driver as each finishes, so that they outlive their workers."""

    @abstractmethod
    def persist(self, *collections: Any) -> tuple[Any, ...]: ...

    @abstractmethod
    def compute(self, *collections: Any) -> tuple[Any, ...]: ...

    @abstractmethod
    def settle(self, blocks: list[Any], rebuild: Rebuild, finish: Finish | None = None) -> list[str | None]:
        """Replace each entry of `blocks` by one with no history, making those that are None or lost.

        Returns the blocks' workers. With `finish`, each is brought to its final form.
        """

    def wait(self, futures: list[Any], on_done: Tick = None) -> None:  # noqa: B027
        """Return once these held values exist."""

    def to_release(self, values: list[Any]) -> list[Any]:
        """Those of these held values that are better let go after the next submission than now."""
        return []

    def is_at_hand(self, value: Any) -> bool:
        """Whether a held value still exists on some worker."""
        return True

    def repin(self) -> None:  # noqa: B027
        """Accept the losses so far, and go on watching the workers that are left."""

    def unpin(self) -> None:  # noqa: B027
        """Stop treating the loss of a worker as the loss of blocks."""

    def own_copy(self, shared: Shared[T], worker: str | None) -> Shared[T]:
        return shared

    def require_visible(self, folder: Path) -> None:  # noqa: B027
        """Refuse a folder that some worker cannot write."""

    def require_sendable(self, matrix: Any) -> None:  # noqa: B027
        """Refuse a LinearOperator that cannot reach the workers."""

    def delivered(self, array: da.Array) -> da.Array:
        """The array as the caller should have it."""
        return array

    def one_level_of_threads(self, *, parallel_blas: bool = True) -> AbstractContextManager[None]:
        """Keep BLAS serial while blocks run side by side."""
        return nullcontext()

    def waiting_for_disk(self) -> AbstractContextManager[None]:
        """A block in which a task writes, and another may compute meanwhile. A cluster's workers keep their threads."""
        return nullcontext()

    def require_memory(self, what: str, size: float, advice: str) -> None:
        if size > (room := self.memory()):
            raise InputError(
                f"{what} {format_bytes(size)}, and {self.holder} {format_bytes(room)} of memory available. {advice}"
            )

    def require_working_memory(self, what: str, size: float, advice: str) -> None:
        """The same for data that a worker may spill to disk."""
        self.require_memory(what, size, advice)

    def with_scratch(self, each: float, allowed: float = math.inf) -> Runner:
        """This runner, for tasks that each need so many bytes while they run, and may take `allowed` together.

        Only threads of one process are held back by that. A cluster's scheduler decides for itself.
        """
        return self

    @property
    def running(self) -> int:
        """The most tasks that run at once."""
        return self.threads

    def for_quick_tasks(self) -> Runner:
        """This runner, for tasks so short that Ctrl-C can wait for one."""
        return self

    def skips_graphs(self) -> bool:
        """Whether a single task is simply called: it is quick, it would run here, and nobody watches the scheduler."""
        return False

    def _called(self, function: Callable[..., T], arguments: tuple[Any, ...]) -> T:
        return function(*[self.gather(each.held)[0] if isinstance(each, Shared) else each for each in arguments])

    def make(self, prefix: str, function: Callable[..., T], *arguments: Any) -> Shared[T]:
        """A value that a task computes, and computes again if it is lost. It never visits the driver."""
        if self.skips_graphs():
            return self.share(self._called(function, arguments))
        key = unique_name(prefix), 0
        return Shared(self.submit(_graph_of(key, function, arguments), [key]))

    def call_on(self, shared: Shared[Any], function: Callable[..., R], *arguments: Any) -> R:
        """The result of a function of a shared value, computed where that value is."""
        if self.skips_graphs():
            return self._called(function, (shared, *arguments))
        key = unique_name(function.__name__.strip("_")), 0
        return self.collect(_graph_of(key, function, (shared, *arguments)), [key])[0]

    def reduce(self, held: Held, combine: Callable[..., Any], pick: Callable[[Any], Any] | None = None) -> Any:
        """Combine held values in a tree; or, so that large ones stay where they lie, a part picked from each."""
        name = unique_name("pick")
        graph = {(name, j): Task((name, j), pick, TaskRef(key)) for j, key in enumerate(held)} if pick else {}
        root = tree_reduce(graph, list(graph or held), combine)
        return self.gather(self.submit(held | graph, [root]))[0]

    def picked(self, held: Held, pick: Callable[[Any], Any]) -> list[Any]:
        """A part of each held value, on the driver."""
        if all(isinstance(node, DataNode) for node in held.values()):  # they are there already
            return [pick(node.value) for node in held.values()]
        name = unique_name("pick")
        graph = {(name, j): Task((name, j), pick, TaskRef(key)) for j, key in enumerate(held)}
        return self.collect(held | graph, list(graph))

    def hold(self, array: da.Array) -> Held:
        """The array's blocks, in C order."""
        keys = list(dask.core.flatten(array.__dask_keys__()))
        return self.submit(dict(array.dask), keys)


def _graph_of(key: Any, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Graph:
    inputs = {key: node for each in arguments if isinstance(each, Shared) for key, node in each.held.items()}
    nodes = (each.ref if isinstance(each, Shared) else DataNode(None, each) for each in arguments)
    return inputs | {key: Task(key, function, *nodes)}
