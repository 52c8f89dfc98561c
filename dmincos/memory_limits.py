"""The memory that this process may still use: the machine's, within its resource limits and its control groups."""

from __future__ import annotations

import functools
import math
import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple, ParamSpec, TypeVar

import psutil

from dmincos.errors import InputError, OutOfMemory

if sys.platform == "linux":
    import resource

P = ParamSpec("P")
R = TypeVar("R")

_THIS_PROCESS = Path("/proc/self")
_RESERVE = 8e7  # bytes: the buffers of NumPy's BLAS and of SciPy's, or the loading of a kernel
_LARGEST_LIBRARY = 2.5e8  # LLVM, which fails to load with an error that does not mention memory


class _Names(NamedTuple):
    """The names of a control group's files, and of the lines in `memory.stat` for the file cache.

    The kernel can reclaim that cache.
    """

    limits: tuple[str, ...]
    usage: str
    cache: tuple[str, ...]


# Over `memory.high` a process is not killed, but throttled to a standstill.
_VERSIONS = {
    "cgroup2": _Names(("memory.max", "memory.high"), "memory.current", ("inactive_file", "active_file")),
    "cgroup": _Names(("memory.limit_in_bytes",), "memory.usage_in_bytes", ("total_inactive_file", "total_active_file")),
}


def _text(path: Path) -> str:
    with suppress(OSError, UnicodeError):
        return path.read_text()
    return ""


def _number(path: Path, default: float) -> float:
    return int(text) if (text := _text(path).strip()).isdecimal() else default


def _unescaped(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda found: chr(int(found[1], 8)), field)


def _own_groups(process: Path) -> Iterator[tuple[Path, _Names]]:
    """This process's group and all above it. Slurm limits a job and its steps, and runs tasks some levels down."""
    paths = {}
    for line in _text(process / "cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            paths["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in _text(process / "mountinfo").splitlines():
        mount, _, system = (part.split(" ") for part in line.partition(" - "))
        if system[0] in paths and (system[0] == "cgroup2" or "memory" in system[-1].split(",")):
            own, root, folder = paths[system[0]], _unescaped(mount[3]), Path(_unescaped(mount[4]))
            inner = own.relative_to(root) if own.is_relative_to(root) else PurePosixPath()  # a container sees a part
            yield from ((folder / each, _VERSIONS[system[0]]) for each in (inner, *inner.parents))


@functools.lru_cache(maxsize=1)
def _limited_groups(process: Path, second: int) -> list[tuple[Path, _Names, float]]:
    """The groups that have a limit. They are looked for once a `second`, since a quick call would notice the time."""
    limits = (
        (*group, min(_number(group[0] / name, math.inf) for name in group[1].limits)) for group in _own_groups(process)
    )
    return [group for group in limits if group[2] < 2**62]  # version 1 has a huge number for no limit


def _room_in(folder: Path, names: _Names, limit: float) -> float:
    lines = (line.split() for line in _text(folder / "memory.stat").splitlines())
    return limit - max(
        _number(folder / names.usage, 0) - sum(int(line[1]) for line in lines if line[0] in names.cache), 0
    )


def room_in_resource_limits() -> float:
    """The bytes that the process's limits leave. `ulimit -v` and `-d` count what is mapped, used or not."""
    if sys.platform != "linux":
        return math.inf
    limits = resource.getrlimit(resource.RLIMIT_AS)[0], resource.getrlimit(resource.RLIMIT_DATA)[0]
    if set(limits) == {resource.RLIM_INFINITY}:
        return math.inf
    used = psutil.Process().memory_info()
    return min(limit - size for limit, size in zip(limits, (used.vms, used.data)) if limit != resource.RLIM_INFINITY)


def available_memory(process: Path = _THIS_PROCESS) -> float:
    """The free bytes, within the control groups that the `process` folder names."""
    in_groups = (_room_in(*group) for group in _limited_groups(process, int(time.monotonic())))
    return max(min(psutil.virtual_memory().available, room_in_resource_limits(), *in_groups), 1)


def require_spare_addresses(size: float = 0) -> None:
    """Raise `MemoryError` unless `ulimit -v` leaves so many bytes, and a reserve for the libraries."""
    # BLAS and LLVM end the process if an allocation of theirs fails.
    if room_in_resource_limits() < size + _RESERVE:
        raise MemoryError("too little is left of the process's limit, ulimit -v or -d")


def is_short_of_addresses() -> bool:
    return room_in_resource_limits() < _LARGEST_LIBRARY


def within_memory(call: Callable[P, R]) -> Callable[P, R]:
    """The call, with an `InputError` in place of a bare `MemoryError`."""

    @functools.wraps(call)
    def guarded(*arguments: P.args, **keywords: P.kwargs) -> R:
        try:
            require_spare_addresses()
            return call(*arguments, **keywords)
        except InputError:
            raise
        except (MemoryError, ImportError, OSError) as error:
            if not (isinstance(error, MemoryError) or is_short_of_addresses()):
                raise
            failure = f" ({error})" if str(error) else ""  # its traceback would keep the call's arrays alive
        raise OutOfMemory(f"out of memory{failure}. Ask for less at a time, or use more memory, or a cluster")

    return guarded
