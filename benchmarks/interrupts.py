"""Seconds from Ctrl-C to the end of the process, at several moments of long calls.

python benchmarks/interrupts.py [NAME ...]
"""

from __future__ import annotations

import signal
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
import harness
import matrices
import numpy as np

import dmincos
from dmincos import gallery

MOMENTS = 0.5, 2, 5, 11


def nearly_collinear(rows: int, n: int) -> np.ndarray:
    tall = gallery.normal(rows, n)
    tall[:, 1] = tall[:, 0] + 1e-9 * tall[:, 1]
    return tall


CALLS: dict[str, Callable[[], Callable[[], Any]]] = {
    "sparse diagonal": lambda: partial(dmincos.inverse_diagonal, gallery.poisson3d(75)),
    "steps": lambda: partial(dmincos.solve, gallery.poisson2d(1000), np.ones(10**6), factor=False),
    "dense inverse": lambda: partial(dmincos.inverse, matrices.matern(9000)),
    "tiles": lambda: partial(dmincos.inverse, da.from_array(matrices.matern(9000), 3000, name=False)),
    "triangle from B": lambda: partial(dmincos.lstsq, nearly_collinear(12_000, 4000), np.ones(12_000)),
    "sparse_inverse": lambda: partial(dmincos.sparse_inverse, gallery.poisson3d(90)),
}


def child(name: str) -> None:
    small = gallery.poisson3d(12)
    dmincos.inverse_diagonal(small), dmincos.solve(small, small[:, [0]], factor=False), dmincos.sparse_inverse(small)
    call = CALLS[name]()
    print(flush=True)
    call()


def seconds_to_stop(name: str, moment: float) -> float | str:
    command = [sys.executable, __file__, "--child", name]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        process.stdout.readline()
        time.sleep(moment)
        started = time.perf_counter()
        process.send_signal(signal.SIGINT)
        code = process.wait()
    return time.perf_counter() - started if code == -signal.SIGINT else f"exit code {code}"


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        child(sys.argv[2])
    else:
        rows = ([name, *(seconds_to_stop(name, moment) for moment in MOMENTS)] for name in sys.argv[1:] or CALLS)
        harness.print_table(["call", *(f"after {moment} s" for moment in MOMENTS)], rows)
