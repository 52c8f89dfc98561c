"""A distributed client as a runner: it never waits for ever, and it can cut a block's history."""

from __future__ import annotations

import asyncio
import math
import time
import uuid
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import distributed
from dask.system import CPU_COUNT
from dask.task_spec import Task, TaskRef
from dask.utils import parse_timedelta

from dmincos import interrupts
from dmincos.caching import cached_property
from dmincos.errors import ClusterError, InputError, WorkersChanged, format_bytes
from dmincos.files import writing
from dmincos.graphs import Graph, identity, unique_name
from dmincos.memory_limits import available_memory
from dmincos.runners import survey, worker_blas
from dmincos.runners.base import Capacity, Finish, Held, Homes, Rebuild, Runner, Shared, T, Tick
from dmincos.runners.lifetime import is_closed, while_open
from dmincos.runners.processes import require_picklable

_POLL_SECONDS = 0.25
_MOST_TO_COME = 1000  # workers that a cluster is counted on to add, even if it has no maximum


@contextmanager
def _quiet_about_size() -> Iterator[None]:
    # A matrix inside the graph stays with the scheduler, so it outlives every worker. Scattered data would not.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        yield


def _adopt(key: Any, rebuild: Callable[..., Any], *arguments: Any) -> Any:
    """``rebuild(*arguments)``, unless this worker already holds that value as `key`."""
    try:
        return distributed.get_worker().data[key]
    except KeyError:
        return rebuild(*arguments)


async def _ended(state: Any) -> None:
    """`distributed.wait` would use the default client, which need not be ours. A task's error is raised later.

    It takes only a future's state, and raises nothing at a timeout: a traceback would keep the future's value alive.
    """
    await asyncio.wait([waiting := asyncio.ensure_future(state.wait())], timeout=_POLL_SECONDS)
    waiting.cancel()
    if state.status == "cancelled":
        raise ClusterError("a task of this run was cancelled; was the client closed or restarted?")


def _can_write(marker: str) -> bool:
    try:
        with open(marker, "r+b"):
            return True
    except OSError:
        return False


class ClusterRunner(Runner):
    holder = "the workers have"
    patience = 15.0  # seconds between looks at workers that seem to do nothing

    def __init__(self, client: Any) -> None:
        self.client = client
        self._pinned: set[str] = set()
        self._demand: Any = None
        self._paused: dict[str, Any] = {}
        workers = self.workers()
        # A cluster that adapts, as one of batch jobs does, is judged by the workers that it may yet have.
        most = getattr(getattr(client.cluster, "_adaptive", None), "maximum", 0)
        self.worker_threads, self._most_threads = min(workers.values()), max(workers.values())
        self._is_local = isinstance(client.cluster, distributed.LocalCluster)
        if self._is_local:  # more workers than cores would add nothing
            most = min(most, math.ceil(CPU_COUNT / self.worker_threads))
        self._to_come = int(max(min(most - len(workers), _MOST_TO_COME), 0))
        self.threads = sum(workers.values()) + min(self._to_come, 64) * self.worker_threads * math.isfinite(most)

    def workers(self) -> dict[str, int]:
        """Threads by worker address. Waits for the first worker, up to the setting ``dmincos.timeout``."""
        patience = parse_timedelta(dask.config.get("dmincos.timeout", 30))
        deadline = time.monotonic() + patience
        while not (found := self._workers_now()):
            # An adaptive cluster starts a worker only for a task, and keeps one that holds a result.
            self._demand = self._demand or self.client.submit(int, key=unique_name("demand"))
            if reason := getattr(self.client.cluster, "why_no_workers", str)():
                raise ClusterError(reason)
            if time.monotonic() > deadline:
                raise ClusterError(
                    f"the scheduler has had no workers for {patience:g} s. Start some with "
                    f"`dask worker {self.client.scheduler.address}`, check that they can reach that address, or wait "
                    "longer with --timeout (the dask setting dmincos.timeout)"
                )
            time.sleep(_POLL_SECONDS)
        return found

    def _workers_now(self) -> dict[str, int]:
        try:
            if self.client.status != "running":
                raise OSError(f"the client is {self.client.status}")
            return self.client.nthreads()
        except OSError as error:
            raise ClusterError(f"lost the scheduler ({error}). Restart it and run the same command again") from error

    def _described(self) -> dict[str, Any]:
        """What the scheduler knows of each worker."""
        return self.client.scheduler_info(n_workers=-1)["workers"]

    def _memory_limits(self) -> list[float]:
        return [worker["memory_limit"] or math.inf for worker in self._described().values()] or [math.inf]

    def memory(self) -> float:
        limits = self._memory_limits()
        return sum(limits) + (self._to_come * min(limits) if self._to_come else 0)

    @cached_property
    def _least_free(self) -> float:
        """The memory that the workers' own hosts and control groups leave them, which may be under their limits."""
        return min(self.client.run(available_memory, on_error="ignore").values(), default=math.inf)

    def worker_memory(self) -> float:
        return found if math.isfinite(found := min(*self._memory_limits(), self._least_free)) else available_memory()

    @cached_property
    def _with_parallel_blas(self) -> list[str]:
        return worker_blas.competing(self._described())

    def one_level_of_threads(self, *, parallel_blas: bool = True) -> AbstractContextManager[None]:
        return worker_blas.serial_on(self.client, self._with_parallel_blas if parallel_blas else [])

    def thread_memory(self) -> float:
        return self.worker_memory() / max(1, self._most_threads / 2)

    def capacity(self) -> Capacity:
        self.workers()
        if not (reports := list(self.client.run(survey.report, on_error="ignore").values())):
            return Capacity(1, self.threads, self.memory() / 2, 0)
        return survey.capacity_of(reports, 1 + self._to_come / len(reports), stays_on_its_hosts=self._is_local)

    def slots(self) -> list[Any]:
        """Each worker's address, once for each of its threads.

        There are none while workers are still to come, which would find every task promised to another.
        """
        workers = self.workers()
        is_whole = sum(workers.values()) >= self.threads and (self._is_local or self._to_come < _MOST_TO_COME)
        return [worker for worker in sorted(workers) for _ in range(workers[worker] * is_whole)]

    def shares_workers(self, other: Runner) -> bool:
        return isinstance(other, ClusterRunner) and other.client is self.client

    def still_holds(self, held: Held) -> bool:
        return not is_closed(self.client) and not any(each.cancelled() for each in held.values())

    def require_working_memory(self, what: str, size: float, advice: str) -> None:
        """Refuse what fits neither the workers' memory nor the disks that they spill to."""
        if size > self.memory() and size > (room := sum(self.capacity()[2:])):
            sizes = f"{format_bytes(size)}, and the workers have {format_bytes(room)} of memory and disk"
            raise InputError(f"{what} {sizes}. {advice}")

    def require_visible(self, folder: Path) -> None:
        marker = folder / f".probe.{uuid.uuid4().hex}"
        with writing(folder):
            marker.touch()
        try:
            answers = self.client.run(_can_write, str(marker), on_error="ignore")
        finally:
            marker.unlink()
        if blind := [worker for worker, sees in answers.items() if not sees]:
            raise ClusterError(
                f"{len(blind)} worker(s), such as {blind[0]}, cannot see or write {folder}. Workers write the blocks "
                "themselves: choose a path on a file system that all hosts share"
            )

    def share(self, value: T) -> Shared[T]:
        # A tuple is a task group of its own. Tasks that depend on a large group are not queued evenly by dask,
        # but piled on the worker that has their input.
        key = unique_name("shared"), 0
        return Shared(self.submit({key: Task(key, identity, value)}, [key]))

    def submit(
        self,
        graph: Graph,
        keys: list[Any],
        homes: Homes | None = None,
        on_done: Tick = None,
        loosely: bool = False,
    ) -> Held:
        pinned = {key: [worker] for key, worker in (homes or {}).items()}
        settings: Any = {"workers": lambda key: pinned.get(key, []), "allow_other_workers": loosely}
        placement = dask.annotate(**settings) if pinned else nullcontext()
        with _quiet_about_size(), placement:
            futures = self.client.get(graph, keys, sync=False)
        if on_done:
            self.wait(futures, on_done)
        return dict(zip(keys, futures))

    def submit_in_order(self, inputs: Graph, graph: Graph, keys: list[Any], homes: Homes, on_done: Tick) -> Held:
        ranks = {key: -rank for rank, key in enumerate(graph)}
        with dask.annotate(priority=lambda key: ranks.get(key, 0)):
            return self.submit(inputs | graph, keys, homes, on_done or (lambda: None), loosely=True)

    def wait(self, futures: list[Any], on_done: Callable[[], None] | None = None) -> None:
        for finished in self._as_finished(futures):
            for _ in finished:
                if on_done:
                    on_done()

    def collect(self, graph: Graph, keys: list[Any], on_done: Tick = None) -> list[Any]:
        values = {}
        for finished in self._as_finished(list(self.submit(graph, keys).values())):
            for future, value in zip(finished, self.gather(dict(enumerate(finished)))):
                values[future.key] = value
                future.release()
                if on_done:
                    on_done()
        return [values[key] for key in keys]

    def _as_finished(self, futures: list[Any]) -> Iterator[list[Any]]:
        checked_at = progressed_at = time.monotonic()
        while futures:
            interrupts.check()
            try:
                self.client.sync(_ended, futures[0]._state)
            except Exception:
                self._workers_now()
                raise
            if len(futures) > 100:  # looking through them after every single task would take quadratic time
                time.sleep(min(2, len(futures) * 5e-5))
            statuses = [future.status for future in futures]
            for future, status in zip(futures, statuses):
                if status == "error":
                    self._raise(future.exception())
            if "finished" in statuses:
                progressed_at = time.monotonic()
                yield [future for future, status in zip(futures, statuses) if status == "finished"]
            futures = [future for future, status in zip(futures, statuses) if status != "finished"]
            if futures and time.monotonic() - checked_at >= _POLL_SECONDS:
                if not self._pinned <= self.workers().keys():
                    raise WorkersChanged
                progressed_at = self._watch_memory(progressed_at)
                checked_at = time.monotonic()

    def _watch_memory(self, since: float) -> float:
        """Raise an error if a worker stays paused."""
        # dask pauses a worker that is nearly full, and waits for ever if nothing of that can be spilled.
        if time.monotonic() - since < self.patience:
            return since
        workers = self._described()
        idle = {name: each for name, each in workers.items() if not each["metrics"]["task_counts"].get("executing")}
        paused = {name: each["metrics"]["spilled_bytes"] for name, each in idle.items() if each["status"] == "paused"}
        if paused and len(idle) == len(workers) and paused == self._paused:
            limit = format_bytes(min(workers[name]["memory_limit"] for name in paused))
            raise ClusterError(
                f"{len(paused)} worker(s) have paused, since their memory is full of what cannot be spilled. Give each "
                f"more than its {limit}, or fewer threads"
            )
        self._paused = paused
        return time.monotonic()

    @staticmethod
    def _raise(error: BaseException) -> None:
        if isinstance(error, distributed.KilledWorker):
            raise ClusterError(
                "the same task killed several workers, most likely by using up their memory. "
                "Use smaller chunks, fewer threads per worker, or more memory"
            ) from error
        if isinstance(error, ModuleNotFoundError):
            raise ClusterError(f"a worker lacks a package ({error}). Install dmincos on every host") from error
        raise error

    def gather(self, held: Held) -> list[Any]:
        futures, patience = list(held.values()), 10 if self._pinned else 30
        # If a holder dies at the last moment, gathering without a timeout could wait for a task pinned to it, or for
        # news of a key that the client has missed.
        while True:
            self.wait(futures)
            try:
                if len(values := self.client.sync(self._gather, futures, callback_timeout=patience)) == len(futures):
                    return values
            except TimeoutError:
                patience *= 1 if self._pinned else 2
                for future in futures:
                    self.client._send_to_scheduler({"op": "report-key", "key": future.key})

    async def _gather(self, futures: list[Any]) -> list[Any]:
        # `wait` names the cause of a failure. dask would print a traceback for all but the first.
        return await self.client.gather(futures, errors="skip", asynchronous=True)

    def persist(self, *collections: Any) -> tuple[Any, ...]:
        with _quiet_about_size():
            persisted = tuple(self.client.persist(list(collections), optimize_graph=False))
        self.wait(distributed.futures_of(persisted))
        return persisted

    def compute(self, *collections: Any) -> tuple[Any, ...]:
        with _quiet_about_size():
            futures = self.client.compute(list(collections), optimize_graph=False)
        return tuple(self.gather(dict(enumerate(futures))))

    def settle(self, blocks: list[Any], rebuild: Rebuild, finish: Finish | None = None) -> list[str | None]:
        """Move the blocks to new keys, and return each one's worker.

        Blocks are spread evenly. Each new task takes the old value from its worker's memory, or rebuilds it.

        Tasks are pinned, and `wait` reports the loss of any worker. Finished blocks are left for dask to recover.
        """
        workers = self.workers()
        self._pinned = set(workers)
        holders = self.client.who_has([block for block in blocks if block is not None and block.status == "finished"])
        places = [next(iter(holders.get(getattr(block, "key", None), ())), None) for block in blocks]
        blocks[:] = [block if place else None for block, place in zip(blocks, places)]
        queues = _share_out(places, workers)
        homes = {j: worker for worker, queue in queues.items() for j in queue}
        name = unique_name("settled")
        # One task per thread at a time: queued tasks could be stolen, and dask counts an adopted block twice.
        while wave := [queue.pop() for worker, queue in queues.items() for _ in range(workers[worker]) if queue]:
            fetched = {j: self._copy_to(blocks[j], homes[j]) for j in wave if blocks[j] is not None}
            self.wait(list(fetched.values()))
            adopted = {}
            for j in wave:
                inputs, making = rebuild(j, homes[j])
                hint = fetched[j].key if j in fetched else None
                outer = finish(j, homes[j]) if finish else (identity,)
                task = Task((name, j), *outer, Task(None, _adopt, hint, *making))
                adopted[j] = self.submit(
                    inputs | {task.key: task}, [task.key], {task.key: homes[j]}, loosely=bool(finish)
                )[task.key]
            self.wait(list(adopted.values()))
            for j, future in adopted.items():
                blocks[j] = future
        return [homes[j] for j in range(len(blocks))]

    def require_sendable(self, matrix: Any) -> None:
        require_picklable(matrix)

    def delivered(self, array: da.Array) -> da.Array:
        return while_open(array, self.client)

    def to_release(self, values: list[Any]) -> list[Any]:
        return values

    def is_at_hand(self, value: Any) -> bool:
        return value.status == "finished" and any(self.client.who_has([value]).values())

    def repin(self) -> None:
        self._pinned &= self.workers().keys()

    def unpin(self) -> None:
        self._pinned = set()

    def _copy_to(self, future: Any, worker: str, loosely: bool = False) -> Any:
        key = unique_name("copy")
        graph = {future.key: future, key: Task(key, identity, TaskRef(future.key))}
        return self.submit(graph, [key], {key: worker}, loosely=loosely)[key]

    def own_copy(self, shared: Shared[T], worker: str | None) -> Shared[T]:
        """A shared value under a key of one worker's own. dask would drop a mere replica between steps."""
        if worker is None:
            return shared
        copy = self._copy_to(next(iter(shared.held.values())), worker, loosely=True)
        self.wait([copy])
        return Shared({copy.key: copy})


def _share_out(places: list[Any], workers: dict[str, int]) -> dict[str, list[int]]:
    """Blocks by worker, in proportion to threads, moving as few as possible."""
    queues: dict[str, list[int]] = {worker: [] for worker in workers}
    per_thread = len(places) / sum(workers.values())
    homeless = []
    for j, place in enumerate(places):
        if place in queues and len(queues[place]) + 1 <= per_thread * workers[place]:
            queues[place].append(j)
        else:
            homeless.append(j)
    for j in homeless:
        queues[min(workers, key=lambda w: ((len(queues[w]) + 1) / workers[w], w != places[j]))].append(j)
    return queues
