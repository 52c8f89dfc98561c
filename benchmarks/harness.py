"""Run each contender in a process of its own, and print tables."""

from __future__ import annotations

import functools
import itertools
import json
import os
import signal
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

Report = dict[str, Any]


def peak_bytes() -> int:
    """This process's high-water mark. Unlike getrusage's, it does not start from the parent's."""
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


@functools.lru_cache(maxsize=1)  # what the last run of this size has just freed is still warm
def warm_once(size: float) -> None:
    warm_pages(size)


def warm_pages(size: float) -> None:
    """Touch and free memory, in another process so that it does not count as ours.

    A virtual machine's host takes idle pages back, and the first process to want them pays many times the
    usual cost. That would be noise, charged to whichever contender came first.
    """
    subprocess.run([sys.executable, "-c", f"import numpy; numpy.ones({int(size) // 8})"], check=False)


def usual_seconds(action: Callable[[], Any], budget: float = 0.4) -> float:
    """The median of repeated runs, after one that is not counted."""
    times = list[float]()
    while len(times) < 4 or (len(times) < 300 and sum(times[1:]) < budget):
        started = time.perf_counter()
        action()
        times.append(time.perf_counter() - started)
    return statistics.median(times[1:])


def report(**figures: Any) -> None:
    print(json.dumps({"peak": peak_bytes()} | figures))


def in_child(script: str, *arguments: Any, limit: float = 3600, python: str = sys.executable) -> Report:
    """What ``script --child ARGUMENTS`` reports, or how it failed."""
    command = [python, script, "--child", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, process_group=0) as child:
        try:
            output, errors = child.communicate(timeout=limit)
        except subprocess.TimeoutExpired:
            return {"failure": f"over {limit:g} s"}
        finally:
            with suppress(ProcessLookupError):  # what it forked would otherwise slow the next contender
                os.killpg(child.pid, signal.SIGKILL)
    if child.returncode == 0:
        return json.loads(output.splitlines()[-1])
    if "ModuleNotFoundError" in errors:
        return {"failure": "absent"}
    if "MemoryError" in errors or child.returncode == -9:
        return {"failure": "out of memory"}
    print(errors[-2000:], file=sys.stderr)
    return {"failure": f"crashed ({'signal ' + str(-child.returncode) if child.returncode < 0 else 'error'})"}


def interleaved(
    script: str, contenders: Sequence[str], *arguments: Any, repeats: int, limit: float
) -> dict[str, Report]:
    """Median figures per contender. One that fails, or takes over 3 s and three times the best, is not repeated."""
    runs: dict[str, list[Report]] = {name: [] for name in contenders}
    for _ in range(repeats):
        best = min((done[0].get("seconds", np.inf) for done in runs.values() if done), default=np.inf)
        for name, done in runs.items():
            if not done or ("failure" not in done[-1] and done[0]["seconds"] < max(3 * best, 3)):
                done.append(in_child(script, name, *arguments, limit=limit))
    return {name: done[-1] if "failure" in done[-1] else _medians(done) for name, done in runs.items()}


def _medians(runs: list[Report]) -> Report:
    first = runs[0].items()
    return {
        key: value if isinstance(value, str) else statistics.median(run[key] for run in runs) for key, value in first
    }


def squared_residual(matrix: Any, block: np.ndarray, first: int = 0) -> float:
    """‖I − A·X‖² over the columns from `first` that `block` holds, by SciPy or NumPy alone."""
    total = 0.0
    for start in range(0, block.shape[1], 64):
        error = matrix @ np.ascontiguousarray(block[:, start : start + 64])
        error[first + start + np.arange(error.shape[1]), np.arange(error.shape[1])] -= 1
        total += float(np.vdot(error, error))
    return total


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print(
            "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row) + " |",
            flush=True,
        )
    print()
